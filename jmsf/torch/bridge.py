"""Call a function of JAX arrays on tensors, as an operation with JAX's derivatives and batching.

Tensors are copied on the way in and out, since either side may hold on to what the other edits.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax import Array

from jmsf.backends.tensors import dtype_on, is_recorded, is_transformed
from jmsf.core.arrays import NeedsValuesError
from jmsf.runtime.adjoints import conjugate

OfArrays = Callable[..., list[Array]]

_ALIGNMENT = 16  # bytes


def through_jax(
    function: OfArrays, tensors: Sequence[torch.Tensor], name: str
) -> list[torch.Tensor]:
    """The results are on the first tensor's device. One that JAX lacks goes through the CPU."""
    if not tensors:
        return [torch.tensor(np.asarray(array)) for array in function()]
    if any(tensor.is_meta or is_recorded(tensor) for tensor in tensors):
        raise RuntimeError(
            f"{name} runs in JAX and needs its tensors' values, so it cannot be traced, exported "
            "or run on the meta device. Call it outside the model, or use torch.compile."
        )
    home = tensors[0].device
    device = home if _is_in_jax(home.type) else torch.device("cpu")
    own = [x.to(device, copy=True, memory_format=torch.contiguous_format) for x in tensors]
    try:
        results = _apply(function, own)
    except NeedsValuesError as error:
        culprit = str(error).split()[0]
        if is_transformed():
            raise ValueError(f"{culprit} has no derivative and no rule for vmap.") from error
        with torch.no_grad():
            if results := _apply(function, own):  # a report in plain Python values needs none
                raise ValueError(
                    f"{culprit} has no derivative. Call it under torch.no_grad()."
                ) from error
    return [x.to(home, dtype_on(home, x.dtype)) for x in results]


@functools.cache
def _is_in_jax(platform: str) -> bool:
    try:
        return platform == "cpu" or (platform == "cuda" and bool(jax.devices("gpu")))
    except RuntimeError:
        return False


@dataclasses.dataclass
class _Call:
    """What `forward` leaves for `setup_context`, beside its results."""

    function: OfArrays
    wanted: Sequence[bool]  # the inputs for whose gradients it is to keep residuals
    residuals: Sequence[torch.Tensor] = ()
    pull_back: Any = None  # the structure of a pytree that has those as its leaves


def _apply(function: OfArrays, tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    # `torch.func` always builds the graph of a gradient, which starts again from the inputs.
    keeps = torch.is_grad_enabled() and not is_transformed()
    call = _Call(function, [keeps and x.requires_grad for x in tensors])
    return list(_InJax.apply(call, *tensors))


class _InJax(torch.autograd.Function):
    @staticmethod
    @jax.enable_x64(True)
    def forward(call: _Call, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        device = tensors[0].device
        # DLPack takes a tensor only from the current CUDA device.
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            arrays = [_to_jax(_aligned(tensor)) for tensor in tensors]
            # JAX's default device may be a GPU, and whatever it put there would not come back.
            with jax.default_device(home := arrays[0].device):
                results = jax.device_put(_run(call, arrays, home), home)
            copies = tuple(_to_torch(array).clone() for array in results)
            if device.type == "cuda":  # JAX may reuse its buffers once `results` is dropped
                torch.cuda.current_stream().synchronize()
        return copies

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        call, *tensors = inputs
        context.function, context.pull_back = call.function, call.pull_back
        context.inexact = [x.is_floating_point() or x.is_complex() for x in output]
        context.mark_non_differentiable(*_chosen(output, [not kept for kept in context.inexact]))
        context.save_for_backward(*tensors, *call.residuals)
        context.save_for_forward(*tensors)

    @staticmethod
    def backward(context: Any, *gradients: torch.Tensor) -> tuple[Any, ...]:
        function, saved = context.function, context.saved_tensors
        wanted = context.needs_input_grad[1:]
        # A second derivative needs the gradient as a function of the inputs, not of residuals.
        anew = torch.is_grad_enabled() or context.pull_back is None
        kept = saved[: len(wanted)] if anew else saved[len(wanted) :]
        count, structure = len(kept), context.pull_back

        def slopes(*arrays: Array) -> list[Array]:
            if anew:
                transposed = _linearized(function, wanted, arrays[:count])[1]
            else:
                transposed = jax.tree.unflatten(structure, arrays[:count])
            # PyTorch's complex gradients are the conjugates of JAX's.
            return [*map(conjugate, transposed([*map(conjugate, arrays[count:])]))]

        given = [x.clone() if anew else x for x in _chosen(gradients, context.inexact)]
        return None, *_spread(_apply(slopes, [*kept, *given]), wanted)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: torch.Tensor) -> tuple[Any, ...]:
        function, count = context.function, len(tangents)

        def changes(*arrays: Array) -> list[Array]:
            def inexact(*primals: Array) -> list[Array]:
                return [*filter(_is_inexact, function(*primals))]

            return jax.jvp(inexact, arrays[:count], arrays[count:])[1]

        found = _apply(changes, [*context.saved_tensors, *(x.clone() for x in tangents)])
        return tuple(_spread(found, context.inexact))

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], call: _Call, *tensors: torch.Tensor) -> tuple[Any, Any]:
        results = tuple(_apply(jax.vmap(call.function, axes[1:]), tensors))
        return results, (0,) * len(results)


def _run(call: _Call, arrays: list[Array], device: jax.Device) -> list[Array]:
    if not any(call.wanted):
        return call.function(*arrays)
    results, transposed = _linearized(call.function, call.wanted, arrays)
    residuals, call.pull_back = jax.tree.flatten(transposed)
    call.residuals = [_to_torch(jax.device_put(jnp.asarray(x), device)) for x in residuals]
    return results


def _linearized(
    function: OfArrays, wanted: Sequence[bool], arrays: Sequence[Array]
) -> tuple[list[Array], Any]:
    """The results, and the map from the gradients of the inexact ones to the `wanted` arrays'."""

    def of_wanted(*variables: Array) -> tuple[list[Array], list[Array]]:
        pairs = zip(arrays, _spread(variables, wanted), strict=True)
        results = function(*(fixed if moving is None else moving for fixed, moving in pairs))
        return [*filter(_is_inexact, results)], results

    _, transposed, results = jax.vjp(of_wanted, *_chosen(arrays, wanted), has_aux=True)
    return results, transposed


def _chosen(items: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return [item for item, flag in zip(items, flags, strict=True) if flag]


def _spread(items: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    """The inverse of `_chosen`, with None for the rest."""
    given = iter(items)
    return [next(given) if flag else None for flag in flags]


def _aligned(tensor: torch.Tensor) -> torch.Tensor:
    """A gradient may be a view at any address, which XLA's GPU runtime would refuse."""
    plain = tensor.detach().as_subclass(torch.Tensor).resolve_conj().resolve_neg().contiguous()
    return plain.clone() if plain.data_ptr() % _ALIGNMENT else plain


def _to_jax(tensor: torch.Tensor) -> Array:
    return jnp.from_dlpack(tensor)


def _to_torch(array: Array) -> torch.Tensor:
    return torch.from_dlpack(array)


def _is_inexact(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)
