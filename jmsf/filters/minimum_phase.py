"""The minimum-phase filter with the magnitude response of a given one."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import namespace
from jmsf.backends.loops import varying_alike
from jmsf.core.arguments import as_array, check_finite
from jmsf.core.arrays import AnyArray, as_values, from_cpu, is_traced, x64_enabled
from jmsf.factorization.derivative import factor_tangent
from jmsf.factorization.factorize import factorize
from jmsf.factorization.failures import refusal
from jmsf.factorization.solvers.auto import Auto
from jmsf.filters.reflecting import minimum_phase_of
from jmsf.polynomial.products import product_filter, product_of
from jmsf.polynomial.shapes import block_shape, check_degree, largest
from jmsf.polynomial.triangular import tidied
from jmsf.runtime.autodiff import nan_unless, with_rules
from jmsf.runtime.callbacks import on_host_if
from jmsf.runtime.chunks import map_batch
from jmsf.runtime.compilation import compiled
from jmsf.runtime.devices import on_shards
from jmsf.runtime.raising import checked, unless_any

# Factorizing P squares the depth of a stopband. Its answer is kept only below this error, which
# shows that P was far from singular.
_SAFE_ERROR = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 3e-7}
# Up to these sizes the host is done before the device's code would be compiled.
_MOST_HOST_FILTERS = 256
_MOST_HOST_TAPS = 2048
_DERIVATIVE_ERROR = 5e-5  # the most that a change with entries of about one may be missed by
_NO_DERIVATIVE = (
    "minimum_phase has no accurate derivative here, because H has zeros on the unit circle, a "
    "stopband too deep for its dtype, or fewer independent columns than rows."
)


class _Filters(NamedTuple):
    minimal: AnyArray
    done: AnyArray


def minimum_phase(H: ArrayLike) -> Array:
    """The minimum-phase filter `G` with `G G* = H H*`.

    The magnitude response, or a matrix's singular values, stay within 0.01 dB of their level in
    every band, down to 1e-12 of the peak. The phase is checked by Jensen's equality. Taps in single
    precision are taken as exact, and give the double-precision answer, rounded.

    Args:
        H: A real or complex filter of shape (..., taps, r, r), or (taps,) if scalar. It may have
            fewer columns than rows, and then only a zero that all its rows share is moved.

    Returns:
        An array like `H`, whose first coefficient is lower triangular with a positive diagonal.

    Raises:
        FactorizationError: If the magnitude cannot be kept with a minimal phase.

    Example:
        >>> jmsf.minimum_phase([1, 2]).round(12).tolist()
        [2.0, 1.0]
    """
    given = as_array(H, "H")
    missing = max(given.shape[-2] - given.shape[-1], 0) if given.ndim > 2 and given.shape[-1] else 0
    square = namespace(given).pad(given, [(0, 0)] * (given.ndim - 1) + [(0, missing)])
    shape = block_shape(square.shape, "H")
    check_degree(shape)
    check_finite(given, "H")
    G = from_cpu(_transformable(square.reshape(shape), None))
    return G[..., : shape[-1] - missing].reshape(given.shape)


def _solve(H: Array, _: None) -> Array:
    minimal, done = on_shards(_solve_share, (H,), range(H.ndim - 3))
    return unless_any(
        ~as_values(from_cpu(done)), as_values(minimal), refusal(_describe_failure, hint=""), H
    )


def _tangent(G: Array, H: Array, dH: Array, _: None) -> Array:
    dG, valid = on_shards(_tangent_of_share, (G, H, dH), range(H.ndim - 3))
    return nan_unless(~checked(~valid, refusal(lambda: _NO_DERIVATIVE, hint="")), dG)


def _tangent_of_share(G: Array, H: Array, dH: Array) -> tuple[Array, Array]:
    return map_batch(_checked_tangent, G, H, dH)


@compiled()
def _checked_tangent(G: Array, H: Array, dH: Array) -> tuple[Array, Array]:
    """The change of G, and whether it is accurate, which a solve for a known change tests."""
    scale = jax.lax.stop_gradient(abs(H).max(axis=(-3, -1), keepdims=True))
    G, H, dH = G / scale, H / scale, dH / scale
    fixed, draws = jax.lax.stop_gradient(G), np.random.default_rng(0).normal(size=G.shape[1:])
    known = jax.numpy.broadcast_to(tidied(draws).astype(G.dtype), G.shape)
    miss = largest(_solved(fixed, _product_change(fixed, known)) - known)
    return scale * _solved(G, _product_change(H, dH)), miss <= _DERIVATIVE_ERROR


def _solved(G: Array, dP: Array) -> Array:
    """The change of G for `dP`, refined once. G itself holds a stopband that P would lose."""
    dG = factor_tangent(G, dP)
    return dG + factor_tangent(G, dP - _product_change(G, dG))


def _product_change(H: Array, dH: Array) -> Array:
    return jax.jvp(product_of, *varying_alike(((H,), (dH,))))[1]


_transformable = with_rules(_solve, _tangent)


def _solve_share(H: Array) -> _Filters:
    batch = H.shape[:-3]
    if is_traced(H) or np.prod(batch) > _MOST_HOST_FILTERS or H.shape[-3] > _MOST_HOST_TAPS:
        # Double precision is used wherever it can be, but a trace cannot change its mode.
        with jax.enable_x64(x64_enabled() or not is_traced(H)):
            filters = _by_product_filter(from_cpu(H))
    else:
        filters = _Filters(H, np.zeros(batch, bool))
    return on_host_if(lambda f: ~f.done, _finish_on_host, filters, H)


def _by_product_filter(H: Array) -> _Filters:
    xp = namespace(H)
    scale = abs(H).max(axis=(-3, -1), keepdims=True)
    scale = xp.where(scale > 0, scale, 1)
    wide = H.astype(np.promote_types(H.dtype, float)) if x64_enabled() else H
    solution = from_cpu(factorize(product_filter(wide / scale), Auto(), throw=False))
    done = solution.ok & (solution.error <= _SAFE_ERROR[solution.error.dtype])
    return _Filters((solution.factor * scale).astype(H.dtype), done)


def _finish_on_host(filters: _Filters, H: np.ndarray) -> _Filters:
    minimal, done = np.array(filters.minimal), np.array(filters.done)
    for index in map(tuple, np.argwhere(~done)):
        found = minimum_phase_of(H[index].astype(np.result_type(H, float)))
        minimal[index] = np.nan if found is None else found
        done[index] = np.isfinite(minimal[index]).all()
    return _Filters(minimal, done)


def _describe_failure(H: np.ndarray) -> str:
    if not np.isfinite(H).all():
        return "H contains NaN or inf."
    if abs(H).max() * len(H) ** 0.5 > np.finfo(H.dtype).max:
        return f"The minimum-phase filter would overflow {H.dtype}. Scale H down."
    return (
        "No filter was found that both keeps this magnitude response and has minimum phase. "
        "jmsf.factorize(jmsf.product_filter(H), throw=False) gives a rougher one."
    )
