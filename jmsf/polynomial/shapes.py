"""Check and normalize the shape of a user's polynomial."""

from typing import Any

import numpy as np
from jax import Array

from jmsf.core.arguments import as_array, as_numpy, check_finite
from jmsf.core.limits import MAX_TAPS, MAX_WIDTH, check_size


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


def check_degree(shape: tuple[int, ...]) -> None:
    """Refuse a polynomial that no solver could finish."""
    check_size("the number of coefficients", shape[-3], MAX_TAPS)
    check_size("the number of channels", shape[-1], MAX_WIDTH)
