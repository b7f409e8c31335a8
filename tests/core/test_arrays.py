import jax.numpy as jnp
import numpy as np
import pytest

import jmsf


class WithArray:
    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


class WithDlpack:
    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


ENTRY_POINTS = {
    "factorize": (lambda x: jmsf.factorize(x).factor, [5, 2]),
    "product_filter": (jmsf.product_filter, [2, 1]),
    "circle_zeros": (lambda x: jmsf.circle_zeros(x)[0].angle, [2, 1]),
    "factorize_spectrum": (lambda x: jmsf.factorize_spectrum(x).covariance, [3] * 8),
    "complete": (lambda x: jmsf.complete(x).highpass, [0.5**0.5] * 2),
    "wavedec": (lambda x: jmsf.wavedec(x, "haar", level=1)[1], [1, 4, 9, 16]),
    "estimate_sigma": (jmsf.estimate_sigma, [1, 4, 9, 1, 7, 3, 2, 8]),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_any_array_is_accepted_and_left_alone(name):
    function, values = ENTRY_POINTS[name]
    array = np.array(values, float)
    expected = function(array)
    for kind in (list, tuple, jnp.asarray, WithArray, WithDlpack, lambda x: x.astype(">f8")):
        np.testing.assert_array_equal(function(kind(array)), expected)
    np.testing.assert_array_equal(array, values)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ([[1, 2], [3]], "rectangular"),
        (["a", "b"], "must hold numbers"),
        (None, "must hold numbers"),
        (np.ma.array([2, 1], mask=[0, 1]), "masked"),
        (np.broadcast_to(1.0, (2**20, 2**10, 4, 4)), "Too large"),
    ],
)
def test_what_is_no_array_is_named(data, cause):
    with pytest.raises(ValueError, match=cause):
        jmsf.factorize(data)


@pytest.mark.parametrize(
    "request_",
    [
        lambda: jmsf.factorization.dense_toeplitz([2, 1], 10**6),
        lambda: jmsf.factorization.bauer_rows([2, 1], 10**10),
        lambda: jmsf.Bauer(10**12),
        lambda: jmsf.factorize(np.ones(2**24 + 1)),
        lambda: jmsf.factorize([2, 1], jmsf.Wilson(2**40)),
        lambda: jmsf.analysis.coding_gain("sa4", level=60),
        lambda: jmsf.analysis.function_values("sa4", level=60),
    ],
)
def test_an_absurd_request_is_refused(request_):
    with pytest.raises(ValueError, match="Too large"):
        request_()


def test_without_x64_double_input_warns_and_everything_runs_in_single(run_python):
    script = """
import warnings, jax, numpy as np, jmsf
from references import SA4, canonical, error, product
assert not jax.config.jax_enable_x64
with warnings.catch_warnings(record=True) as caught:
    solution = jmsf.factorize(product(SA4))
assert "jax_enable_x64" in str(caught[0].message)
assert solution.factor.dtype == np.float32 and error(solution.factor, canonical(SA4)) < 1e-4
warnings.simplefilter("error")
x = np.arange(20, dtype=np.float32)
print(abs(jmsf.waverec(jmsf.wavedec(x, "db2"), "db2") - x).max() < 1e-4)
"""
    assert run_python("-c", script).split()[-1] == "True"
