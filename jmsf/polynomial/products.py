"""The product `H H*`, and how far it is from a given `P`."""

import math

import numpy as np
import scipy.fft
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import adjoint, matmul, namespace
from jmsf.core.arguments import as_array, common_batch
from jmsf.core.arrays import AnyArray, Values, from_cpu
from jmsf.core.overflow import check_squares, check_variances
from jmsf.polynomial.grid import Grid
from jmsf.polynomial.shapes import as_polynomial, check_degree, largest, restore_form
from jmsf.runtime.compilation import compiled, in_one_program
from jmsf.runtime.devices import on_shards
from jmsf.runtime.timing import Effort

_MOST_SUMMED_TAPS = 16  # past this, the FFT is the faster way to a misfit
# Direct sums keep the digits of small late lags, which an FFT does not. Past the first length they
# would take seconds for a user's filter, and past the second milliseconds in every step.
_MOST_EXACTLY_SUMMED_TAPS = 2**14
_MOST_QUICKLY_SUMMED_TAPS = 256


def product_filter(H: ArrayLike) -> Array:
    """The product filter `P = H H*`, with `P_k = sum_j C_j C_{j+k}^H`.

    Args:
        H: A filter of shape (..., taps, r, columns), or (taps,) if scalar.

    Returns:
        `P_0 ... P_n`, of shape (..., taps, r, r), or (taps,).

    Example:
        >>> print(jmsf.product_filter([2, 1]))
        [5. 2.]
    """
    factor, scalar = _as_filter(H)
    check_degree((*factor.shape[:-1], max(factor.shape[-2:])))
    P = from_cpu(on_shards(_product, (factor,), range(factor.ndim - 3)))
    first = namespace(P).slice_in_dim(P, 0, 1, axis=-3)
    check_squares(lambda: abs(np.asarray(factor)).max((-3, -1)), first, "The product filter")
    return restore_form(P, scalar)


def _as_filter(H: ArrayLike) -> tuple[Array, bool]:
    """As `as_polynomial`, but its blocks need not be square."""
    given = as_array(H, "H")
    has_blocks = given.ndim > 2 and 0 not in given.shape[-3:]
    return (given, False) if has_blocks else as_polynomial(given, "H")


@compiled(work=Effort(passes=0, kernels=20))
def _product(H: Array) -> Array:
    P = product_of(H, _MOST_EXACTLY_SUMMED_TAPS)
    # Make P_0 exactly Hermitian. In a difference like `I - P`, only its skew part may be left.
    first = P[..., 0, :, :]
    return namespace(P).updated(P, np.s_[..., 0, :, :], first / 2 + adjoint(first) / 2)


def product_of(H: AnyArray, most_summed: int = _MOST_QUICKLY_SUMMED_TAPS) -> Values:
    """The product filter of factors that need not be square, by FFT past `most_summed` taps."""
    xp = namespace(H)
    *batch, taps, r, columns = H.shape
    if taps > most_summed:
        return _product_by_fft(H)
    width = taps * columns
    row = H.swapaxes(-3, -2).reshape(*batch, r, width)
    padded = xp.concatenate([row, xp.zeros_like(row)], axis=-1).conj()

    def at_lag(lag: Array) -> Array:
        return xp.matmul(row, xp.dynamic_slice_in_dim(padded, lag * columns, width, -1).mT)

    return xp.moveaxis(xp.in_turn(xp.checkpoint(at_lag), xp.arange(taps)), 0, -3)


def _product_by_fft(H: AnyArray) -> Values:
    xp, taps = namespace(H), H.shape[-3]
    points = scipy.fft.next_fast_len(2 * taps - 1, real=True)
    forward, back = (xp.fft.fft, xp.fft.ifft) if np.iscomplexobj(H) else (xp.fft.rfft, xp.fft.irfft)
    samples = forward(H.conj(), points, axis=-3)
    return back(matmul(samples.conj(), samples.mT), points, axis=-3)[..., :taps, :, :]


