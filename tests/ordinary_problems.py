"""Seeded problems from smoothing and seasonal time series, each with an exact or mpmath factor."""

import functools
from math import comb

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import scipy.signal

import jmsf
from tests.references import canonical, gaussian, product


def exact_product(H):
    return product(H.astype(np.clongdouble if np.iscomplexobj(H) else np.longdouble)).astype(
        H.dtype
    )


def smoother(order, weight):
    """Whittaker's `1 + weight |1 - 1/z|^(2 order)`, which is exact for a whole `weight`."""
    P = [(-1) ** k * comb(2 * order, order + k) * weight + (k == 0) for k in range(order + 1)]
    with mpmath.workdps(60):
        taps = [mpmath.mpc(1)]
        for k in range(order):
            b = 2 - mpmath.expjpi(mpmath.mpf(2 * k + 1) / order) / mpmath.root(weight, order)
            zero = min(((b + sign * mpmath.sqrt(b * b - 4)) / 2 for sign in (1, -1)), key=abs)
            taps = [u - zero * v for u, v in zip([*taps, 0], [0, *taps], strict=True)]
        H = [float((tap / sum(taps)).real) for tap in taps]
    return np.array(P, float)[:, None, None], np.array(H)[:, None, None]


def barely_definite_smoother(seed):
    """Definite by 2 to 14 times the noise, in either precision. Some have two channels."""
    rng = np.random.default_rng(seed)
    order, (dtype, noise) = int(rng.integers(2, 8)), [(float, 1e-15), (np.float32, 6e-8)][seed % 2]
    P, H = smoother(order, round(1 / (noise * rng.uniform(2, 14) * comb(2 * order, order))))
    if seed % 3 == 0:
        signs = (-1.0) ** np.arange(len(P))[:, None, None]
        P, H = (np.kron(A * signs, np.diag([0, 1.0])) for A in (P, H))
        P[0, 0, 0], H[0, 0, 0] = 4.0**10, 2.0**10
    return P.astype(dtype), H


def seasonal_terms(*terms):
    """The product of `1 - c B^s` for each `(s, c)`."""
    parts = (np.r_[1, np.zeros(s - 1), -c] for s, c in terms)
    return functools.reduce(np.convolve, parts)[:, None, None]


def seasonal_average(seed):
    """Unit roots beside near-unit ones."""
    rng = np.random.default_rng(seed)
    s, near = int(rng.choice([4, 7, 12, 24, 52, 96, 168, 365])), rng.choice([0.95, 0.99, 0.999])
    kinds = (
        [(1, 1), (s, near)],
        [(s, 1), (1, near)],
        [(s, 1), (s, near)],
        [(1, 1), (1, 1), (s, 0.9)],
        [(1, 1), (s, 1), (s, min(near, 0.99)), (1, 0.4)],
        [(1, -1), (s, -near)],
    )
    H = seasonal_terms(*kinds[seed % len(kinds)])
    return exact_product(H), H


def seasonal_near_miss(seed):
    """More than twelve unit roots, and a double root that just misses one of them."""
    rng = np.random.default_rng(seed)
    t = 1 - 2.0 ** -rng.integers(9, 16)
    H = seasonal_terms((int(rng.integers(13, 53)), 1), (1, t), (1, t))
    return exact_product(H), H


def rank_one(seed):
    rng = np.random.default_rng(seed)
    r, taps = int(rng.integers(2, 5)), int(rng.integers(2, 5))
    H = np.zeros((taps, r, r))
    # No zero is common to the rows, since the first has its zeros far inside the circle.
    H[..., 0] = rng.integers(1, 10, (taps, r)) * rng.choice([-1, 1], (taps, r))
    H[0, 0, 0] = 1 + abs(H[1:, 0, 0]).sum()
    return product(H), H


def ill_conditioned(seed, r=None, n=None, weakest=None, complex_=None):
    """In single precision, with a weakest source near the noise at every frequency."""
    rng = np.random.default_rng(seed)
    r, n = r or int(rng.integers(2, 9)), n or int(rng.integers(1, 11))
    weakest, complex_ = (
        weakest or 10 ** rng.uniform(-4.3, -3),
        seed % 2 if complex_ is None else complex_,
    )
    H = gaussian(rng, (n + 1, r, r), complex_) * 0.2 / np.sqrt(r * n)
    H[0] = np.eye(r)
    H = canonical(np.linalg.qr(rng.normal(size=(r, r)))[0] * np.geomspace(1, weakest, r) @ H)
    return product(H).astype(np.complex64 if complex_ else np.float32), H


