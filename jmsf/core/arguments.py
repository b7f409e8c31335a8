"""The one way in for users' arrays and counts."""

import math
import numbers
import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.core.arrays import (
    AnyArray,
    ForeignArray,
    Values,
    as_values,
    is_known_to_fail,
    is_traced,
    known_values,
    numpy_view,
    read_only,
    x64_enabled,
)
from jmsf.core.limits import MAX_ENTRIES, check_size
from jmsf.core.messages import warn

_DLPACK_HOSTS = 1, 3, 11  # ordinary memory, and the pinned memory of CUDA and of ROCm
_SINGLE = np.dtype(np.float32), np.dtype(np.complex64)
_DOUBLE = np.dtype(np.float64), np.dtype(np.complex128)


def as_array(data: Any, name: str) -> Values:
    """`data` as a floating or complex array of at least single precision.

    It is NumPy's, and cannot be written to, unless `data` is traced or not at hand.
    """
    if isinstance(data, ForeignArray):
        return as_values(data)
    _refuse_autograd(data, name)
    if _is_on_accelerator(data):
        data = _from_accelerator(data, name)
    if _is_pinned(data):
        data = np.asarray(data)
    if _holds_tracer(data) or isinstance(data := numpy_view(data), Array):
        if isinstance(data, Array) and data.dtype in _DOUBLE and not is_traced(data):
            data = _in_usable_precision(data, name)
        array = data if isinstance(data, Array) else jnp.asarray(data)
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            return array.astype(float)
        return array.astype(jnp.float32) if array.dtype.itemsize < 4 else array
    ready = data if _is_ready(data) else _in_usable_precision(as_numpy(data, name), name)
    return as_values(read_only(ready))


def as_operand(data: Any, name: str) -> Values:
    """`as_array` for a compiled function, which takes an array of a usable dtype as it is."""
    if _is_ready(data):
        return data
    usable = isinstance(data, Array) and _is_usable(data.dtype) and not _is_pinned(data)
    return data if usable else as_array(data, name)


def precision_of(data: Any, array: AnyArray) -> np.dtype:
    """The dtype to which `data` has been rounded, where `array` is what `as_array` made of it."""
    dtype = getattr(data, "dtype", None)
    if dtype is None or dtype is array.dtype:
        return array.dtype
    name = str(dtype).rpartition(".")[2]  # other libraries put their own name in front
    return jnp.dtype(name) if name.startswith(("float16", "bfloat16", "float8")) else array.dtype


def as_numpy(data: Any, name: str) -> np.ndarray:
    """`data` as a numeric NumPy array, which may share its memory and must not be written to."""
    if isinstance(shape := getattr(data, "shape", None), tuple):
        check_size(f"the number of entries of {name}", math.prod(shape))
    _refuse_autograd(data, name)
    if is_traced(data):
        raise jax.errors.TracerArrayConversionError(data)
    if np.ma.is_masked(data):
        raise ValueError(f"{name} has masked entries. Fill them in first.")
    try:
        array = _on_host(_from_accelerator(data, name) if _is_on_accelerator(data) else data)
    except (TypeError, ValueError, RuntimeError, BufferError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "biufc" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} must hold numbers, not values of type {array.dtype}.")
    if array.dtype in (np.longdouble, np.clongdouble):
        return array.astype(complex if array.dtype.kind == "c" else float)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def as_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    """`value` as a Python integer of at least `least`."""
    if is_traced(value) or (getattr(value, "ndim", None) == 0 and "int" in str(value.dtype)):
        value = operator.index(value)  # which for a tracer raises JAX's own error
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if most is not None:
        check_size(name, int(value), most)
    return int(value)


def as_flag(value: Any, name: str) -> bool:
    """`value` as a bool. Text is refused, since even LAPACK's "N" for no would count as true."""
    if isinstance(value, str):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def common_batch(batches: Mapping[str, tuple[int, ...]], entries: int) -> tuple[int, ...]:
    """The shape to which these batches broadcast, for problems of so many `entries` each."""
    try:
        batch = jnp.broadcast_shapes(*batches.values())
    except (TypeError, ValueError):
        listed = ", and ".join(f"that of {name}, {shape}" for name, shape in batches.items())
        raise ValueError(f"The batches do not broadcast: {listed}.") from None
    check_size("the number of entries of the whole batch", math.prod(batch) * entries)
    return batch


