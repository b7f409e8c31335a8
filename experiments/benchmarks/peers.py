"""Other ways to factorize. Each takes and returns arrays in jmsf's layout."""

import logging

import numpy as np
import scipy.linalg
import scipy.signal
from spectral_connectivity import Connectivity
from spectral_connectivity.minimum_phase_decomposition import minimum_phase_decomposition

from tests.references import adjoint, canonical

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


def cyclic_reduction(P: np.ndarray) -> np.ndarray:
    """The doubling iteration on SciPy's LAPACK, for a batch. It checks nothing."""
    _, taps, r, _ = P.shape
    n = taps - 1
    width = n * r
    lag = np.arange(2 * n) - np.arange(n)[:, None]
    index = np.where(lag <= n, lag + n, -1)
    both = np.concatenate([adjoint(P[:, :0:-1]), P, 0 * P[:, :1]], axis=1)

    def whiten(S: np.ndarray, B: np.ndarray) -> np.ndarray:
        L = scipy.linalg.cholesky(S, lower=True, check_finite=False)
        return scipy.linalg.solve_triangular(L, B, lower=True, check_finite=False)

    def solve(blocks: np.ndarray) -> np.ndarray:
        inner, coupling = np.hsplit(blocks[index].swapaxes(1, 2).reshape(width, -1), 2)
        row = np.hstack([inner[:r], coupling[:r, :r]])
        for _ in range(40):
            whitened = whiten(inner, np.hstack([coupling, coupling.conj().T]))
            forward, backward = whitened[:, :width], whitened[:, width:]
            from_past = forward.conj().T @ forward
            row[:, :width] -= from_past[:r]
            inner = inner - from_past - backward.conj().T @ backward
            coupling = backward.conj().T @ forward
            if np.abs(coupling).max() < 1e-10:  # what is left is of the order of its square
                break
        return whiten(row[:, :r], row).conj().T.reshape(taps, r, r)

    return np.stack([solve(blocks) for blocks in both])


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


def cepstrum(P: np.ndarray, n_fft: int) -> np.ndarray:
    """One real scalar problem of shape (taps,), by Kolmogorov's formula in NumPy."""
    lags = np.fft.irfft(np.log(2 * np.fft.rfft(P, n_fft).real - P[0]), n_fft)[: n_fft // 2]
    lags[0] /= 2
    return np.fft.irfft(np.exp(np.fft.rfft(lags, n_fft)), n_fft)[: len(P)]


def pairwise_granger(coefficients: np.ndarray) -> np.ndarray:
    """spectral_connectivity's, from two-sided Fourier coefficients (trials, frequencies, r)."""
    return Connectivity(coefficients[None, :, None]).pairwise_spectral_granger_prediction()[0]
