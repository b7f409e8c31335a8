"""Call a function of JAX arrays on tensors, with `jax.vjp` as its part in autograd.

Arrays cross over by DLPack, and are copied, since either side may hold on to what the other edits.
"""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.core.arrays import NeedsValuesError, is_traced
from jmsf.frontends.wrappers import publish_for
from jmsf.runtime.fronts import FRONTS_BY_TYPE, returning_jax

try:
    import torch
except ImportError as error:
    raise ImportError("jmsf.torch needs PyTorch: pip install 'jmsf[torch]'") from error

OfArrays = Callable[..., list[Array]]
_SLOT = object()  # where an array was, among a result's leaves


def publish_for_torch(module: str, classes: Collection[str] = ()) -> None:
    publish_for(returning_torch, module, classes)


def returning_torch(function: Callable[..., Any]) -> Callable[..., Any]:
    """The results have the device of the first tensor, and its precision if that is half."""
    in_jax = returning_jax(function)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        if any(map(is_traced, leaves)):  # as when an optimizer calls a loss
            return in_jax(*arguments, **keywords)
        tensors = [_as_floating(leaf) for leaf in leaves if torch.is_tensor(leaf)]
        shape: list[Any] = []  # the leaves and the structure of the result

        def of_arrays(*arrays: Array) -> list[Array]:
            given, named = jax.tree.unflatten(structure, _filled(leaves, torch.is_tensor, arrays))
            found, layout = jax.tree.flatten(in_jax(*given, **named))
            shape[:] = [_SLOT if _is_array(leaf) else leaf for leaf in found], layout
            return list(filter(_is_array, found))

        tensors = [tensor.to(tensors[0].device) for tensor in tensors]
        results = _through(of_arrays, tensors)
        if tensors and (half := tensors[0].dtype) in (torch.float16, torch.bfloat16):
            results = [x.to(half) if x.is_floating_point() else x for x in results]
        return jax.tree.unflatten(shape[1], _filled(shape[0], lambda leaf: leaf is _SLOT, results))

    return torch.compiler.disable(call)


FRONTS_BY_TYPE[torch.Tensor] = returning_torch


def _through(function: OfArrays, tensors: Sequence[Any]) -> list[Any]:
    def detached() -> list[Any]:
        with jax.enable_x64(True):
            return [*map(_to_torch, function(*map(_to_jax, tensors)))]

    if not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)):
        return detached()
    try:
        return list(_Differentiated.apply(function, *tensors))
    except NeedsValuesError as error:
        if not (results := detached()):  # a report in plain Python values, which needs no gradient
            return results
        name = str(error).split()[0]
        raise ValueError(f"{name} has no derivative. Call it under torch.no_grad().") from error


class _Differentiated(torch.autograd.Function):
    @staticmethod
    @jax.enable_x64(True)
    def forward(context: Any, function: OfArrays, *tensors: Any) -> tuple[Any, ...]:
        context.function, context.wanted = function, context.needs_input_grad[1:]
        arrays, context.pull_back = _linearized(function, context.wanted, *map(_to_jax, tensors))
        context.save_for_backward(*tensors)
        context.inexact = [*map(_is_inexact, arrays)]
        return tuple(map(_to_torch, arrays))

    @staticmethod
    @jax.enable_x64(True)
    def backward(context: Any, *gradients: Any) -> tuple[Any, ...]:
        function, wanted = context.function, context.wanted
        gradients = tuple(x for x, kept in zip(gradients, context.inexact, strict=True) if kept)

        def slopes(*arrays: Array) -> list[Array]:
            return _linearized(function, wanted, *arrays[: len(wanted)])[1](*arrays[len(wanted) :])

        if torch.is_grad_enabled():  # a second derivative is to follow, so this needs its own rule
            found = iter(_through(slopes, [*context.saved_tensors, *gradients]))
        else:
            found = map(_to_torch, context.pull_back(*map(_to_jax, gradients)))
        return None, *(next(found) if needed else None for needed in wanted)


def _linearized(
    function: OfArrays, wanted: Sequence[bool], *arrays: Array
) -> tuple[list[Array], OfArrays]:
    """The results, and the map from the gradients of the inexact ones to the `wanted` arrays'."""

    def of_wanted(*variables: Array) -> tuple[list[Array], list[Array]]:
        given = iter(variables)
        pairs = zip(arrays, wanted, strict=True)
        results = function(*(next(given) if needed else array for array, needed in pairs))
        return list(filter(_is_inexact, results)), results

    variables = [array for array, needed in zip(arrays, wanted, strict=True) if needed]
    _, transposed, results = jax.vjp(of_wanted, *variables, has_aux=True)

    def pull_back(*gradients: Array) -> list[Array]:
        # PyTorch's complex gradients are the conjugates of JAX's.
        return [*map(_conjugate, transposed([*map(_conjugate, gradients)]))]

    return results, pull_back


def _filled(leaves: list[Any], is_slot: Callable[[Any], bool], values: Sequence[Any]) -> list[Any]:
    given = iter(values)
    return [next(given) if is_slot(leaf) else leaf for leaf in leaves]


def _as_floating(tensor: Any) -> Any:
    if tensor.is_complex():
        return tensor.to(torch.promote_types(tensor.dtype, torch.complex64))
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def _to_jax(tensor: Any) -> Array:
    own = tensor.detach().clone(memory_format=torch.contiguous_format)
    return jnp.from_dlpack(own.resolve_conj().resolve_neg())


def _to_torch(array: Any) -> Any:
    return torch.from_dlpack(array).clone()


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, Array)


def _is_inexact(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _conjugate(array: Array) -> Array:
    return array.conj() if np.iscomplexobj(array) else array
