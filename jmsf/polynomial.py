"""Matrix polynomials, stored as arrays of shape (..., taps, r, r).

A factor is `H(z) = sum_k C_k z^-k`. A product filter holds `P_0 ... P_n`, the coefficients of
`z^0 ... z^n`; those of the negative powers are their adjoints. A 1-D array is a scalar polynomial.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax
from jax.typing import ArrayLike

from jmsf.arrays import adjoint, as_array, as_numpy, check_finite, einsum, is_traced
from jmsf.limits import MAX_TAPS, MAX_WIDTH, check_size


def as_polynomial(data: Any, name: str) -> tuple[Array, bool]:
    """`data` with shape (..., taps, r, r), and whether it came as a 1-D scalar polynomial."""
    array = as_array(data, name)
    return with_blocks(array, name), array.ndim == 1


def as_host_polynomial(data: Any, name: str) -> np.ndarray:
    """One finite polynomial as a double-precision NumPy array of shape (taps, r, r)."""
    array = with_blocks(as_numpy(data, name), name)
    if array.ndim != 3:
        raise ValueError(f"{name} must be one polynomial, not a batch of shape {array.shape}.")
    check_finite(array, name)
    return array.astype(complex if array.dtype.kind == "c" else float)


def with_blocks(array: Any, name: str) -> Any:
    """Check the shape of a polynomial, and give a scalar one its 1 x 1 blocks."""
    shape = array.shape
    if array.ndim == 1:
        array = array[:, None, None]
    if array.ndim < 3 or array.shape[-1] != array.shape[-2] or 0 in array.shape[-3:]:
        raise ValueError(
            f"{name} has shape {shape}, but needs shape (..., length, r, r) with square blocks "
            f"last, or (length,) if it is scalar.{_shape_hint(shape, name)}"
        )
    return array


def _shape_hint(shape: tuple[int, ...], name: str) -> str:
    if len(shape) == 2:
        return f" Use {name}[None] for one matrix and {name}[..., None, None] for scalar rows."
    if len(shape) == 3 and shape[0] == shape[1] != shape[2]:
        return f" With the lag or frequency last, as in MATLAB, use np.moveaxis({name}, -1, 0)."
    return ""


def restore_form(polynomial: Any, scalar: bool) -> Any:
    """Drop the 1 x 1 blocks again where the input had none."""
    return polynomial[..., 0, 0] if scalar else polynomial


def check_degree(polynomial: Array) -> None:
    """Refuse a polynomial that no solver could finish."""
    check_size("the number of coefficients", polynomial.shape[-3], MAX_TAPS)
    check_size("the number of channels", polynomial.shape[-1], MAX_WIDTH)


def product_filter(H: ArrayLike) -> Array:
    """The product filter `P = H H*`, with `P_k = sum_j C_j C_{j+k}^H`, in the shape of `H`."""
    factor, scalar = as_polynomial(H, "H")
    check_degree(factor)
    return restore_form(correlate(factor, factor), scalar)


@jax.jit
def correlate(A: Array, B: Array) -> Array:
    """`sum_j A_j B_{j+k}^H` for each lag `k >= 0`."""
    taps = A.shape[-3]
    padded = jnp.concatenate([B, jnp.zeros_like(B)], axis=-3).conj()

    def at_lag(lag: Array) -> Array:
        return einsum("...jab,...jcb->...ac", A, lax.dynamic_slice_in_dim(padded, lag, taps, -3))

    return jnp.moveaxis(lax.map(jax.checkpoint(at_lag), jnp.arange(taps)), 0, -3)


def residual(P: ArrayLike, H: ArrayLike) -> Array:
    """`max |P - H H*| / max |P|` over the coefficients, per problem."""
    product, _ = as_polynomial(P, "P")
    factor, _ = as_polynomial(H, "H")
    if product.shape[-3:] != factor.shape[-3:]:
        raise ValueError(f"P has shape {product.shape} but H has shape {factor.shape}.")
    scale = largest(product)
    return largest(product - correlate(factor, factor)) / jnp.where(scale == 0, 1, scale)


def largest(polynomial: Array) -> Array:
    """The largest coefficient in absolute value, per problem."""
    return jnp.abs(polynomial).max(axis=(-3, -2, -1))


def evaluate(H: ArrayLike, omega: ArrayLike) -> Array:
    """A factor at `z = exp(i omega)`, with shape (..., *omega.shape, r, r)."""
    factor, scalar = as_polynomial(H, "H")
    angles = jnp.asarray(omega, factor.real.dtype)
    powers = jnp.exp(-1j * angles.reshape(-1, 1) * jnp.arange(factor.shape[-3]))
    values = einsum("wk,...kab->...wab", powers, factor)
    return restore_form(
        values.reshape(factor.shape[:-3] + angles.shape + factor.shape[-2:]), scalar
    )


def evaluate_product(P: ArrayLike, omega: ArrayLike) -> Array:
    """A product filter at `z = exp(i omega)`: Hermitian matrices, (..., *omega.shape, r, r)."""
    product, scalar = as_polynomial(P, "P")
    causal = evaluate(adjoint(product.at[..., 0, :, :].multiply(0.5)), omega)
    return restore_form(causal + adjoint(causal), scalar)


def is_half_band(P: ArrayLike, *, tolerance: float | None = None) -> Array:
    """Whether `P(z) + P(-z) = 2 I`, per problem. The default tolerance is `eps^(2/3)`."""
    product, _ = as_polynomial(P, "P")
    if tolerance is None:
        tolerance = float(jnp.finfo(product.dtype).eps) ** (2 / 3)
    identity = jnp.eye(product.shape[-1], dtype=product.dtype)
    return largest(product[..., ::2, :, :].at[..., 0, :, :].add(-identity)) <= tolerance


def from_autocovariance(R: ArrayLike) -> Array:
    """The product filter of the autocovariances `R_k = E[x_{t+k} x_t^H]`, `k = 0 ... n`."""
    lags, scalar = as_polynomial(R, "R")
    return restore_form(adjoint(lags), scalar)


def from_two_sided(coefficients: ArrayLike) -> Array:
    """`P_0 ... P_n` from `P_-n ... P_n`, the coefficients of `z^-n ... z^n`."""
    both, scalar = as_polynomial(coefficients, "coefficients")
    taps = both.shape[-3]
    if taps % 2 == 0:
        raise ValueError(f"Two-sided coefficients come in an odd number, but there are {taps}.")
    check_finite(both, "coefficients")
    if not is_traced(both) and not is_two_sided(np.asarray(both)):
        raise ValueError("These are not two-sided coefficients: P_-k is not the adjoint of P_k.")
    return restore_form(both[..., taps // 2 :, :, :], scalar)


def is_two_sided(coefficients: np.ndarray) -> bool:
    """Whether coefficients of shape (..., taps, r, r) mirror each other about the middle one."""
    taps = coefficients.shape[-3]
    if taps % 2 == 0 or not np.isfinite(coefficients).all():
        return False
    size = np.sqrt(np.abs(np.diagonal(coefficients[..., [taps // 2], :, :], 0, -2, -1)))
    mismatch = np.abs(coefficients - adjoint(coefficients[..., ::-1, :, :]))
    tolerance = np.sqrt(np.finfo(size.dtype).eps)
    return bool((mismatch <= tolerance * size[..., :, None] * size[..., None, :]).all())


def determinant_zeros(H: ArrayLike) -> np.ndarray:
    """The finite zeros of `det(z^n H(z))`, those at the origin included, by rising modulus.

    Rounding scatters a zero of multiplicity m by about `eps^(1/m)`. For those on the unit circle,
    `jmsf.circle_zeros` is exact. Runs on the host, for one polynomial.
    """
    factor = as_host_polynomial(H, "H")
    taps, r, _ = factor.shape
    width = (taps - 1) * r
    check_size("degree x channels", width, MAX_WIDTH)
    if width == 0:
        return np.zeros(0, complex)
    row_size = np.abs(factor).max(axis=(0, 2), keepdims=True)
    factor = factor / np.where(row_size == 0, 1, row_size)
    companion, leading = np.eye(width, k=-r, dtype=factor.dtype), np.eye(width, dtype=factor.dtype)
    companion[:r], leading[:r, :r] = -np.hstack(list(factor[1:])), factor[0]
    zeros = scipy.linalg.eigvals(companion, leading)
    zeros = zeros[np.isfinite(zeros)]
    return zeros[np.argsort(np.abs(zeros), kind="stable")]
