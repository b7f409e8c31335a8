"""Exact models and simulated recordings, with causalities that do not come from jmsf."""

import numpy as np
import scipy.linalg
import scipy.signal


def exact_pair(seed):
    """Two channels of an autoregression on 3 to 6: their spectrum, T, Cov and causality.

    The pair's innovations come from the Kalman filter of the whole model.
    """
    rng = np.random.default_rng(seed)
    r, order, n_fft = rng.integers(3, 7), rng.integers(1, 4), rng.choice([128, 256, 512])
    radius, correlation = 1 - 10 ** rng.uniform(-2.3, -0.5), 1 - 10 ** rng.uniform(-4, 0)
    A = rng.normal(size=(order, r, r))
    shift = np.eye((order - 1) * r, order * r)
    shrink = radius / abs(np.linalg.eigvals(np.vstack([np.hstack(A), shift]))).max()
    F = np.vstack([np.hstack(A * shrink ** np.arange(1, order + 1)[:, None, None]), shift])
    B, C, noise = np.eye(order * r, r), F[:2], (1 - correlation) * np.eye(r) + correlation

    X = scipy.linalg.solve_discrete_are(
        F.T, C.T, B @ noise @ B.T, noise[:2, :2], s=B @ noise[:, :2]
    )
    covariance = C @ X @ C.T + noise[:2, :2]
    gain = (F @ X @ C.T + B @ noise[:, :2]) @ np.linalg.inv(covariance)
    z = np.exp(2j * np.pi * np.arange(n_fft) / n_fft)[:, None, None]
    response = C @ np.linalg.inv(z * np.eye(len(F)) - F)
    T, whole = np.eye(2) + response @ gain, np.eye(2, r) + response @ B
    return whole @ noise @ whole.conj().mT, T, covariance, geweke(T, covariance)


def geweke(T, covariance):
    S, G = T @ covariance @ T.conj().mT, np.zeros(T.shape)
    for i, j in (0, 1), (1, 0):
        own = abs(T[:, i] @ covariance[:, i]) ** 2 / covariance[i, i].real
        G[:, i, j] = np.log(S[:, i, i].real / own)
    return G


def trials(kind, count, seed=0, samples=500):
    """Shape (count, 2, samples)."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 2, samples + 300))
    if kind == "two sines":
        return 0.2 * x[..., 300:] + np.sin(0.1005 * np.arange(samples) + 9 * x[..., :1])
    x = scipy.signal.lfilter([1], [1, -0.99] if kind == "pink" else [1, -0.55, 0.8], x)
    x[:, 1, 1:] += {"independent": 0, "weak": 0.15, "strong": 0.6, "pink": 0.4}[kind] * x[:, 0, :-1]
    return x[..., 300:] + 0.3 * (kind == "pink") * rng.normal(size=(count, 2, samples))


def estimate(x, tapers, padding=1):
    X = np.fft.fft(x[:, :, None] * tapers, padding * x.shape[-1])
    return np.einsum("takf,tbkf->fab", X, X.conj())


TAPERS = {
    "Hann": scipy.signal.get_window("hann", 500)[None],
    "3 tapers": scipy.signal.windows.dpss(500, 2, 3),
}
