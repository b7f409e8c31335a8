"""The minimum-phase filter with the magnitude response of a given one."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.arrays import AnyArray, as_array, check_finite, from_cpu, is_traced
from jmsf.execution.callbacks import on_host_if
from jmsf.execution.devices import on_shards
from jmsf.execution.raising import unless_any
from jmsf.execution.rules import with_rules
from jmsf.factorization.factorize import factorize
from jmsf.factorization.failures import refusal
from jmsf.factorization.noise import Noise
from jmsf.factorization.resolve import resolve
from jmsf.factorization.solution import Status
from jmsf.factorization.solvers.auto import Auto
from jmsf.limits import MAX_LIFTED_TAPS, MAX_STRUCTURED_WIDTH
from jmsf.polynomial import reflection
from jmsf.polynomial.products import product_filter, product_of
from jmsf.polynomial.roots import determinant_zeros, scalar_roots
from jmsf.polynomial.shapes import block_shape, check_degree
from jmsf.polynomial.triangular import canonical

_PROMISE = 1e-6  # the largest change of the magnitude response, relative to its peak
_PASSES = 4  # over a matrix's zeros; one is enough unless some are multiple
# Up to these sizes the host is done before the device's code would be compiled.
_MOST_HOST_FILTERS = 256
_MOST_HOST_TAPS = 2048


class _Filters(NamedTuple):
    minimal: AnyArray
    done: AnyArray


def minimum_phase(H: ArrayLike) -> Array:
    """The minimum-phase filter `G` with `G G* = H H*`.

    The magnitude response, or a matrix's singular values, stay within 1e-6 of their peak, and
    usually within rounding. A deep stopband is kept too, which the product filter would lose.

    Args:
        H: A real or complex filter of shape (..., taps, r, r), or (taps,) if scalar.

    Returns:
        An array like `H`, whose first coefficient is lower triangular with a positive diagonal.

    Raises:
        FactorizationError: If the magnitude cannot be kept with a minimal phase.

    Example:
        >>> jmsf.minimum_phase([1, 2]).round(12).tolist()
        [2.0, 1.0]
    """
    given = as_array(H, "H")
    shape = block_shape(given.shape, "H")
    check_degree(shape)
    check_finite(given, "H")
    return _transformable(given.reshape(shape), None).reshape(given.shape)


def _solve(H: Array, _: None) -> Array:
    minimal, done = on_shards(_solve_share, (H,), range(H.ndim - 3))
    return unless_any(~from_cpu(done), minimal, refusal(_describe_failure, hint=""), H)


def _tangent(G: Array, H: Array, dH: Array, _: None) -> Array:
    # This factorization is the same filter, and raises where that has no derivative.
    return jax.jvp(lambda H: factorize(product_filter(H)).factor, (H,), (dH,))[1]


_transformable = with_rules(_solve, _tangent)


def _solve_share(H: Array) -> _Filters:
    noise, batch = Noise.of(None, H.dtype), H.shape[:-3]
    if is_traced(H) or np.prod(batch) > _MOST_HOST_FILTERS or H.shape[-3] > _MOST_HOST_TAPS:
        solution = from_cpu(factorize(product_filter(H), Auto(), throw=False))
        # The promise then holds even where P is at its least, a few times its noise.
        good = (solution.error <= _PROMISE) & (solution.residual <= 20 * noise.level)
        filters = _Filters(solution.factor, solution.ok & good)
    else:
        filters = _Filters(H, np.zeros(batch, bool))
    return on_host_if(
        lambda f: ~f.done, functools.partial(_finish_on_host, noise=noise), filters, H
    )


def _finish_on_host(filters: _Filters, H: np.ndarray, noise: Noise) -> _Filters:
    minimal, done = np.array(filters.minimal), np.array(filters.done)
    for index in map(tuple, np.argwhere(~done)):
        with np.errstate(all="ignore"):
            found = _one_filter(H[index].astype(np.result_type(H, float)), noise)
        done[index], minimal[index] = found is not None, np.nan if found is None else found
    return _Filters(minimal, done)


def _describe_failure(H: np.ndarray) -> str:
    if not np.isfinite(H).all():
        return "H contains NaN or inf."
    return (
        f"No minimum-phase filter was found within {_PROMISE:.0e} of this magnitude response. "
        "jmsf.factorize(jmsf.product_filter(H), throw=False) gives a rougher one."
    )


def _one_filter(H: np.ndarray, noise: Noise) -> np.ndarray | None:
    if not np.isfinite(H).all():
        return None
    scale = np.abs(H).max(axis=(0, 2), keepdims=True)
    scaled = H / np.where(scale > 0, scale, 1)
    for method in (_by_reflection, _by_factorization):
        G = method(scaled, noise)
        if G is not None and _magnitude_change(scaled, G) <= _PROMISE:
            return scale * G
    return None


def _by_reflection(H: np.ndarray, noise: Noise) -> np.ndarray | None:
    """Reflect each zero that is outside. No step squares H, so no stopband is too deep."""
    taps, r, _ = H.shape
    singular = _magnitudes(H)[:, -1].max() <= noise.limit
    if singular or (taps > MAX_LIFTED_TAPS if r == 1 else taps * r > 2 * MAX_STRUCTURED_WIDTH):
        return None
    G, rounding = H.astype(complex), noise.limit * np.linalg.norm(H)
    for _ in range(_PASSES):
        zeros = scalar_roots(G[:, 0, 0]) if r == 1 else determinant_zeros(G[::-1])
        if zeros is None:
            return None
        outside = [a for a in zeros if abs(a) < 1 and not reflection.is_scatter(G, a, rounding)]
        for a in sorted(outside, key=abs):
            G = reflection.reflected_inward(G, reflection.polished(G, a))
        if r == 1 or not outside:
            G = canonical(G)
            return G if np.iscomplexobj(H) else G.real
    return None


def _by_factorization(H: np.ndarray, _: Noise) -> np.ndarray | None:
    """For a singular `H`. Its product filter is formed here, and so has double precision."""
    outcome = resolve(product_of(H), Noise.of(None, float))
    return outcome.factor if outcome.status <= Status.UNRESOLVED else None


def _magnitudes(H: np.ndarray) -> np.ndarray:
    samples = np.fft.fft(H, 8 * len(H) + 1, axis=0)
    return np.abs(samples[:, 0]) if H.shape[-1] == 1 else np.linalg.svd(samples, compute_uv=False)


def _magnitude_change(H: np.ndarray, G: np.ndarray) -> float:
    if not np.isfinite(G).all():
        return np.inf
    before, P = _magnitudes(H), product_of(H)
    change = np.abs(_magnitudes(G) - before).max() / (before.max() or 1)
    return max(change, np.abs(product_of(G) - P).max() / (np.abs(P).max() or 1))
