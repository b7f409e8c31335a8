"""What `minimum_phase` checks before it returns: the magnitude, and the phase."""

import numpy as np
import scipy.fft

from jmsf.polynomial.products import product_of

# The magnitude may change by this share of its level nearby, which is 0.01 dB. That tolerance is
# then held between two shares of the peak, of which the lower is what rounding leaves in long sums.
_OF_THE_LEVEL, DEEPEST, LOOSEST = 1e-3, 1e-12, 1e-6
_DENSITY = 8  # points of the grid for each tap
_JENSEN = 1e-6  # the tolerance in the logarithm of the first tap
_FEWEST_POINTS = 2**15
_DECAY = 25  # a zero on the circle aliases by exp(-25) when the grid's radius is exp(25 / points)
_BELOW_ROUNDING = np.log(1e6)  # how much lower than its rounding a smooth stopband may really be
_LAST_PLACES = 16  # by which the taps' rounding and the FFT's move a sample


def keeps_magnitude(H: np.ndarray, G: np.ndarray) -> bool:
    """Whether `G G* = H H*`, in each stopband too."""
    from scipy.ndimage import maximum_filter1d  # here, so that importing jmsf does not wait for it

    if not np.isfinite(G).all():
        return False
    before, after = (gains(A, _DENSITY * len(H) + 1) for A in (H, G))
    level = maximum_filter1d(before, 2 * _DENSITY, axis=0, mode="wrap")
    tolerance = np.clip(_OF_THE_LEVEL * level, DEEPEST * before.max(), LOOSEST * before.max())
    P = product_of(H)
    same_product = np.abs(product_of(G) - P).max() <= LOOSEST * np.abs(P).max()
    return bool(same_product and (np.abs(after - before) <= tolerance).all())


def meets_jensen(G: np.ndarray) -> bool:
    """Whether `log |det G_0|` is the mean of `log |det G|`, on a circle just outside the unit one.

    Each zero beyond that circle raises the mean.
    """
    points = scipy.fft.next_fast_len(max(_FEWEST_POINTS // G[0].size, 8 * _DENSITY * len(G)))
    damping = np.exp(-_DECAY / points * np.arange(len(G)))
    samples = gains(G * damping[:, None, None], points)
    rounding = _LAST_PLACES * np.finfo(float).eps * np.linalg.norm(G)
    # Where G is near its own rounding the logarithm is less certain, and below it hardly known.
    doubts = np.where(samples > rounding, np.log1p(rounding / samples), _BELOW_ROUNDING)
    tolerance = _JENSEN + doubts.sum(axis=1).mean()
    samples = np.maximum(samples, rounding / _LAST_PLACES)
    first = np.log(np.linalg.svd(G[0], compute_uv=False)).sum()
    return bool(np.log(samples).sum(axis=1).mean() - first <= tolerance)


def gains(H: np.ndarray, points: int) -> np.ndarray:
    """The singular values around the circle, (points, columns)."""
    samples = scipy.fft.fft(H, points, axis=0)
    if H.shape[-1] == 1:
        return np.linalg.norm(samples, axis=1)
    return np.linalg.svd(samples, compute_uv=False)
