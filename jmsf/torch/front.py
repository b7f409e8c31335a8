"""Tensors in and out. A function runs in PyTorch's own operations if it can, and else in JAX."""

import contextlib
import functools
import inspect
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import numpy as np

try:
    import torch
except ImportError as error:
    raise ImportError("jmsf.torch needs PyTorch: pip install 'jmsf[torch]'") from error

from jmsf.backends import on_torch  # which gives a `TensorArray` its namespace
from jmsf.backends.tensors import TensorArray, as_tensor, is_readable, is_recorded, under_autocast
from jmsf.banks.filter_bank import FilterBank, Prefilter
from jmsf.core.arguments import as_array
from jmsf.core.arrays import is_traced
from jmsf.frontends.wrappers import publish_for
from jmsf.runtime.compilation import uncompiled
from jmsf.runtime.executors import forced_executor
from jmsf.runtime.fronts import FRONTS_BY_TYPE, returning_jax
from jmsf.torch.bridge import through_jax
from jmsf.torch.compiling import in_one_graph

# The modules whose functions use no more of a namespace than `on_torch` has.
_NATIVE = re.compile(
    r"jmsf\.(transforms\.\w+|denoising\.thresholding|banks\.(catalog|filter_bank)"
    r"|design\.(lattice|lifting|postfactor)|torch\.modules)"
)
_HALF = torch.float16, torch.bfloat16
_SLOT = object()  # where an array was, among a result's leaves


def publish_for_torch(module: str, classes: Collection[str] = ()) -> None:
    publish_for(returning_torch, module, classes, outermost=for_dynamo)


def for_dynamo(function: Callable[..., Any]) -> Callable[..., Any]:
    """`torch.compile` gets a function's operations, or else leaves it out of its graph."""
    return in_one_graph(function) if _is_native(function) else torch.compiler.disable(function)


def returning_torch(function: Callable[..., Any]) -> Callable[..., Any]:
    """The results have the device of the first tensor, and its precision if that is half."""
    in_jax, signature = returning_jax(function), inspect.signature(function)
    native = _is_native(function)
    # A defect is read off a bank that is being trained, and has no derivative to lose.
    is_report = inspect.unwrap(function).__module__ == "jmsf.banks.defects"

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if any(map(is_traced, jax.tree.leaves((arguments, keywords)))):
            return in_jax(*arguments, **keywords)  # as when an optimizer calls a loss
        given = _by_annotation(signature, (arguments, keywords), _as_setting)
        given = jax.tree.map(_as_floating, given)
        if is_report:
            given = jax.tree.map(lambda x: x.detach() if torch.is_tensor(x) else x, given)
        tensors = _tensors_in(given)
        compiles = forced_executor() == "xla" and not any(
            tensor.is_meta or is_recorded(tensor) for tensor in tensors
        )
        with jax.enable_x64(True):
            if native and not compiles:
                result = _natively(function, _by_annotation(signature, given, _as_data), tensors)
            else:
                result = _by_the_bridge(in_jax, given, tensors)
        if tensors and (half := tensors[0].dtype) in _HALF:
            return jax.tree.map(lambda x: x.to(half) if _is_real(x) else x, result)
        return result

    return torch.compiler.disable(call)


FRONTS_BY_TYPE[torch.Tensor] = returning_torch


def _is_native(function: Callable[..., Any]) -> bool:
    return bool(_NATIVE.fullmatch(inspect.unwrap(function).__module__))


def _by_the_bridge(function: Callable[..., Any], given: Any, tensors: list[torch.Tensor]) -> Any:
    leaves, structure = jax.tree.flatten(given)
    slots = [_SLOT if torch.is_tensor(leaf) else leaf for leaf in leaves]
    form: list[Any] = []  # the leaves and the structure of the result

    def of_arrays(*arrays: jax.Array) -> list[jax.Array]:
        arguments, keywords = jax.tree.unflatten(structure, _filled(slots, arrays))
        found, layout = jax.tree.flatten(function(*arguments, **keywords))
        form[:] = [_SLOT if isinstance(leaf, jax.Array) else leaf for leaf in found], layout
        return [leaf for leaf in found if isinstance(leaf, jax.Array)]

    results = through_jax(of_arrays, tensors, function.__name__)
    return jax.tree.unflatten(form[1], _filled(form[0], results))


def _filled(leaves: list[Any], values: Any) -> list[Any]:
    given = iter(values)
    return [next(given) if leaf is _SLOT else leaf for leaf in leaves]


