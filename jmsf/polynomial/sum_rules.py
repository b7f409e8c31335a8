"""The sum rules, by which scaling functions reproduce polynomials."""

import math

import numpy as np
from jax import Array

from jmsf.backends.dispatch import einsum, matmul, namespace
from jmsf.core.arrays import AnyArray, Values
from jmsf.polynomial.chebyshev import centred_lags, chebyshev_basis, taylor_in_chebyshev


def sum_rules_of(lowpass: AnyArray, most: int) -> tuple[Values, Values]:
    """The vectors that best fit the first `most` sum rules in turn, and by how much each misses.

    Each miss is a distance between filters, relative to this one's size.
    """
    xp = namespace(lowpass)
    r = lowpass.shape[-1]
    system = sum_rule_system(lowpass, most).reshape(most, r, most, 2 * r)
    identity, eps = xp.eye(r, dtype=lowpass.dtype), np.finfo(lowpass.dtype).eps
    # The SVD has no derivative where singular values tie. So its answer is held fixed, and one step
    # of inverse iteration, which changes no value, supplies the derivative.
    gram = matmul(system[0, :, 0], system[0, :, 0].T)
    guess = xp.linalg.svd(xp.stop_gradient(system[0, :, 0]))[0][:, -1]
    rest = identity - xp.outer(guess, guess)
    fixed = xp.stop_gradient(gram)
    bordered = matmul(rest, matmul(fixed, rest)) + identity - rest + eps**0.75 * rest
    first = guess - xp.solve(bordered, matmul(rest, matmul(gram - fixed, guess)))

    def add(y: Array, order: Array) -> tuple[Array, None]:
        own, known = system[order, :, order], einsum("ia,iab->b", y, system[:, :, order])
        return xp.updated(y, order, -matmul(known, xp.linalg.pinv(own, rtol=eps**0.5))), None

    start = xp.pad(first[None], ((0, most - 1), (0, 0)))
    y, _ = xp.scan(add, start, xp.arange(1, most))
    return y, _misses(*xp.stop_gradient((lowpass, y, system)))


def _misses(lowpass: Array, y: Array, system: Array) -> Array:
    xp = namespace(lowpass)
    taps, r, _ = lowpass.shape
    terms = einsum("ia,iajb->jb", abs(y), abs(system)).max(axis=1)
    at_zero = abs(einsum("ia,iajb->jb", y, system)).max(axis=1) / xp.maximum(terms, 1)
    at_pi = matmul(conditions_at_pi(y, taps), lowpass.reshape(taps * r, r))
    return xp.maximum(at_zero, abs(at_pi).max(axis=1) / xp.linalg.norm(lowpass))


def conditions_at_pi(y: Array, taps: int) -> Array:
    """Rows that annihilate each column (taps x r) of a filter with the chain `y` at pi.

    They are orthonormal, since the plain high moments of a long filter cancel to any tolerance.
    """
    xp, (most, r) = namespace(y), y.shape
    earlier = np.arange(most)[:, None] - np.arange(most)
    weights = np.where(earlier >= 0, taylor_in_chebyshev(taps, most, taps)[:, earlier], 0)
    weights = weights * (2 / taps) ** np.arange(most)
    weights = (weights / np.abs(weights).max(axis=(0, 2), keepdims=True)).astype(y.dtype)
    conditions = xp.linalg.qr(einsum("dji,ia->daj", weights, y).reshape(taps * r, most))[0]
    waves = (chebyshev_basis(taps, taps)[0] * (-1) ** np.arange(taps)[:, None]).astype(y.dtype)
    return einsum("kd,daj->jka", waves, conditions.reshape(taps, r, most)).reshape(most, taps * r)


def first_vector(lowpass: AnyArray) -> np.ndarray:
    """The unit row that comes nearest to the first sum rule at zero, `y sum_k C_k = sqrt(2) y`."""
    return np.linalg.svd(lowpass.sum(axis=0) - 2**0.5 * np.eye(lowpass.shape[-1]))[0][:, -1]


def chain_at_pi(lowpass: np.ndarray, order: int, rng: np.random.Generator) -> np.ndarray:
    """Vectors with `y(2s) M(s + i pi) = 0` to this `order`, or most nearly, and with `|y_0| = 1`.

    Any scalar series times them is such a chain too, so they are drawn from a null space.
    """
    r = lowpass.shape[-1]
    at_pi = sum_rule_system(lowpass, order).reshape(order * r, order, 2, r)[:, :, 1]
    left, sizes, _ = np.linalg.svd(at_pi.reshape(order * r, -1))
    null = left[:, sizes <= max(sizes[-order], 1e-10)]
    y = (null @ null[:r].T @ rng.normal(size=r)).reshape(order, r)
    return y / np.linalg.norm(y[0])


def sampled_series(pre: Array, order: int) -> Array:
    """Rows that span the sum rules' vectors of any bank that this prefilter balances.

    They are what the prefilter makes of the polynomials below `order`, times each power of `s`.
    """
    xp = namespace(pre)
    places = np.arange(len(pre))[:, None] + np.arange(pre.shape[-1]) / pre.shape[-1]
    series = einsum("atp,trp->ar", taylor_terms(places.mean() - places, order, pre.dtype), pre)
    series = series / xp.linalg.norm(series[0])
    return xp.stack([xp.pad(series[: order - a], ((a, 0), (0, 0))).ravel() for a in range(order)])


def sum_rule_system(lowpass: AnyArray, order: int) -> Array:
    """The matrix that annihilates `[y_0 ... y_{order-1}]` when those satisfy the sum rules.

    With `M(s) = sum_k C_k exp(k s) / sqrt(2)`, and k counted from the middle, they say that the
    series `y(s)` has `y(2s) M(s) = y(s)` and `y(2s) M(s + i pi) = 0` to this order.
    """
    taps, r, _ = lowpass.shape
    signs = ((-1) ** np.arange(taps)).astype(lowpass.dtype)[:, None, None]
    both = namespace(lowpass).concatenate([lowpass, signs * lowpass], axis=2) / 2**0.5
    i, j = np.indices((order, order))
    terms = taylor_terms(centred_lags(taps), order, np.dtype(float))[j - i]
    weights = (np.where(j >= i, 2.0**i, 0)[..., None] * terms).astype(both.dtype)
    system = einsum("ijk,kab->iajb", weights, both).reshape(order * r, -1)
    return system - np.kron(np.eye(order), np.eye(r, 2 * r)).astype(both.dtype)


def taylor_terms(places: np.ndarray, order: int, dtype: np.dtype) -> np.ndarray:
    return np.stack([places**a / float(math.factorial(a)) for a in range(order)]).astype(dtype)
