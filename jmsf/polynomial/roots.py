"""The zeros of a determinant."""

import numpy as np
import scipy.linalg
from jax.typing import ArrayLike
from numpy.polynomial.polynomial import polyder, polyval

from jmsf.core.arrays import AnyArray
from jmsf.core.limits import MAX_WIDTH, check_size
from jmsf.core.progress import report
from jmsf.polynomial.shapes import as_host_polynomial
from jmsf.runtime.chunks import cover_on_host

_WIDEST_PENCIL = 256  # past this QZ takes five times as long as a plain eigenvalue problem
_MAX_SWEEPS = 300  # simple roots take about twenty, and a root of order m about 10 m
_ENTRIES_PER_PASS = 2**18  # what stays in the cache


def determinant_zeros(H: ArrayLike) -> np.ndarray:
    """The finite zeros of `det(z^n H(z))`, those at the origin included, by rising modulus.

    Rounding scatters a zero of multiplicity m by about `eps^(1/m)`. For those on the unit circle,
    `jmsf.circle_zeros` is exact. Runs on the host, for one polynomial.

    Args:
        H: One factor, of shape (taps, r, r), or (taps,) if scalar.

    Returns:
        A vector of at most `n r` zeros.

    Example:
        >>> print(jmsf.determinant_zeros([2, 1]).real.round(12))
        [-0.5]
    """
    factor = as_host_polynomial(H, "H")
    taps, r, _ = factor.shape
    width = (taps - 1) * r
    check_size("degree x channels", width, MAX_WIDTH)
    if width == 0:
        return np.zeros(0, complex)
    row_size = np.abs(factor).max(axis=(0, 2), keepdims=True)
    factor = factor / np.where(row_size == 0, 1, row_size)
    companion, leading = np.eye(width, k=-r, dtype=factor.dtype), np.eye(width, dtype=factor.dtype)
    companion[:r], leading[:r, :r] = -np.hstack(list(factor[1:])), factor[0]
    zeros = _eigenvalues(companion, leading, factor)
    zeros = zeros[np.isfinite(zeros)]
    return zeros[np.argsort(np.abs(zeros), kind="stable")]


def _eigenvalues(companion: np.ndarray, leading: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The eigenvalues of the pencil, by QZ.

    A wide pencil is shifted to the point of the circle where H is least singular, and inverted.
    """
    if len(companion) > _WIDEST_PENCIL:
        gains = np.linalg.svd(np.fft.fft(factor, 2 * len(factor), axis=0), compute_uv=False)[:, -1]
        if gains.max() > np.finfo(float).eps ** 0.5:
            shift = np.exp(1j * np.pi * gains.argmax() / len(factor))
            inverted = np.linalg.eigvals(np.linalg.solve(companion - shift * leading, leading))
            return shift + 1 / inverted[np.abs(inverted) > len(inverted) * np.finfo(float).eps]
    return scipy.linalg.eigvals(companion, leading)


def scalar_roots(coefficients: AnyArray) -> np.ndarray | None:
    """The finite roots of `sum_k c_k a^k` by Aberth's method, in `O(n^2)` a sweep.

    Each is exact for coefficients within rounding of these. None if some root does not settle.
    """
    eps = np.finfo(float).eps
    kept = np.flatnonzero(np.abs(coefficients) > eps * np.abs(coefficients).max())
    c = coefficients[kept[0] : kept[-1] + 1].astype(complex)
    n = len(c) - 1
    # Roots gather on both sides of the circle. The start has no symmetry to be trapped in.
    roots = np.exp((2j * np.pi * (np.arange(n) + 0.3) + 2 * (-1) ** np.arange(n)) / max(n, 1))
    moving = np.arange(n)

    def repulsion(places: np.ndarray) -> np.ndarray:
        gaps = roots[places, None] - roots
        gaps[np.arange(len(places)), places] = np.inf
        return (1 / gaps).sum(axis=1)

    for _ in range(_MAX_SWEEPS):
        if not len(moving):
            return np.concatenate([np.zeros(kept[0]), roots])
        report(f"finding zeros, {len(moving)} to go")
        a = roots[moving]
        large = np.abs(a) > 1  # these use the reversed polynomial, so that no power overflows
        x = np.where(large, 1 / a, a)
        value, slope, bound = np.zeros_like(x), np.zeros_like(x), np.zeros(len(x))
        for side, rising in ((large, c[::-1]), (~large, c)):
            value[side], slope[side] = _values(rising, x[side]), _values(polyder(rising), x[side])
            bound[side] = _values(np.abs(rising), np.abs(x[side]))
        pull = np.where(large, x * (n - x * slope / value), slope / value)
        pull -= cover_on_host(repulsion, _ENTRIES_PER_PASS // n + 1, moving)
        # A root has settled once its value is within the rounding of the sum and of the root.
        unsettled = np.abs(value) > 4 * eps * (bound + np.abs(x * slope))
        moving = moving[unsettled]
        roots[moving] -= 1 / pull[unsettled]
    return None


def _values(rising: AnyArray, x: np.ndarray) -> np.ndarray:
    """Horner's rule on blocks of coefficients, so that most of the work is one matrix product."""
    width = int(len(rising) ** 0.5) + 1
    powers = np.vander(x, width + 1, increasing=True)
    blocks = np.pad(rising, (0, -len(rising) % width)).reshape(-1, width) @ powers[:, :-1].T
    return polyval(powers[:, -1], blocks, tensor=False)
