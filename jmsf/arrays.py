"""The one way in for users' arrays, and products at full precision."""

import functools
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.limits import MAX_ENTRIES, check_size

# A NumPy or a JAX array, for the algebra that serves both the host and the device.
AnyArray: TypeAlias = Any

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_DLPACK_CPU = 1
_SINGLE = np.dtype(np.float32), np.dtype(np.complex64)
_DOUBLE = np.dtype(np.float64), np.dtype(np.complex128)

# GPUs would otherwise round float32 products to TF32.
matmul = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")


def standard_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep a caller's strict rank and dtype promotion out of our code."""

    @functools.wraps(function)
    def promoting(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if (
            jax.numpy_rank_promotion.value == "allow"
            and jax.numpy_dtype_promotion.value == "standard"
        ):
            return function(*arguments, **keywords)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **keywords)

    return promoting


def as_array(data: Any, name: str) -> Array:
    """`data` as a floating or complex JAX array of at least single precision."""
    if _is_on_accelerator(data):
        data = _from_dlpack(data, name)
    if not _holds_tracer(data) and not isinstance(data, Array):
        data = as_numpy(data, name)
        if data.dtype in (np.float64, np.complex128) and not x64_enabled():
            warnings.warn(
                f"{name} is in double precision but JAX's x64 mode is off, so it is rounded to "
                "single. To keep its digits: jax.config.update('jax_enable_x64', True)",
                stacklevel=3,
            )
        if data.dtype.kind in "biu":
            data = data.astype(np.float64)
        data = jax.device_put(data)
    array = jnp.asarray(data)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(float)
    return array.astype(jnp.float32) if array.dtype.itemsize < 4 else array


def as_operand(data: Any, name: str) -> Any:
    """`as_array`, except that an array which a compiled function takes as it is stays untouched."""
    plain = type(data) is np.ndarray and data.size <= MAX_ENTRIES
    if plain or isinstance(data, Array):
        dtype = data.dtype
        if dtype in _SINGLE or (dtype in _DOUBLE and x64_enabled()):
            return data
    return as_array(data, name)


def as_numpy(data: Any, name: str) -> np.ndarray:
    """`data` as a numeric NumPy array, which may share its memory and must not be written to."""
    if isinstance(shape := getattr(data, "shape", None), tuple):
        check_size(f"the number of entries of {name}", math.prod(shape))
    if np.ma.is_masked(data):
        raise ValueError(f"{name} has masked entries. Fill them in first.")
    try:
        array = _on_host(_from_dlpack(data, name) if _is_on_accelerator(data) else data)
    except (TypeError, ValueError, RuntimeError, BufferError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "biufc" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} must hold numbers, not values of type {array.dtype}.")
    if array.dtype in (np.longdouble, np.clongdouble):
        return array.astype(complex if array.dtype.kind == "c" else float)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """`value` as a Python integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def check_finite(array: Any, name: str) -> None:
    """Refuse NaN and inf. A traced array has no values to check."""
    if is_traced(array):
        return
    if isinstance(array, Array):  # which may be large, or spread over processes
        with jax.ensure_compile_time_eval():
            if jnp.isfinite(array).all():
                return
    finite = np.isfinite(array)
    if not finite.all():
        first = tuple(int(i) for i in np.argwhere(~finite)[0])
        raise ValueError(f"{name} contains NaN or inf, first at index {first}.")


def is_traced(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer)


def x64_enabled() -> bool:
    return jax.enable_x64.value


def adjoint(matrices: Any) -> Any:
    """The conjugate transpose over the last two axes, for NumPy and JAX alike."""
    return matrices.conj().swapaxes(-1, -2)


def _holds_tracer(data: Any) -> bool:
    return isinstance(data, list | tuple) and any(map(is_traced, jax.tree.leaves(data)))


def _is_on_accelerator(data: Any) -> bool:
    """Whether this is another library's array, such as torch's or CuPy's, on a GPU."""
    foreign = hasattr(data, "__dlpack_device__") and not isinstance(data, Array | np.ndarray)
    return foreign and data.__dlpack_device__()[0] != _DLPACK_CPU


def _from_dlpack(data: Any, name: str) -> Array:
    try:
        return jnp.from_dlpack(data)
    except (TypeError, ValueError, RuntimeError, BufferError) as error:
        raise ValueError(f"{name} is on a device from which JAX cannot take it: {error}") from error


def _on_host(data: Any) -> np.ndarray:
    if not hasattr(data, "__dlpack__") or hasattr(data, "__array__"):
        try:
            return np.asarray(data)
        except TypeError:
            if not hasattr(data, "__dlpack__"):
                raise
    return np.from_dlpack(data)
