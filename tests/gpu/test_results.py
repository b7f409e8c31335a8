"""A GPU's results are the CPU's. Without a card, a CPU stands in and takes the GPU's branches."""

import contextlib

import jax
import numpy as np
import pytest

from tests.gpu.cases import cases
from tests.gpu.compiler import card
from tests.gpu.workloads import WORKLOADS

BATCH = 5


def run(function, x, device):
    with jax.default_device(device):
        return jax.device_get(jax.jit(lambda x: function(x))(jax.device_put(x, device)))


@pytest.mark.parametrize(("name", "kind", "dtype"), list(cases()))
def test_it_agrees_with_the_cpu(name, kind, dtype, as_accelerator):
    function, x = getattr(WORKLOADS[name], kind), WORKLOADS[name].data(BATCH, dtype)
    cpu = jax.devices("cpu")[0]
    expected = run(function, x, cpu)
    with contextlib.nullcontext() if card() else as_accelerator():
        found = run(function, x, card() or cpu)
    # The two sum in other orders, and may take other routes. TF32 would be off by 1e-3.
    # Bauer's method magnifies the rounding of SA4's family by the cube of its size.
    tolerance = 2e-4 if dtype == "float32" or "by Bauer" in name else 1e-9
    for ours, theirs in zip(found, expected, strict=True):
        assert np.isfinite(theirs).all() and ours.dtype == theirs.dtype
        size = abs(theirs.astype(complex)).max()
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * size)
