"""A PyTorch tensor with the methods of a NumPy array, so that one source serves both."""

import contextvars
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from jmsf.core.arrays import ForeignArray

_NAMES = "bool", "int8", "int32", "int64", "float32", "float64", "complex64", "complex128"
_IN_NUMPY = {getattr(torch, name): np.dtype(name) for name in _NAMES}
_IN_TORCH = {dtype: own for own, dtype in _IN_NUMPY.items()}
_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}
_WITH_DOUBLE = "cpu", "cuda", "meta"  # Apple's GPUs, for one, have no double precision

# Whether the caller is under autocast. It is turned off for our own operations, but a compiler
# traces their backward pass later, when it is on again.
under_autocast = contextvars.ContextVar("under_autocast", default=False)


def dtype_on(device: torch.device, dtype: Any) -> torch.dtype:
    """PyTorch's name for a dtype, in as much of its precision as a device has."""
    own = dtype if isinstance(dtype, torch.dtype) else _IN_TORCH[np.dtype(dtype)]
    return own if device.type in _WITH_DOUBLE else _SINGLE.get(own, own)


def is_recorded(tensor: torch.Tensor) -> bool:
    """Whether a tracer is recording, and would take what is read from a tensor for a constant."""
    fake = isinstance(tensor, torch._subclasses.FakeTensor)
    return fake or torch.jit.is_tracing() or get_proxy_mode() is not None


def is_transformed() -> bool:
    """Whether this runs inside one of `torch.func`'s transformations."""
    return torch._C._are_functorch_transforms_active()


def is_readable(tensor: torch.Tensor) -> bool:
    """Whether its values are at hand, with no wait for a device."""
    plain = type(tensor) in (torch.Tensor, torch.nn.Parameter) and tensor.device.type == "cpu"
    return plain and not (is_transformed() or is_recorded(tensor))


def as_tensors(*operands: Any) -> list[torch.Tensor]:
    """The operands as tensors of one dtype and device. NumPy's take the tensors' precision."""
    tensors = [x for x in operands if isinstance(x, TensorArray)]
    dtype, device = np.result_type(*(x.dtype for x in tensors)), tensors[0].tensor.device
    for constant in (np.asarray(x) for x in operands if not isinstance(x, TensorArray)):
        if not np.can_cast(constant.dtype, dtype, "same_kind"):
            dtype = np.promote_types(dtype, "c8" if dtype.kind == "f" else constant.dtype)
    return [as_tensor(x, device, dtype) for x in operands]


def as_tensor(array: Any, device: torch.device, dtype: Any) -> torch.Tensor:
    own = dtype_on(device, dtype)
    if isinstance(array, TensorArray):
        return array.tensor if array.tensor.dtype == own else array.tensor.to(own)
    values = np.array(array, _IN_NUMPY[own], order="C")
    if device.type == "cuda":  # where a plain upload would wait for all the work that is queued
        return torch.tensor(values, device="cpu").to(device, non_blocking=True)
    return torch.tensor(values, device=device)


def in_full_precision(product: Callable[..., torch.Tensor], *factors: torch.Tensor) -> torch.Tensor:
    """Where PyTorch would round a product's float32 factors, they go in as float64.

    Its settings are the user's, and a product in TF32 or bfloat16 would not reconstruct.
    """
    dtype, device = factors[0].dtype, factors[0].device
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    setting = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    is_exact = (setting or torch.get_float32_matmul_precision()) in ("ieee", "none", "highest")
    if is_exact and not (under_autocast.get() and any(map(is_recorded, factors))):
        return product(*factors)
    wide = dtype_on(device, torch.promote_types(dtype, torch.float64))
    return product(*(factor.to(wide) for factor in factors)).to(dtype)


