import jax
import pytest
import torch


@pytest.fixture(autouse=True)
def _as_a_pytorch_user_has_jax():
    torch.manual_seed(0)
    torch.compiler.reset()
    with jax.enable_x64(False):
        yield
        assert not jax.enable_x64.value
