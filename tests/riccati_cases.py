"""Riccati equations, and their solutions from eigenvectors in sixty-digit arithmetic."""

from fractions import Fraction

import mpmath
import numpy as np
import scipy.linalg
import scipy.signal

from tests.references import adjoint, gaussian


def random_system(seed, n, m, complex_=False, radius=1.1, cross=False):
    rng = np.random.default_rng(seed)
    A, B, M = (gaussian(rng, shape, complex_) for shape in ((n, n), (n, m), (n + m, n + m)))
    cost = M @ adjoint(M) / (n + m) + 0.1 * np.eye(n + m)
    A = A * radius / abs(np.linalg.eigvals(A)).max()
    return A, B, cost[:n, :n], cost[n:, n:], None, cost[:n, n:] if cross else None


def sampled(seed, step):
    """A continuous system, with states in unlike units."""
    A, B, Q, R, *_ = random_system(seed, 2 + seed % 4, 1 + seed % 2)
    n, units = len(A), np.geomspace(1, 10.0 ** (seed % 5), len(A))
    both = scipy.linalg.expm(step * np.block([[A, B], [0 * B.T, 0 * R]]))[:n] / units[:, None]
    return both[:, :n] * units, both[:, n:], step * Q * np.outer(units, units), step * R, None, None


def singular_cost(seed):
    A, B, Q, R, *_ = random_system(seed, 5, 3, seed % 2)
    return A, B, Q, R[:, : seed % 3] @ adjoint(R[:, : seed % 3]), None, None


def nilpotent(seed):
    A, *rest = random_system(seed, 5, 2, seed % 2, cross=True)
    return np.triu(A, 1) if seed % 3 else A * (np.arange(5) > 1), *rest


def undetectable(seed):
    """The cost does not see the last two states, which are unstable."""
    A, B, Q, R, *_ = random_system(seed, 5, 2, seed % 2)
    seen = np.arange(5) < 3
    A[:3, 3:], A[3:, 3:] = 0, [[1.5, 1], [0, -2]]
    return A, B, Q * np.outer(seen, seen), R, None, None


def descriptor(seed):
    A, B, Q, R, _, S = random_system(seed, 4, 2, seed % 2, cross=True)
    E = gaussian(np.random.default_rng(seed + 99), (4, 4), seed % 2) * np.geomspace(1, 0.01, 4)
    return A, B, Q, R, E, S


def attenuating(seed):
    """An indefinite `R`, as in H-infinity control."""
    A, B, Q, *_ = random_system(seed, 4, 2, radius=0.6)
    return A, B, Q, np.diag([1, -400.0]), None, None


