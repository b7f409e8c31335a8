"""The product `H H*`, and how far it is from a given `P`."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array, lax
from jax.typing import ArrayLike

from jmsf.arrays import AnyArray, adjoint, einsum, matmul, standard_promotion
from jmsf.execution import lanes, loops
from jmsf.execution.devices import on_shards
from jmsf.execution.lanes import Lanes
from jmsf.polynomial.grid import Grid
from jmsf.polynomial.shapes import as_polynomial, check_degree, restore_form

_MOST_SUMMED_TAPS = 16  # past this, the FFT is the faster way to a misfit
# Sums keep the digits of small late lags, which an FFT does not. These are as long as they can be
# without taking milliseconds on the host, or seconds on the device.
_MOST_HOST_SUMMED_TAPS = 256
_MOST_EXACTLY_SUMMED_TAPS = 2**14


@standard_promotion
def product_filter(H: ArrayLike) -> Array:
    """The product filter `P = H H*`, with `P_k = sum_j C_j C_{j+k}^H`, in the shape of `H`.

    Args:
        H: A factor of shape (..., taps, r, r), or (taps,) if scalar.

    Returns:
        `P_0 ... P_n`.

    Example:
        >>> print(jmsf.product_filter([2, 1]))
        [5. 2.]
    """
    factor, scalar = as_polynomial(H, "H")
    check_degree(factor.shape)
    return restore_form(on_shards(correlate, (factor, factor), range(factor.ndim - 3)), scalar)


@jax.jit
def correlate(A: Array, B: Array) -> Array:
    """`sum_j A_j B_{j+k}^H` for each lag `k >= 0`."""
    taps = A.shape[-3]
    if taps > _MOST_EXACTLY_SUMMED_TAPS:
        return _correlate_by_fft(A, B)
    padded = jnp.concatenate([B, jnp.zeros_like(B)], axis=-3).conj()

    def at_lag(lag: Array) -> Array:
        return einsum("...jab,...jcb->...ac", A, lax.dynamic_slice_in_dim(padded, lag, taps, -3))

    return jnp.moveaxis(lax.map(jax.checkpoint(at_lag), jnp.arange(taps)), 0, -3)


def host_product(H: np.ndarray) -> np.ndarray:
    """The product filter of one factor, which need not be square, in NumPy."""
    taps, r, _ = H.shape
    if taps > _MOST_HOST_SUMMED_TAPS:
        return _correlate_by_fft(H, H)
    row = H.transpose(1, 0, 2)
    return np.stack(
        [
            row[:, : taps - k].reshape(r, -1) @ adjoint(row[:, k:].reshape(r, -1))
            for k in range(taps)
        ]
    )


def exact_misfit(P: np.ndarray, H: np.ndarray) -> np.ndarray:
    """`P - H H*` to about five digits beyond double precision, for a `P_0` near the identity.

    The product of H's leading bits is a multiple of a known unit, so rounding makes it exact.
    """
    unit = 2.0**-22  # its square is still far above the errors of an FFT
    high = np.round(H / unit) * unit
    low = H - high
    leading = np.round(_correlate_by_fft(high, high) / unit**2) * unit**2
    return (P - leading) - (_correlate_by_fft(high, low) + _correlate_by_fft(low, H))


def _correlate_by_fft(A: AnyArray, B: AnyArray) -> AnyArray:
    xp, taps = A.__array_namespace__(), A.shape[-3]
    points = scipy.fft.next_fast_len(2 * taps - 1, real=True)
    forward, back = (xp.fft.fft, xp.fft.ifft) if np.iscomplexobj(A) else (xp.fft.rfft, xp.fft.irfft)
    a, b = (forward(X.conj(), points, axis=-3) for X in (A, B))
    products = a.conj() @ b.swapaxes(-1, -2) if xp is np else matmul(a.conj(), b.swapaxes(-1, -2))
    return back(products, points, axis=-3)[..., :taps, :, :]


def row_misfit(P: Lanes, factor: Lanes) -> Lanes:
    """`P - H H*`, for polynomials stored as block rows."""
    r, width, count = P.shape
    taps = width // r
    if taps > _MOST_SUMMED_TAPS:
        grid = Grid(scipy.fft.next_fast_len(2 * taps - 1, real=True), not jnp.iscomplexobj(P))
        samples = grid.to_samples(factor.reshape(r, taps, r, count).transpose(0, 2, 3, 1))
        lags = grid.to_lags(lanes.matmul(lanes.adjoint(samples), samples))[..., :taps]
        return P - lags.transpose(0, 3, 1, 2).reshape(P.shape)

    def subtract_term(_: int, state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        rest, shifted = state
        term = lanes.matmul(lanes.adjoint(shifted[:, :r]), shifted)
        return rest - term, lanes.drop_first_block(shifted)

    return loops.fori_loop(0, taps, subtract_term, (P, factor))[0]


@standard_promotion
def residual(P: ArrayLike, H: ArrayLike) -> Array:
    """`max |P - H H*| / max |P|` over the coefficients, per problem.

    Args:
        P: `P_0 ... P_n`, of shape (..., n + 1, r, r), or (n + 1,) if scalar.
        H: A factor of shape (..., taps, r, r), or (taps,) if scalar.

    Returns:
        Shape (...).

    Example:
        >>> float(jmsf.residual([5, 2], [2, 1]))
        0.0
    """
    product, _ = as_polynomial(P, "P")
    factor, _ = as_polynomial(H, "H")
    if product.shape[-3:] != factor.shape[-3:]:
        raise ValueError(f"P has shape {product.shape} but H has shape {factor.shape}.")
    scale = largest(product)
    return largest(product - correlate(factor, factor)) / jnp.where(scale == 0, 1, scale)


def largest(polynomial: Array) -> Array:
    """The largest coefficient in absolute value, per problem."""
    return jnp.abs(polynomial).max(axis=(-3, -2, -1))
