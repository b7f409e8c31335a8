"""Let `torch.compile`, `torch.export` and `torch.func` see into banks and coefficients."""

import functools
from collections.abc import Callable
from typing import Any

import torch
import torch._dynamo
from torch.utils import _pytree

from jmsf.banks.filter_bank import FilterBank, Prefilter
from jmsf.transforms.coefficients import CoefficientList
from jmsf.transforms.metadata import Origin


def in_one_graph(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let the compiler record the operations of `function` on tensors without values.

    It could not follow our Python line by line. Where it cannot take the arguments, it breaks its
    graph.
    """
    eager = torch.compiler.disable(function)
    if not hasattr(torch._dynamo, "nonstrict_trace"):
        return eager

    def call(*arguments: Any, **keywords: Any) -> Any:
        return eager(*arguments, **keywords)

    return functools.wraps(function)(torch._dynamo.nonstrict_trace(call))


def _register(
    kind: type, flatten: Callable[..., Any], unflatten: Callable[..., Any], load: Any
) -> None:
    def with_keys(node: Any) -> tuple[list[Any], Any]:
        children, context = flatten(node)
        return [(_pytree.SequenceKey(place), x) for place, x in enumerate(children)], context

    _pytree.register_pytree_node(
        kind,
        flatten,
        unflatten,
        serialized_type_name=f"jmsf.{kind.__name__}",
        to_dumpable_context=lambda context: (
            context.as_json() if kind is CoefficientList else context
        ),
        from_dumpable_context=load,
        flatten_with_keys_fn=with_keys,
    )


def _register_module(kind: type, fields: tuple[str, ...]) -> None:
    def flatten(module: Any) -> tuple[list[Any], tuple[str, ...]]:
        given = [field for field in fields if getattr(module, field) is not None]
        return [getattr(module, field) for field in given], (module.name, *given)

    def unflatten(values: Any, names: tuple[str, ...]) -> Any:
        module: Any = object.__new__(kind)
        given = dict(zip(names[1:], values, strict=True), name=names[0])
        for field in (*fields, "name"):
            object.__setattr__(module, field, given.get(field))
        return module

    _register(kind, flatten, unflatten, tuple)


def _flatten_coefficients(coeffs: CoefficientList) -> tuple[list[Any], Origin]:
    """Without the bank's values, which a program knows as it runs but not as it is compiled."""
    return list(coeffs), coeffs.origin._replace(filters=None, pre_and_post=(None, None))


_register_module(Prefilter, ("pre", "post"))
_register_module(FilterBank, ("lowpass", "highpass", "dual_lowpass", "dual_highpass", "prefilter"))
_register(
    CoefficientList,
    _flatten_coefficients,
    lambda levels, origin: CoefficientList(list(levels), origin),
    Origin.from_json,
)