def seasonal_spectrum(seed):
    """Samples of an exact seasonal model, and of its transfer function."""
    rng = np.random.default_rng(seed)
    n_fft = int(rng.choice([32, 50, 64, 75, 100, 128, 250, 256, 360, 500, 1000]))
    s = int(rng.choice([s for s in (2, 3, 4, 7, 8, 10, 12, 24, 52) if 2 * s < n_fft]))
    seasonal, short = (
        np.fft.fft(seasonal_terms(term)[:, 0, 0], n_fft)
        for term in ((s, rng.choice([0.1, 0.3, 0.5, 0.7, 0.9, -0.6])), (1, rng.uniform(-0.5, 0.5)))
    )
    T = [1 / seasonal, 1 / seasonal / short, short / seasonal, seasonal * short][seed % 4]
    return abs(T[:, None, None]) ** 2, T[:, None, None]


def _reflected(h):
    """The minimum-phase form of a real scalar filter, from the eigenvalues of its companion."""
    companion = mpmath.matrix([[-tap / h[0] for tap in h[1:]], *np.eye(len(h) - 1)[:-1].tolist()])
    taps = [abs(h[0])]
    for zero in mpmath.eig(companion, left=False, right=False):
        a, b = (1, zero) if abs(zero) < 1 else (abs(zero), zero / abs(zero))
        taps = [a * u - b * v for u, v in zip([*taps, 0], [0, *taps], strict=True)]
    return np.array([mpmath.re(tap) for tap in taps])


def deep_stopband(seed, floor=None):
    """A function, a point, a direction, and the derivative there."""
    rng, dtype = np.random.default_rng(seed), [float, np.float32][seed % 2]
    floor = floor or 10 ** rng.uniform(*[(-9, -3), (-4, -1)][seed % 2])
    h = (scipy.signal.firwin(16, 0.2, window=("kaiser", 12)) + floor * np.eye(16)[0]).astype(dtype)
    direction = rng.normal(size=16).astype(dtype)
    with mpmath.workdps(50):
        step = mpmath.mpf(10) ** -25
        exact, along = (np.array([*map(mpmath.mpf, x.tolist())]) for x in (h, direction))
        true = (_reflected(exact + along * step) - _reflected(exact - along * step)) / (2 * step)
    return jmsf.minimum_phase, h, direction, true.astype(float)


def coherent_channels(seed, gap=None):
    """The same for the causality between two sensors whose correlation is `gap` below one."""
    rng, dtype = np.random.default_rng(seed), [complex, np.complex64][seed % 2]
    rho = 1 - (gap or 10 ** rng.uniform(*[(-10, -4), (-3, -0.7)][seed % 2]))
    M = np.array([[1, 0], [rho, (1 - rho**2) ** 0.5]])

    def transfer(c):
        delay = np.exp(-2j * np.pi * np.arange(64) / 64)[:, None, None]
        return M @ (np.eye(2) + jnp.array([[0.3, 0.4], [c, -0.2]]) * delay)

    def causality(c, **options):
        S = transfer(c) @ transfer(c).conj().mT
        return jmsf.granger(S.astype(dtype), **options)[:, 1, 0].mean()

    def closed_form(c):
        row = transfer(c)[:, 1]
        return jnp.log((abs(row) ** 2).sum(axis=1) / abs(row @ M[1]) ** 2).mean()

    return causality, 0.1, 1.0, jax.grad(closed_form)(0.1)


DERIVATIVES = {
    "minimum_phase, deep stopband": deep_stopband,
    "granger, coherent": coherent_channels,
}
FAMILIES = {
    "smoothers, barely definite": barely_definite_smoother,
    "seasonal, unit roots beside near ones": seasonal_average,
    "seasonal, over twelve zeros and a near miss": seasonal_near_miss,
    "rank one": rank_one,
    "ill-conditioned, single precision": ill_conditioned,
}
