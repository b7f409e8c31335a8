"""The one way in for users' arrays, and the namespace that computes with each kind."""

import math
import numbers
import operator
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.advice import warn
from jmsf.execution import on_numpy, on_xla
from jmsf.limits import MAX_ENTRIES, check_size

# A NumPy or a JAX array. Inside the package, `Array` in an annotation stands for either too.
AnyArray: TypeAlias = Any

Result = TypeVar("Result")

_DLPACK_CPU = 1
_SINGLE = np.dtype(np.float32), np.dtype(np.complex64)
_DOUBLE = np.dtype(np.float64), np.dtype(np.complex128)


class NeedsValuesError(ValueError):
    """A function that cannot be traced was. The message starts with its name."""


def namespace(*arrays: Any) -> Any:
    """`on_xla` if any of these is a JAX array or is being traced, and `on_numpy` otherwise."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, Array):
            return on_xla
    return on_numpy


def matmul(A: AnyArray, B: AnyArray) -> AnyArray:
    return namespace(A, B).matmul(A, B)


def einsum(subscripts: str, *operands: AnyArray) -> AnyArray:
    return namespace(*operands).einsum(subscripts, *operands)


def as_array(data: Any, name: str) -> AnyArray:
    """`data` as a floating or complex array of at least single precision.

    It is NumPy's, and cannot be written to, unless `data` is traced or not on one CPU.
    """
    _refuse_autograd(data, name)
    if _is_on_accelerator(data):
        data = _from_dlpack(data, name)
    if _holds_tracer(data) or isinstance(data := _from_cpu(data), Array):
        array = jnp.asarray(data)
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            return array.astype(float)
        return array.astype(jnp.float32) if array.dtype.itemsize < 4 else array
    return read_only(data if _is_ready(data) else _in_usable_precision(as_numpy(data, name), name))


def as_operand(data: Any, name: str) -> AnyArray:
    """`as_array` for a compiled function, which takes an array of a usable dtype as it is."""
    usable = _is_ready(data) or (isinstance(data, Array) and _is_usable(data.dtype))
    return data if usable else as_array(data, name)


def precision_of(data: Any, array: AnyArray) -> np.dtype:
    """The dtype to which `data` has been rounded, where `array` is what `as_array` made of it."""
    dtype = getattr(data, "dtype", None)
    if dtype is None or dtype is array.dtype:
        return array.dtype
    name = str(dtype).rpartition(".")[2]  # other libraries put their own name in front
    return jnp.dtype(name) if name.startswith(("float16", "bfloat16", "float8")) else array.dtype


def read_only(array: AnyArray) -> np.ndarray:
    """A view that protects the caller's data, and tells a front that the memory is not ours."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def as_parameter(value: Any, like: AnyArray) -> AnyArray:
    """Real numbers that go with an array, such as angles, rounded unannounced to its precision."""
    xp = namespace(*jax.tree.leaves(value := from_cpu(value)))
    return xp.asarray(value, np.finfo(like.dtype).dtype)


def in_default_precision(table: Any) -> AnyArray:
    """Real constants of ours. Unlike users' data, they may be rounded unannounced."""
    return namespace(table).asarray(table, np.float64 if x64_enabled() else np.float32)


def from_cpu(tree: Result) -> Result:
    """With NumPy's view of each JAX array that is on one CPU. Using a view compiles nothing."""
    return jax.tree.map(_from_cpu, tree)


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
    value = operator.index(value) if is_traced(value) else value  # for JAX's error about tracing
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def check_finite(array: Any, name: str) -> None:
    """Refuse NaN and inf, if the values are known."""
    if is_known_to_fail(array):
        first = tuple(int(i) for i in np.argwhere(~np.isfinite(known_values(array)))[0])
        raise ValueError(f"{name} contains NaN or inf, first at index {first}.")


def is_known_to_fail(array: Any) -> bool:
    """Whether the values are known, and one of them is NaN or inf."""
    if is_traced(array := known_values(array)):
        return False
    if isinstance(array := _from_cpu(array), Array):  # which may be large, or spread over processes
        with jax.ensure_compile_time_eval():
            return not jnp.isfinite(array).all()
    return not np.isfinite(array).all()


def known_values(array: Any) -> Any:
    """Under `grad` alone a traced array still has values. Under `jit` or `vmap` it stays traced."""
    return jax.lax.stop_gradient(array) if is_traced(array) else array


def known_size(size: Any) -> int:
    """A size to plan by. In an export it may be a symbol, and the plan is then for a large one."""
    return size if isinstance(size, int) else MAX_ENTRIES


def is_traced(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer)


def is_on_one_device(array: Any) -> bool:
    """Whether an array is concrete, and on no mesh. NumPy's always are."""
    if type(array) is np.ndarray or not isinstance(array, Array):
        return True
    if is_traced(array) or (sharding := array.sharding).num_devices > 1:
        return False
    return not (hasattr(sharding, "mesh") and sharding.mesh.axis_names)


def is_on_cpu(array: Any) -> bool:
    """Whether a concrete array is on a CPU, or in the case of NumPy's would be put on one."""
    if isinstance(array, Array):
        return next(iter(array.devices())).platform == "cpu"
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def x64_enabled() -> bool:
    return jax.enable_x64.value


def adjoint(matrices: Any) -> Any:
    """The conjugate transpose over the last two axes, for NumPy and JAX alike."""
    return matrices.conj().swapaxes(-1, -2)


def _from_cpu(array: Any) -> Any:
    is_local = isinstance(array, Array) and is_on_one_device(array) and is_on_cpu(array)
    return np.asarray(array) if is_local else array


def _is_usable(dtype: np.dtype) -> bool:
    return dtype in _SINGLE or (dtype in _DOUBLE and x64_enabled())


def _is_ready(data: Any) -> bool:
    return type(data) is np.ndarray and data.size <= MAX_ENTRIES and _is_usable(data.dtype)


def _in_usable_precision(array: np.ndarray, name: str) -> np.ndarray:
    if _is_usable(array.dtype):
        return array
    if array.dtype.kind in "biu":
        return in_default_precision(array)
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
