"""The minimum-phase filter with the magnitude response of a given one."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import namespace
from jmsf.core.arguments import as_array, check_finite
from jmsf.core.arrays import AnyArray, from_cpu, is_traced, x64_enabled
from jmsf.factorization.factorize import factorize
from jmsf.factorization.failures import refusal
from jmsf.factorization.solvers.auto import Auto
from jmsf.filters.reflecting import minimum_phase_of
from jmsf.polynomial.products import product_filter
from jmsf.polynomial.shapes import block_shape, check_degree
from jmsf.runtime.autodiff import with_rules
from jmsf.runtime.callbacks import on_host_if
from jmsf.runtime.devices import on_shards
from jmsf.runtime.raising import unless_any

# The product filter loses a stopband unless it is far from singular, and then its error is small.
_SAFE_ERROR = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 3e-7}
# Up to these sizes the host is done before the device's code would be compiled.
_MOST_HOST_FILTERS = 256
_MOST_HOST_TAPS = 2048


class _Filters(NamedTuple):
    minimal: AnyArray
    done: AnyArray


def minimum_phase(H: ArrayLike) -> Array:
    """The minimum-phase filter `G` with `G G* = H H*`.

    The magnitude response, or a matrix's singular values, stay within 0.01 dB of their level in
    every band, down to 1e-12 of the peak. The phase is checked by Jensen's equality. Taps in single
    precision are taken as exact, and give the double-precision answer, rounded.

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
