"""The zeros of a determinant."""

import numpy as np
import scipy.linalg
from jax.typing import ArrayLike

from jmsf.limits import MAX_WIDTH, check_size
from jmsf.polynomial.shapes import as_host_polynomial


def determinant_zeros(H: ArrayLike) -> np.ndarray:
    """The finite zeros of `det(z^n H(z))`, those at the origin included, by rising modulus.

    Rounding scatters a zero of multiplicity m by about `eps^(1/m)`. For those on the unit circle,
    `jmsf.circle_zeros` is exact. Runs on the host, for one polynomial.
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
    zeros = scipy.linalg.eigvals(companion, leading)
    zeros = zeros[np.isfinite(zeros)]
    return zeros[np.argsort(np.abs(zeros), kind="stable")]