def row_misfit(P: Lanes, factor: Lanes) -> Lanes:
    """`P - H H*`, for polynomials stored as block rows. H may be tall."""
    xp = namespace(P)
    r, width, count = P.shape
    taps = width // r
    if taps > _MOST_SUMMED_TAPS:
        grid = Grid(scipy.fft.next_fast_len(2 * taps - 1, real=True), not np.iscomplexobj(P))
        samples = grid.to_samples(factor.reshape(-1, taps, r, count).transpose(0, 2, 3, 1))
        lags = grid.to_lags(linalg.matmul(linalg.adjoint(samples), samples))[..., :taps]
        return P - lags.transpose(0, 3, 1, 2).reshape(P.shape)

    def subtract_term(_: int, state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        rest, shifted = state
        term = linalg.matmul(linalg.adjoint(shifted[:, :r]), shifted)
        return rest - term, xp.pad(shifted[:, r:], ((0, 0), (0, r), (0, 0)))

    return xp.fori_loop(0, taps, subtract_term, (P, factor))[0]


def precise_row_misfit(P: Lanes, factor: Lanes) -> Lanes:
    """`row_misfit` to several digits beyond its dtype's, for a `P_0` near the identity.

    The product of H's leading bits is a multiple of a known unit, so rounding makes it exact.
    """
    xp = namespace(P)
    unit = 2.0 ** (-22 if np.finfo(P.dtype).bits == 64 else -9)  # its square is above rounding
    high = xp.round(factor / unit) * unit
    # With H = high + low, the rest of the product is (plus plus* - minus minus*) / 2 for plus and
    # minus = middle +- low. There the low part is scaled up by 1 / unit, to keep its digits.
    middle, low = (factor + high) / 2, (factor - high) / unit
    three = xp.concatenate([high, middle + low, middle - low], axis=-1)
    nothing = xp.zeros((*P.shape[:2], three.shape[-1]), P.dtype)
    leading, plus, minus = xp.split(row_misfit(nothing, three), 3, axis=-1)
    return xp.barrier(P + xp.round(leading / unit**2) * unit**2) + (plus - minus) * (unit / 2)


def exact_misfit(P: np.ndarray, H: AnyArray) -> np.ndarray:
    """`precise_row_misfit` for one problem, of shape (taps, r, r)."""
    rows = (linalg.to_row(linalg.to_lane(A.astype(np.result_type(P, H)))) for A in (P, adjoint(H)))
    return np.asarray(linalg.from_lane(linalg.from_row(precise_row_misfit(*rows))))


def block_misfit(P: Lanes, H: Lanes) -> Lanes:
    """`row_misfit` for polynomials of shape (rows, columns, taps, lanes)."""
    return linalg.from_row(row_misfit(linalg.to_row(P), linalg.to_row(linalg.adjoint(H))))


def residual(P: ArrayLike, H: ArrayLike) -> Array:
    """`max |P - H H*| / max |P|` over the coefficients, per problem.

    Args:
        P: `P_0 ... P_n`, of shape (..., n + 1, r, r), or (n + 1,) if scalar.
        H: A factor of shape (..., n + 1, r, columns), or (n + 1,) if scalar.

    Returns:
        Shape (...).

    Example:
        >>> float(jmsf.residual([5, 2], [2, 1]))
        0.0
    """
    product, _ = as_polynomial(P, "P")
    factor, _ = _as_filter(H)
    if product.shape[-3:-1] != factor.shape[-3:-1]:
        raise ValueError(f"P has shape {product.shape} but H has shape {factor.shape}.")
    common_batch({"P": product.shape[:-3], "H": factor.shape[:-3]}, math.prod(factor.shape[-3:]))
    check_variances(product, "P")
    return _relative_distance(product, from_cpu(_product(factor)))


@in_one_program
def _relative_distance(P: Array, other: Array) -> Array:
    scale = largest(P)
    return largest(P - other) / namespace(scale).where(scale == 0, 1, scale)
