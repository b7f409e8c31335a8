"""`minimum_phase` of filters with more rows than sources, and its derivative in a deep stopband."""

import jax
import numpy as np
import pytest
import scipy.signal
from ordinary_problems import deep_stopband

import jmsf

from references import error, gaussian, multiply

pytestmark = pytest.mark.any_executor


@pytest.mark.parametrize("seed", range(12))
def test_only_the_zeros_that_all_rows_share_are_moved(seed):
    rng = np.random.default_rng(seed)
    r, zeros = int(rng.integers(2, 6)), [[], [2.0], [2.0, 2, -1, -1], [1.5, -0.3]][seed % 4]
    columns = int(rng.integers(1, r))
    tall = gaussian(rng, (int(rng.integers(2, 9)), r, columns), seed % 3 == 0)
    tall[0, :columns] = np.tril(tall[0, :columns], -1) + np.eye(columns)
    gain = np.prod([max(abs(zero), 1) for zero in zeros])
    inside = [1 / zero if abs(zero) > 1 else zero for zero in zeros]
    H, true = (
        multiply(tall, np.atleast_1d(np.poly(z))[:, None, None] * np.eye(columns))
        for z in (zeros, inside)
    )
    assert error(jmsf.minimum_phase(H), gain * true) < 1e-9
    padding = (0, 0), (0, 0), (r - columns, 0)
    assert error(jmsf.minimum_phase(np.pad(H, padding))[..., :columns], gain * true) < 1e-9


def test_a_tall_batch_under_jit_and_a_wide_filter():
    H = np.array([[[[2.0], [1]], [[1], [-1]]], [[[0], [0]], [[3], [1]]]])
    true = np.array([H[0], H[1, ::-1]])
    np.testing.assert_allclose(jax.jit(jmsf.minimum_phase)(H), true, atol=1e-14)
    with pytest.raises(ValueError, match="square blocks"):
        jmsf.minimum_phase(H.swapaxes(-1, -2))


def test_the_derivative_in_a_deep_stopband():
    function, h, direction, true = deep_stopband(0, floor=1e-6)
    assert abs(jax.jvp(function, (h,), (direction,))[1] - true).max() < 1e-5 * abs(true).max()


@pytest.mark.parametrize(("floor", "dtype"), [(0, float), (3e-4, np.float32)])
def test_a_derivative_that_would_be_inaccurate_is_refused(floor, dtype):
    h = scipy.signal.firwin(64, 0.3, window=("kaiser", 12)) + floor * np.eye(64)[0]
    with pytest.raises(jmsf.FactorizationError, match="no accurate derivative"):
        jax.grad(lambda h: jmsf.minimum_phase(h)[3])(h.astype(dtype))