FAMILIES = {
    "random": lambda seed: random_system(seed, 1 + seed % 9, 1 + seed % 3, seed % 2),
    "cross term": lambda seed: random_system(seed, 2 + seed % 5, 2, seed % 2, cross=True),
    "singular R": singular_cost,
    "nilpotent or singular A": nilpotent,
    "undetectable": undetectable,
    "with E": descriptor,
    "indefinite R": attenuating,
    "sampled at 1e-7 to 1e-4": lambda seed: sampled(seed, 10.0 ** -(4 + seed % 7 // 2)),
    "poles of size 3 to 30": lambda seed: random_system(
        seed, 2 + seed % 5, 1 + seed % 2, radius=[3, 10, 30][seed % 3]
    ),
}


def exact_solution(A, B, Q, R, E, S):
    """From the stable deflating subspace of the extended pencil, shifted to be regular."""
    (n, m), real = B.shape, not any(map(np.iscomplexobj, (A, B, Q, R, E, S)))
    E, S = np.eye(n) if E is None else E, 0 * B if S is None else S
    left = np.block([[A, 0 * A, B], [-Q, adjoint(E), -S], [adjoint(S), 0 * B.T, R]])
    right = scipy.linalg.block_diag(E, np.vstack([adjoint(A), -adjoint(B)]), np.zeros((0, m)))
    with mpmath.workdps(60):
        left, right, shift = (
            mpmath.matrix(left.tolist()),
            mpmath.matrix(right.tolist()),
            0.61 + 0.8j,
        )
        # A tiny change parts multiple eigenvalues, which would have too few eigenvectors.
        left += (
            mpmath.matrix(np.random.default_rng(0).normal(size=(2 * n + m,) * 2).tolist()) * 1e-45
        )
        values, vectors = mpmath.eig((left - shift * right) ** -1 * right)
        stable = [k for k, value in enumerate(values) if abs(shift * value + 1) < abs(value)]
        basis = mpmath.matrix([[vectors[i, k] for k in stable] for i in range(2 * n)])
        X = basis[n:, :] * (mpmath.matrix(E.tolist()) * basis[:n, :]) ** -1
    X = np.array(X.tolist(), complex)
    return X.real if real else X


def relative_error(X, true):
    return abs(np.asarray(X) - true).max() / abs(true).max()


# Models that are far from normal. Each is (A, Q) of a Lyapunov equation.


def companion(ar, covariance=1.0):
    """Of an autoregression with the coefficients (p, r, r), or (p,)."""
    row = np.hstack(np.reshape(ar, (len(ar), *[round(np.size(ar[0]) ** 0.5)] * 2)))
    r, n = row.shape
    Q = scipy.linalg.block_diag(covariance * np.eye(r), np.zeros((n - r, n - r)))
    return np.vstack([row, np.eye(n - r, n)]), Q


def fitted(order, channels, edge, seed=0):
    """The coefficients of an autoregression, by least squares on noise that was lowpassed."""
    noise = np.random.default_rng(seed).normal(size=(4000, channels))
    y = scipy.signal.sosfiltfilt(scipy.signal.butter(4, edge, output="sos"), noise, axis=0)[
        200:-200
    ]
    past = np.hstack([y[order - k - 1 : -k - 1] for k in range(order)])
    return np.linalg.lstsq(past, y[order:])[0].reshape(order, channels, channels).mT


def classical(kind, order, edge, observed=False):
    ripples = {"butter": (), "cheby1": (1,), "ellip": (1, 40), "bessel": ()}[kind]
    A, B, C, _ = scipy.signal.tf2ss(*getattr(scipy.signal, kind)(order, *ripples, edge))
    return (A.T, C.T @ C) if observed else (A, B @ B.T)


def seasonal(period, pole):
    season = np.r_[1, np.zeros(period - 1), -0.95]
    return companion(-np.convolve(np.poly([pole] * 2), np.convolve(season, season))[1:])


FAR_FROM_NORMAL = {
    "fitted autoregressions": [
        companion(fitted(p, r, edge))
        for p, r, edge in [(12, 1, 0.2), (8, 1, 0.1), (20, 1, 0.25), (6, 3, 0.2), (17, 4, 0.3)]
    ],
    "classical filters": [
        classical(kind, order, edge, observed)
        for kind in ("butter", "cheby1", "ellip", "bessel")
        for order, edge, observed in [
            (6, 0.1, False),
            (8, 0.2, True),
            (12, 0.3, False),
            (16, 0.55, False),
        ]
        if (kind, order) != ("ellip", 16)  # whose rounded coefficients are unstable
    ]
    + [classical("butter", *x) for x in [(12, 0.15), (10, 0.1), (16, 0.2)]],
    "repeated poles": [
        companion(-np.poly([pole] * k)[1:])
        for pole, k in [(0.9, 4), (0.9, 7), (0.99, 4), (-0.7, 12), (0.9999, 2)]
    ],
    "seasonal models": [seasonal(*x) for x in [(4, 0.9), (12, 0.5), (24, 0.95)]],
}


def exact_gramian(A, Q, bits=400):
    """By the squared series in integers that stand for multiples of `2^-bits`."""
    power, total = (np.vectorize(lambda x: int(Fraction(x) * 2**bits), [object])(M) for M in (A, Q))
    while 2 ** (bits - 80) < abs(power).max():
        assert abs(power).max() < 2 ** (2 * bits), "A is unstable"
        total, power = total + (power @ total @ power.T >> 2 * bits), power @ power >> bits
    return (total / 2**bits).astype(float)
