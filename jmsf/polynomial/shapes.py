"""How users write a polynomial: its shapes, the other conventions, and the half-band property."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.batched_linalg import Lanes, identity_polynomial
from jmsf.backends.dispatch import adjoint, namespace
from jmsf.core.arguments import as_array, as_numpy, check_finite
from jmsf.core.arrays import is_traced
from jmsf.core.limits import MAX_TAPS, MAX_WIDTH, check_size
from jmsf.runtime.compilation import in_one_program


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
    shape = block_shape(array.shape, name)
    return array.reshape(shape) if array.ndim == 1 else array


def block_shape(shape: tuple[int, ...], name: str) -> tuple[int, ...]:
    """The shape (..., taps, r, r) of a polynomial that was given with this `shape`."""
    blocks = (*shape, 1, 1) if len(shape) == 1 else shape
    if len(blocks) < 3 or blocks[-1] != blocks[-2] or 0 in blocks[-3:]:
        raise ValueError(
            f"{name} has shape {shape}, but needs shape (..., length, r, r) with square blocks "
            f"last, or (length,) if it is scalar.{_shape_hint(shape, name)}"
        )
    return blocks


def _shape_hint(shape: tuple[int, ...], name: str) -> str:
    if len(shape) == 2:
        return f" Use {name}[None] for one matrix and {name}[..., None, None] for scalar rows."
    if len(shape) == 3 and shape[0] == shape[1] != shape[2]:
        return f" With the lag or frequency last, as in MATLAB, use np.moveaxis({name}, -1, 0)."
    return ""


def restore_form(polynomial: Any, scalar: bool) -> Any:
    """Drop the 1 x 1 blocks again where the input had none."""
    return polynomial[..., 0, 0] if scalar else polynomial


def largest(polynomial: Array) -> Array:
    """The largest coefficient in absolute value, per problem."""
    return abs(polynomial).max(axis=(-3, -2, -1))


def check_degree(shape: tuple[int, ...]) -> None:
    """Refuse a polynomial that no solver could finish."""
    check_size("the number of coefficients", shape[-3], MAX_TAPS)
    check_size("the number of channels", shape[-1], MAX_WIDTH)


@in_one_program
def is_half_band(P: ArrayLike, *, tolerance: float | None = None) -> Array:
    """Whether `P(z) + P(-z) = 2 I`, per problem. The default tolerance is `eps^(2/3)`.

    Args:
        P: `P_0 ... P_n`, of shape (..., n + 1, r, r), or (n + 1,) if scalar.
        tolerance: The largest error to accept.

    Returns:
        Booleans of shape (...).

    Example:
        >>> bool(jmsf.is_half_band([1, 9 / 16, 0, -1 / 16]))
        True
    """
    product, _ = as_polynomial(P, "P")
    if tolerance is None:
        tolerance = float(np.finfo(product.dtype).eps) ** (2 / 3)
    xp = namespace(product)
    identity = xp.eye(product.shape[-1], dtype=product.dtype)
    return largest(xp.added(product[..., ::2, :, :], np.s_[..., 0, :, :], -identity)) <= tolerance


def half_band_defect(P: Lanes) -> Array:
    """For blocks of shape (r, r, taps, lanes)."""
    return abs(P[:, :, ::2] - identity_polynomial(P[:, :, ::2])).max(axis=(0, 1, 2))


def from_autocovariance(R: ArrayLike) -> Array:
    """The product filter of the autocovariances `R_k = E[x_{t+k} x_t^H]`, `k = 0 ... n`.

    Args:
        R: Shape (..., n + 1, r, r), or (n + 1,) if scalar.

    Returns:
        `P_k = R_k^H`, in the same shape.

    Example:
        >>> print(jmsf.from_autocovariance([[[2, 0], [0, 2]], [[0, 1], [0, 0]]])[1])
        [[0. 0.]
         [1. 0.]]
    """
    lags, scalar = as_polynomial(R, "R")
    return restore_form(adjoint(lags), scalar)


def from_two_sided(coefficients: ArrayLike) -> Array:
    """`P_0 ... P_n` from `P_-n ... P_n`, the coefficients of `z^-n ... z^n`.

    Args:
        coefficients: Shape (..., 2 n + 1, r, r), or (2 n + 1,) if scalar.

    Returns:
        Shape (..., n + 1, r, r), or (n + 1,) if scalar.

    Example:
        >>> print(jmsf.from_two_sided([2, 5, 2]))
        [5. 2.]
    """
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
