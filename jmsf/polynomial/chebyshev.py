"""Discrete Chebyshev polynomials, in which conditions on high powers of the lag stay accurate."""

import functools

import numpy as np


def centred_lags(taps: int) -> np.ndarray:
    return np.arange(taps) - (taps - 1) / 2


@functools.lru_cache(maxsize=256)
def taylor_in_chebyshev(taps: int, count: int, span: int) -> np.ndarray:
    """Column a is `(k / span)^a / a!` in the Chebyshev basis. No sum in it cancels."""
    coupling = chebyshev_basis(taps, min(taps, count))[1]
    degrees = len(coupling) + 1
    times_k = np.diag(coupling, 1) + np.diag(coupling, -1)
    powers = np.zeros((taps, count))
    powers[0, 0] = 1
    for order in range(1, count):
        powers[:degrees, order] = times_k @ powers[:degrees, order - 1] / (span * order)
    return powers


@functools.lru_cache(maxsize=256)
def chebyshev_basis(taps: int, degrees: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal polynomials on the centred lags as columns, and their recurrence's weights."""
    lags = centred_lags(taps).astype(np.longdouble)
    samples = np.zeros((taps, degrees), np.longdouble)
    samples[:, 0] = 1 / np.sqrt(np.longdouble(taps))
    coupling = np.zeros(degrees - 1)
    for degree in range(1, degrees):
        following = lags * samples[:, degree - 1]
        for _ in range(2):  # the bare three-term recurrence loses orthogonality
            following -= samples @ (following @ samples)
        norm = np.sqrt(following @ following)
        samples[:, degree], coupling[degree - 1] = following / norm, norm
    return samples.astype(float), coupling
