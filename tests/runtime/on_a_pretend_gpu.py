"""A second CPU device plays the GPU, for what its compiler cannot show.

`test_transformations.py` runs this file in a process of its own, which has two devices. There the
second is JAX's default, and jmsf takes an accelerator's branches for it.
"""

import sys
import types

import jax
import numpy as np
import pytest

import jmsf
import jmsf.numpy
from jmsf import factorization as parts
from jmsf import statespace
from jmsf.backends import loops
from jmsf.core import arrays

from references import SA4, gaussian, product, sa4_family, stable_batch

CPU, GPU = jax.devices()
P = np.resize(product(stable_batch(0, 8, 2, 1)), (4096, 2, 2, 2))
X = gaussian(np.random.default_rng(0), (16, 2048))
BAND = np.broadcast_to(np.array([5.0, 2])[:, None, None], (512, 40, 2, 1, 1))


@pytest.fixture(autouse=True)
def fetched(monkeypatch):
    """The bytes of each array that NumPy has read from the GPU."""

    def is_on_cpu(array):
        return (array.device if isinstance(array, jax.Array) else jax.default_device.value) == CPU

    def counting(convert):
        def call(array, *others, **named):
            if isinstance(array, jax.Array) and not arrays.is_traced(array) and array.device == GPU:
                sizes.append(array.nbytes)
            return convert(array, *others, **named)

        return call

    sizes, original = [], arrays.is_on_cpu
    for module in [x for name, x in sys.modules.items() if name.startswith("jmsf.")]:
        if vars(module).get("is_on_cpu") is original:
            monkeypatch.setattr(module, "is_on_cpu", is_on_cpu)
    monkeypatch.setattr(loops, "target_platform", types.SimpleNamespace(value="cuda"))
    for name in "asarray", "array", "require":
        monkeypatch.setattr(np, name, counting(getattr(np, name)))
    with jax.default_device(GPU):
        yield sizes


def test_a_short_script_on_numpy_input_compiles_nothing(compilations):
    H = jmsf.factorize(product(SA4)).factor
    coeffs = jmsf.wavedec(X[0], jmsf.complete(jmsf.design.exact_sa4(H)))
    L = parts.banded_cholesky(parts.banded_toeplitz([5, 2], 100))
    assert {H.device, coeffs[0].device, L.device} == {GPU} and not compilations


# Each has its input, and the most programs that it may compile.
DIRECT = {
    "factorize": (lambda P: jmsf.factorize(P).factor, P, 4),
    "product_filter": (jmsf.product_filter, P, 4),
    "complete": (lambda H: jmsf.complete(H).highpass, sa4_family(np.linspace(5, 9, 2048)), 10),
    "threshold": (lambda x: jmsf.threshold(jmsf.wavedec(x, "sa4", level=2), "sa4", 1.0)[1], X, 5),
    "granger": (
        lambda x: jmsf.granger(jmsf.cross_spectrum(x, 32)),
        np.tile(X, (16, 1)).reshape(128, 2, -1),
        14,
    ),
    "bands": (lambda A: parts.to_lapack(parts.banded_inverse(parts.banded_cholesky(A))), BAND, 6),
    "logdet": (parts.banded_logdet, BAND, 2),
    "lyapunov": (
        lambda A: statespace.solve_discrete_lyapunov(A, np.eye(2)),
        np.tile(P[:, 1] / 9, (2, 1, 1)),
        10,
    ),
}


@pytest.mark.parametrize("name", DIRECT)
def test_a_direct_call_compiles_few_programs_and_fetches_little(name, compilations, fetched):
    function, given, most = DIRECT[name]
    found = function(jax.device_put(given, GPU))
    assert len(compilations) <= most, [x["fun_name"] for x in compilations]
    assert found.device == GPU and max(fetched, default=0) <= 2**17 < given.nbytes
    with jax.default_device(CPU):
        np.testing.assert_allclose(found, function(given), atol=1e-9)


def test_the_default_solvers_callback_finishes_degenerate_problems():
    family = product(sa4_family(np.array([5.0, 7.0])))
    found = jax.jit(jmsf.factorize)(jax.device_put(family, GPU))
    assert found.factor.device == GPU and found.ok.all()
    np.testing.assert_allclose(found.factor, jmsf.numpy.factorize(family).factor, atol=1e-11)


def test_results_stay_on_the_device_of_committed_input():
    assert jmsf.factorize(jax.device_put(P[:3], CPU)).factor.device == CPU


def test_overflow_is_reported_from_the_device():
    with pytest.raises(ValueError, match="overflows"):
        jmsf.wavedec(jax.device_put(np.full(X.shape, 1e308), GPU), "sa4")
