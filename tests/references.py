"""Factors known independently of jmsf, and the NumPy algebra to compare against them."""

import functools

import mpmath
import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

T = 4 + np.sqrt(15)
SA4 = np.array(
    [[[1, T], [1, -T]], [[T**2, T], [-(T**2), T]], [[T**2, -T], [T**2, T]], [[1, -T], [-1, -T]]]
) / (np.sqrt(2) * (1 + T**2))

_S = np.sqrt(2)
GHM = (
    np.array(
        [
            [[6 * _S, 16], [-1, -3 * _S]],
            [[6 * _S, 0], [9, 10 * _S]],
            [[0, 0], [9, -3 * _S]],
            [[0, 0], [-1, 0]],
        ]
    )
    / 20
)
_R = np.sqrt(7)
CL = np.array([[[2, -2], [_R, -_R]], [[4, 0], [0, 2]], [[2, 2], [-_R, -_R]]]) * _S / 8
HAAR = np.ones((2, 1, 1)) / _S


def adjoint(A):
    return np.conj(np.swapaxes(A, -1, -2))


def product(H):
    taps = H.shape[-3]
    terms = (H[..., : taps - k, :, :] @ adjoint(H[..., k:, :, :]) for k in range(taps))
    return np.stack([term.sum(axis=-3) for term in terms], axis=-3)


def multiply(*factors):
    def pair(A, B):
        result = np.zeros((len(A) + len(B) - 1, A.shape[1], B.shape[2]), np.result_type(A, B))
        for k, block in enumerate(A):
            result[k : k + len(B)] += block @ B
        return result

    return functools.reduce(pair, factors)


def canonical(H):
    rotation, triangle = np.linalg.qr(adjoint(H[0]))
    return H @ (rotation * np.sign(np.diagonal(triangle)))


def error(found, true):
    """The largest coefficient error relative to the largest coefficient, per problem."""
    axes = (-3, -2, -1)
    return np.abs(np.asarray(found) - true).max(axes) / np.abs(true).max(axes)


