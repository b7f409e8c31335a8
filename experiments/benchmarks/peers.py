"""Other ways to factorize. Each takes and returns arrays in jmsf's layout."""

import logging

import numpy as np
import scipy.linalg
import scipy.signal
from spectral_connectivity.minimum_phase_decomposition import minimum_phase_decomposition

from tests.references import canonical

logging.getLogger("spectral_connectivity").setLevel(logging.ERROR)


def cholesky_banded(P: np.ndarray, size: int) -> np.ndarray:
    """Bauer's method on LAPACK, for a batch. The band is written straight in LAPACK's layout."""
    count, taps, r, _ = P.shape
    width = taps * r
    rows = np.pad(P.swapaxes(1, 2).reshape(count, r, width), ((0, 0), (0, 0), (0, r)))
    channel = np.arange(r)[:, None]
    columns = rows[:, channel, channel + np.arange(width)]
    k, i, j = np.indices((taps, r, r))
    offset = k * r + i - j
    band, H = np.empty((size, r, width)), np.empty_like(P)
    for index in range(count):
        band[:] = columns[index]
        lower = scipy.linalg.cholesky_banded(
            band.reshape(-1, width).T, overwrite_ab=True, lower=True, check_finite=False
        )
        H[index] = lower[offset, (size - 1 - k) * r + j]
    return np.where(offset >= 0, H, 0)


def riccati(P: np.ndarray, balanced: bool = True) -> np.ndarray:
    """One problem through its innovations model, by `solve_discrete_are`."""
    taps, r, _ = P.shape
    width = (taps - 1) * r
    A, C, G = np.eye(width, k=r), np.eye(r, width), P[1:].swapaxes(1, 2).reshape(width, r)
    X = -scipy.linalg.solve_discrete_are(
        A.T, C.T, np.zeros((width, width)), P[0], s=G, balanced=balanced
    )
    C_0 = np.linalg.cholesky(P[0] - C @ X @ C.T)
    later = np.linalg.solve(C_0, (G - A @ X @ C.T).T).T
    return np.concatenate([C_0, later]).reshape(taps, r, r)


def wilson_samples(S: np.ndarray, tolerance: float) -> np.ndarray:
    """spectral_connectivity's factor on the grid of a batch of two-sided spectra."""
    return np.asarray(minimum_phase_decomposition(S, tolerance=tolerance, max_iterations=100))


def wilson(P: np.ndarray, n_fft: int, tolerance: float = 1e-10) -> np.ndarray:
    """A batch of product filters through spectral_connectivity."""
    half = np.concatenate([P[:, :1] / 2, P[:, 1:]], axis=1).swapaxes(2, 3)
    causal = np.fft.fft(half, n_fft, axis=1)
    samples = wilson_samples(causal + causal.conj().swapaxes(2, 3), tolerance)
    return np.stack([canonical(H) for H in np.fft.ifft(samples, axis=1)[:, : P.shape[1]].real])


def minimum_phase(P: np.ndarray, n_fft: int) -> np.ndarray:
    """One scalar problem by `scipy.signal.minimum_phase`."""
    both = np.concatenate([P[:0:-1], P])[:, 0, 0]
    return scipy.signal.minimum_phase(both, n_fft=n_fft)[:, None, None]