def _binary(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[..., Any]:
    def method(self: "TensorArray", other: Any) -> "TensorArray":
        other = other.item() if isinstance(other, np.generic) else other
        if isinstance(other, np.ndarray):
            pair = as_tensors(self, other)
        else:
            pair = [self.tensor, other.tensor if isinstance(other, TensorArray) else other]
        return TensorArray(operation(*(pair[::-1] if reflected else pair)))

    return method


def _unary(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *arguments: TensorArray(operation(self.tensor, *arguments))


def _reduction(operation: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: "TensorArray", axis: Any = None) -> "TensorArray":
        axes = tuple(range(self.ndim)) if axis is None else axis
        return TensorArray(operation(self.tensor, axes))

    return method


class TensorArray(ForeignArray):
    """A tensor with those of NumPy's methods that the transforms and the trainable banks use."""

    __array_ufunc__ = None  # so that NumPy leaves `constant * array` to this class

    def __init__(self, tensor: torch.Tensor):
        self.tensor, self.ndim, self.dtype = tensor, tensor.dim(), _IN_NUMPY[tensor.dtype]

    @property
    def shape(self) -> tuple[Any, ...]:
        """In an export or under `torch.compile`, the length of a batch axis may be a symbol."""
        return tuple(map(_plain_size, self.tensor.shape))

    @property
    def size(self) -> Any:
        return math.prod(self.shape)

    def values(self) -> np.ndarray | None:
        return self.tensor.numpy(force=True) if is_readable(self.tensor) else None

    def __len__(self) -> int:
        return int(self.shape[0])

    def __iter__(self) -> Iterator["TensorArray"]:
        return map(TensorArray, self.tensor.unbind())

    def __bool__(self) -> bool:
        raise TypeError("A tensor's values must not choose a branch.")

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("This step is in NumPy, which would lose a tensor's derivatives.")

    def __getitem__(self, index: Any) -> "TensorArray":
        parts, tensor = list(index) if isinstance(index, tuple) else [index], self.tensor
        named = [place for place, part in enumerate(parts) if part is not None]
        for axis, place in enumerate(named):
            if isinstance(part := parts[place], slice) and part == slice(None, None, -1):
                from_the_end = any(earlier is ... for earlier in parts[:place])
                tensor, parts[place] = tensor.flip(axis - len(named) * from_the_end), slice(None)
        return TensorArray(tensor[tuple(parts)])

    def astype(self, dtype: Any) -> "TensorArray":
        return TensorArray(as_tensor(self, self.tensor.device, dtype))

    def reshape(self, *shape: Any) -> "TensorArray":
        return TensorArray(self.tensor.reshape(*shape))

    def take(self, places: Any, axis: int, mode: str = "raise") -> "TensorArray":
        places = as_tensor(places % self.shape[axis], self.tensor.device, np.int64)
        return TensorArray(self.tensor.index_select(axis, places))

    T = mT = property(_unary(lambda tensor: tensor.mT))
    real = property(_unary(torch.real))
    ravel, squeeze = _unary(torch.ravel), _unary(torch.squeeze)
    swapaxes, transpose = _unary(torch.transpose), _unary(lambda x, *axes: x.permute(axes))
    sum, max, min = _reduction(torch.sum), _reduction(torch.amax), _reduction(torch.amin)
    argmin = _reduction(torch.argmin)

    __neg__, __abs__, __invert__ = _unary(operator.neg), _unary(abs), _unary(operator.invert)
    __add__, __radd__ = _binary(operator.add), _binary(operator.add, reflected=True)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, reflected=True)
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, reflected=True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, reflected=True)
    __pow__, __mod__ = _binary(operator.pow), _binary(operator.mod)
    __and__, __or__, __xor__ = map(_binary, (operator.and_, operator.or_, operator.xor))
    __rand__, __rxor__ = __and__, __xor__
    __lt__, __le__, __gt__ = map(_binary, (operator.lt, operator.le, operator.gt))
    __ge__, __eq__, __ne__ = map(_binary, (operator.ge, operator.eq, operator.ne))


def _plain_size(size: Any) -> Any:
    """A size as an integer, unless it is a symbol that nothing has fixed yet."""
    is_free = isinstance(size, torch.SymInt) and size.node.maybe_as_int() is None
    return size if is_free else int(size)