def cepstral_factor(h, n_fft):
    """The minimum-phase filter with the magnitude of a real scalar `h`, by Kolmogorov's formula."""
    cepstrum = np.fft.irfft(np.log(np.abs(np.fft.rfft(np.asarray(h, float), n_fft))))
    cepstrum[1 : n_fft // 2] *= 2
    cepstrum[n_fft // 2 + 1 :] = 0
    return np.fft.irfft(np.exp(np.fft.rfft(cepstrum)))[: len(h)]


def autocorrelation(h):
    return np.correlate(h, h, "full")[len(h) - 1 :].conj()


def least_distance(Q, steps=3000):
    """From Q to the semidefinite product filters, by accelerated projection of a Gram matrix."""
    taps, r, _ = Q.shape
    lag = np.arange(taps) - np.arange(taps)[:, None]

    def excess(G):
        blocks = G.reshape(taps, r, taps, r)
        return np.stack([np.trace(blocks, k, 0, 2) for k in range(taps)]) - Q

    G = ahead = np.zeros((taps * r, taps * r), Q.dtype)
    for step in range(steps):
        Y = excess(ahead)
        slope = np.concatenate([Y, adjoint(Y[:0:-1])])[lag].swapaxes(1, 2).reshape(G.shape)
        values, vectors = np.linalg.eigh(ahead - slope / taps)
        G, before = (vectors * np.maximum(values, 0)) @ adjoint(vectors), G
        ahead = G + step / (step + 3) * (G - before)
    return circle_norm(excess(G))


def circle_norm(P):
    return np.sqrt(2 * (np.abs(P) ** 2).sum() - (np.abs(P[0]) ** 2).sum())


def riccati_factor(P, balanced=True):
    """One problem through its innovations model, by `solve_discrete_are`."""
    taps, r, _ = P.shape
    width = (taps - 1) * r
    A, C, G = np.eye(width, k=r), np.eye(r, width), adjoint(P[1:]).reshape(width, r)
    X = -scipy.linalg.solve_discrete_are(
        A.T, C.T, np.zeros((width, width)), (P[0] + adjoint(P[0])) / 2, s=G, balanced=balanced
    )
    C_0 = np.linalg.cholesky(P[0] - C @ X @ C.T)
    later = adjoint(np.linalg.solve(C_0, adjoint(G - A @ X @ C.T)))
    return np.concatenate([C_0, later]).reshape(taps, r, r)


def gaussian(rng, shape, complex_=False):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_ else 0)


def stable_factor(rng, r, n, complex_=False):
    """A canonical factor with `|C_0^-1 H - I| <= 0.8` on the circle, so with no zero near it."""
    H = gaussian(rng, (n + 1, r, r), complex_) * 0.95 ** np.arange(n + 1)[:, None, None]
    H[0] = 0
    if n:
        H *= 0.8 / np.linalg.norm(np.fft.fft(H, 16 * n, axis=0), 2, axis=(1, 2)).max()
    H[0] = np.eye(r)
    return (np.tril(gaussian(rng, (r, r), complex_), -1) / r + np.diag(rng.uniform(1, 2, r))) @ H


def stable_batch(seed, count, r, n, complex_=False):
    rng = np.random.default_rng(seed)
    return np.stack([stable_factor(rng, r, n, complex_) for _ in range(count)])


def zero_factor(rng, r, zero, complex_):
    """A factor with one zero, and its conjugate if real, in a random direction."""
    u = gaussian(rng, r, complex_)
    projector = np.outer(u, u.conj()) / np.vdot(u, u).real
    scalar = np.poly([zero] if complex_ or zero.imag == 0 else [zero, np.conj(zero)])
    return np.stack([np.eye(r), *(c * projector for c in scalar[1:])])


def degenerate_factor(seed):
    """A canonical factor with r <= 4, n <= 6 and simple or double zeros at random angles."""
    rng = np.random.default_rng(seed)
    r, complex_ = int(rng.integers(1, 5)), bool(rng.integers(2))
    cost, room, parts = 1 if complex_ else 2, int(rng.integers(2, 7)), []
    while room >= cost and (not parts or rng.random() < 0.7):
        zero = np.exp(1j * rng.uniform(-np.pi, np.pi))
        multiplicity = min(int(rng.integers(1, 3)), room // cost)
        first = zero_factor(rng, r, zero, complex_)
        second = first if rng.integers(2) else zero_factor(rng, r, zero, complex_)
        parts += [first, second][:multiplicity]
        room -= cost * multiplicity
    parts.insert(rng.integers(len(parts) + 1), stable_factor(rng, r, room, complex_))
    return canonical(multiply(*parts))


def sa4_family(t):
    """The symmetric orthogonal lowpass filters, of which SA4 is the one with t = T."""
    t, one = np.asarray(t, float), np.ones_like(t, float)
    taps = [[[one, t], [one, -t]], [[t**2, t], [-(t**2), t]]]
    taps += [[[t**2, -t], [t**2, t]], [[one, -t], [-one, -t]]]
    return np.moveaxis(taps / (np.sqrt(2) * (1 + t**2)), (0, 1, 2), (-3, -2, -1))


def with_zeros(seed, r, n, multiplicities, complex_):
    """A canonical factor with zeros of these multiplicities at well separated random angles."""
    rng = np.random.default_rng(seed)
    slots = rng.permutation(len(multiplicities)) + rng.uniform(0.25, 0.75, len(multiplicities))
    angles = slots * (2 if complex_ else 1) * np.pi / len(slots) + complex_ * rng.uniform(0, 7)
    parts = [
        zero_factor(rng, r, np.exp(1j * a), complex_) for a in np.repeat(angles, multiplicities)
    ]
    circle = multiply(*parts)
    return canonical(multiply(circle, stable_factor(rng, r, n + 1 - len(circle), complex_)))


def mixed_conditioning(seed, count, r, n):
    """Real factors with one or two zeros off the circle, mostly by 0.01 to 1 and down to 1e-6."""
    rng = np.random.default_rng(seed)

    def one():
        zero = (1 - 10 ** -min(rng.exponential(), 6)) * np.exp(1j * rng.uniform(0, np.pi))
        zero = zero if rng.integers(2) else np.abs(zero) * rng.choice([-1.0, 1.0])
        near = zero_factor(rng, r, zero, complex_=False)
        near = multiply(near, near) if len(near) <= n // 2 + 1 and rng.random() < 0.2 else near
        return canonical(multiply(stable_factor(rng, r, n + 1 - len(near)), near))

    return np.stack([one() for _ in range(count)])


def alpert(r):
    """The refinement masks of the first r Legendre polynomials, by Gauss quadrature."""
    nodes, weights = legendre.leggauss(r)
    norms = np.sqrt(np.arange(r) + 0.5)
    fine = legendre.legvander(nodes, r - 1) * norms
    halves = (legendre.legvander((nodes + side) / 2, r - 1) * norms for side in (-1, 1))
    return np.stack([np.tril(coarse.T @ (weights[:, None] * fine)) for coarse in halves]) / _S


@functools.cache
def daubechies(order):
    """The minimum-phase Daubechies filter, from roots found in 60-digit arithmetic."""
    with mpmath.workdps(60):
        binomials = [mpmath.binomial(order - 1 + k, k) for k in range(order)]
        zeros = [-1] * order
        # PyTorch holds mpmath at 1.3, which has no name for the order that later ones ask for.
        falling = {} if mpmath.__version__.startswith("1.3") else {"asc": False}
        for y in mpmath.polyroots(binomials[::-1], maxsteps=500, extraprec=200, **falling):
            root = mpmath.sqrt((1 - 2 * y) ** 2 - 1)
            zeros.append(min(1 - 2 * y + root, 1 - 2 * y - root, key=abs))
        taps = [mpmath.mpf(1)]
        for zero in zeros:
            taps = [a - zero * b for a, b in zip([*taps, 0], [0, *taps], strict=True)]
        taps = [float(mpmath.re(tap * mpmath.sqrt(2) / sum(taps))) for tap in taps]
    return np.array(taps)[:, None, None]


def paraunitarity_defect(filters):
    """The largest entry of `sum_k F_k F_{k+2l}^T - delta_l I`."""
    products = product(np.asarray(filters))[::2]
    products[0] -= np.eye(products.shape[-1])
    return np.abs(products).max()


def cascade_exponent(lowpass, levels=13):
    """The Sobolev exponent, up to 5, from how fast fifth differences of the cascade die out."""
    lowpass = np.asarray(lowpass)
    r = lowpass.shape[-1]
    # Values at the integers keep the cascade on the function itself.
    n = len(lowpass) - 1
    padded = np.pad(lowpass, ((n, 2 * n), (0, 0), (0, 0)))
    blocks = padded[n + 2 * np.arange(n + 1)[:, None] - np.arange(n + 1)]
    matrix = np.sqrt(2) * blocks.swapaxes(1, 2).reshape((n + 1) * r, -1)
    values, energies = np.linalg.svd(matrix - np.eye(len(matrix)))[2][-1].reshape(-1, r), []
    for level in range(levels):
        finer = np.zeros((2 * len(values) - 1, r))
        for k, tap in enumerate(lowpass):
            finer[k << level :][: len(values)] += np.sqrt(2) * values @ tap.T
        values = finer
        differences = np.diff(np.pad(values, ((5, 5), (0, 0))), 5, axis=0)
        energies.append((differences**2).sum() / 2**level)
    return np.log2(energies[-5] / energies[-1]) / 8


def up_to_row_signs(found, true):
    return found * np.sign((np.asarray(found) * true).sum(axis=(0, 2), keepdims=True))


def var_spectrum(A, covariance, n_fft):
    """The spectrum and transfer function of `x_t = sum_k A_k x_{t-k} + e_t` on the fft grid."""
    identity = np.broadcast_to(np.eye(A.shape[-1]), A[..., :1, :, :].shape)
    transfer = np.linalg.inv(np.fft.fft(np.concatenate([identity, -A], -3), n_fft, axis=-3))
    return transfer @ covariance[..., None, :, :] @ adjoint(transfer), transfer


def half_band_family(taps, moments):
    """All scalar half-band P with so many vanishing moments, and the parameters of a short one."""
    lags, base = np.arange(1.0, taps, 2), np.zeros(taps)
    short = [[1, 0.4], [1, 0.5], [1, 9 / 16, 0, -1 / 16]][moments]
    base[: len(short)] = short
    free = np.zeros((taps, len(lags) - moments))
    free[1::2] = np.linalg.svd(lags ** (2 * np.arange(moments)[:, None]))[2][moments:].T
    return lambda parameters: base + free @ parameters, np.zeros(free.shape[1])


def lattices(count, r, stages, seed=0, ranks=None):
    """Orthogonal lowpass filters. By default their stages have any rank."""
    rng = np.random.default_rng(seed)
    blocks = np.linalg.qr(rng.normal(size=(count, 1, 2 * r, 2 * r)))[0][..., :r, :]
    for _ in range(stages):
        span = np.linalg.qr(rng.normal(size=(count, 1, 2 * r, 2 * r)))[0]
        span = span * (np.arange(2 * r) < (ranks or rng.integers(1, 2 * r, (count, 1, 1, 1))))
        delayed, zero = blocks @ span @ span.mT, 0 * blocks[:, :1]
        blocks = np.hstack([blocks - delayed, zero]) + np.hstack([zero, delayed])
    return blocks.reshape(count, -1, r, 2, r).swapaxes(2, 3).reshape(count, -1, r, r)