def _natively(function: Callable[..., Any], given: Any, tensors: list[torch.Tensor]) -> Any:
    device = tensors[0].device if tensors else torch.get_default_device()

    def wrapped(leaf: Any) -> Any:
        if isinstance(leaf, FilterBank | Prefilter):
            return jax.tree.map(constant_or_wrapped, leaf)
        if isinstance(leaf, np.ndarray | jax.Array) and leaf.ndim and leaf.dtype.kind in "fc":
            leaf = as_tensor(array := as_array(leaf, "An argument"), device, array.dtype)
        if isinstance(leaf, torch.SymInt | torch.SymFloat):  # as `torch.compile` may pass a number
            return int(leaf) if isinstance(leaf, torch.SymInt) else float(leaf)
        return TensorArray(_prepared(leaf, device)) if torch.is_tensor(leaf) else leaf

    def constant_or_wrapped(leaf: Any) -> Any:
        """The values of a fixed bank are checked, and its coefficients remember them."""
        if not torch.is_tensor(leaf):
            return leaf
        array = TensorArray(_in_fixed_shape(_prepared(leaf, device)))
        return array.values() if _is_constant(leaf) and array.values() is not None else array

    def unwrapped(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            return as_tensor(leaf, device, leaf.dtype)
        if not isinstance(leaf, TensorArray):
            return leaf
        is_given = any(_base(leaf.tensor) is _base(tensor) for tensor in tensors)
        return (leaf.tensor.clone() if is_given else leaf.tensor).contiguous()

    arguments, keywords = jax.tree.map(
        wrapped, given, is_leaf=lambda node: isinstance(node, FilterBank | Prefilter)
    )
    with _without_autocast(device.type):
        return jax.tree.map(unwrapped, uncompiled(function)(*arguments, **keywords))


def _prepared(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    if torch.jit.is_tracing():  # which fixes the sizes, so its program must refuse any others
        tensor = _in_fixed_shape(tensor).view_as(tensor)
    return tensor.to(device, torch.promote_types(tensor.dtype, torch.float32))


def _in_fixed_shape(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.expand([int(size) for size in tensor.shape])


def _is_constant(tensor: torch.Tensor) -> bool:
    if not is_readable(tensor) or (tensor.requires_grad and torch.is_grad_enabled()):
        return False
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is None


def _base(tensor: torch.Tensor) -> torch.Tensor:
    return tensor if tensor._base is None else tensor._base


@contextlib.contextmanager
def _without_autocast(platform: str) -> Iterator[None]:
    """Products in half precision would not reconstruct."""
    is_on = torch.amp.is_autocast_available(platform) and torch.is_autocast_enabled(platform)
    token = under_autocast.set(is_on or under_autocast.get())
    try:
        with torch.autocast(platform, enabled=False) if is_on else contextlib.nullcontext():
            yield
    finally:
        under_autocast.reset(token)


def _by_annotation(
    signature: inspect.Signature, given: tuple[tuple, dict], convert: Callable[..., Any]
) -> tuple[tuple, dict]:
    """The arguments after `convert(value, name, annotation)`. A synonym has no annotation."""
    arguments, keywords = given
    notes = {name: str(parameter.annotation) for name, parameter in signature.parameters.items()}
    leading = [convert(x, name, notes[name]) for x, name in zip(arguments, notes, strict=False)]
    named = {name: convert(x, name, notes.get(name, "Array")) for name, x in keywords.items()}
    return (*leading, *arguments[len(leading) :]), named


def _as_setting(value: Any, _: str, annotation: str) -> Any:
    """Whole numbers that are no data, such as a level or axes, become Python's."""
    if "Array" in annotation or not re.search(r"\b(int|bool|float)\b", annotation):
        return value
    return jax.tree.map(lambda x: x.tolist() if _is_whole(x) else x, value)


def _as_data(value: Any, name: str, annotation: str) -> Any:
    is_listed = "Array" in annotation and isinstance(
        value, list | tuple | range | np.ndarray | jax.Array
    )
    return as_array(value, name) if is_listed and not _tensors_in(value) else value


def _as_floating(leaf: Any) -> Any:
    if _is_whole(leaf):
        return leaf.to(torch.get_default_dtype())
    is_complex = torch.is_tensor(leaf) and leaf.is_complex()
    return leaf.to(torch.promote_types(leaf.dtype, torch.complex64)) if is_complex else leaf


def _tensors_in(tree: Any) -> list[torch.Tensor]:
    return [leaf for leaf in jax.tree.leaves(tree) if torch.is_tensor(leaf)]


def _is_whole(leaf: Any) -> bool:
    return torch.is_tensor(leaf) and not (leaf.is_floating_point() or leaf.is_complex())


def _is_real(leaf: Any) -> bool:
    return torch.is_tensor(leaf) and leaf.is_floating_point()