def check_finite(array: Any, name: str) -> None:
    """Refuse NaN and inf, if the values are known."""
    if is_known_to_fail(array):
        first = tuple(int(i) for i in np.argwhere(~np.isfinite(known_values(array)))[0])
        raise ValueError(f"{name} contains NaN or inf, first at index {first}.")


def _is_usable(dtype: np.dtype) -> bool:
    return dtype in _SINGLE or (dtype in _DOUBLE and x64_enabled())


def _is_ready(data: Any) -> bool:
    return type(data) is np.ndarray and data.size <= MAX_ENTRIES and _is_usable(data.dtype)


def _in_usable_precision(array: AnyArray, name: str) -> AnyArray:
    if _is_usable(array.dtype):
        return array
    if array.dtype.kind in "biu":
        return np.asarray(array, np.float64 if x64_enabled() else np.float32)
    if array.dtype in _DOUBLE:
        warn(
            f"{name} is in double precision but JAX's x64 mode is off, so it is rounded to "
            "single. To keep its digits, import jmsf.numpy in place of jmsf, or call "
            "jax.config.update('jax_enable_x64', True)"
        )
    return array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)


def _refuse_autograd(data: Any, name: str) -> None:
    if getattr(data, "requires_grad", False) is True:
        raise ValueError(
            f"{name} is a tensor that requires a gradient. Import jmsf.torch and call the same "
            "function there, or pass tensor.detach()."
        )


def _holds_tracer(data: Any) -> bool:
    return isinstance(data, list | tuple) and any(map(is_traced, jax.tree.leaves(data)))


def _is_on_accelerator(data: Any) -> bool:
    """Whether this is another library's array, such as torch's or CuPy's, on a GPU."""
    foreign = hasattr(data, "__dlpack_device__") and not isinstance(data, Array | np.ndarray)
    return foreign and data.__dlpack_device__()[0] not in _DLPACK_HOSTS


def _is_pinned(data: Any) -> bool:
    """Whether JAX keeps an array in the host's memory, which a device's program cannot read."""
    is_concrete = isinstance(data, Array) and not is_traced(data)
    return is_concrete and data.sharding.memory_kind == "pinned_host"


def _from_accelerator(data: Any, name: str) -> Any:
    """A JAX array from a fresh copy, since XLA takes no view with gaps or at an odd address."""
    try:
        if _is_tensor(data):
            compact = data.resolve_conj().resolve_neg().contiguous().clone()
        else:
            compact = data.copy() if hasattr(data, "copy") else data
        with jax.enable_x64(True):  # so that any rounding is done by us, with a warning
            return jnp.from_dlpack(compact)
    except (TypeError, ValueError, RuntimeError, BufferError) as error:
        try:
            return _on_host(data) if _is_tensor(data) else np.from_dlpack(data, device="cpu")
        except (TypeError, ValueError, RuntimeError, BufferError):
            cause = f"{name} is on a device from which JAX cannot take it: {error}"
            raise ValueError(cause) from error


def _is_tensor(data: Any) -> bool:
    """Whether this is PyTorch's tensor, found without importing PyTorch."""
    return hasattr(data, "resolve_conj")


def _on_host(data: Any) -> np.ndarray:
    if _is_tensor(data):  # which may be lazily conjugated, or have a dtype that NumPy lacks
        is_narrow = data.is_floating_point() and data.itemsize < 4
        return (data.float() if is_narrow else data).numpy(force=True)
    if not hasattr(data, "__dlpack__") or hasattr(data, "__array__"):
        try:
            return np.asarray(data)
        except TypeError:
            if not hasattr(data, "__dlpack__"):
                raise
    return np.from_dlpack(data)
