"""JAX's control flow, made to work inside a caller's own `shard_map`.

There a value's type says whether it differs between devices, and a loop may not change that type.
These mark every carried value as differing, which is always safe.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jmsf.core.jax_details import as_varying, target_platform, varying_axes

State = TypeVar("State")


def checked_axes() -> frozenset:
    """The mesh axes of an enclosing `shard_map`, if it tracks which values differ along them."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return varying_axes(lax.axis_index(axes)) if axes else frozenset()


def varying(tree: State) -> State:
    return _varying_along(checked_axes(), tree)


def varying_alike(tree: State) -> State:
    """With each leaf marked as differing wherever any of them does."""
    return _varying_along(frozenset().union(*map(varying_axes, jax.tree.leaves(tree))), tree)


def _varying_along(axes: frozenset, tree: State) -> State:
    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return as_varying(leaf, missing) if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def while_loop(
    unfinished: Callable[[State], Any], step: Callable[[State], State], start: State
) -> State:
    return lax.while_loop(unfinished, _marking(step), varying(start))


def fori_loop(
    first: Any, end: Any, step: Callable[[Any, State], State], start: State, **options: Any
) -> State:
    return lax.fori_loop(first, end, _marking(step), varying(start), **options)


def scan(
    step: Callable[[State, Any], tuple[State, Any]], start: State, *inputs: Any, **options: Any
) -> tuple[State, Any]:
    return lax.scan(_marking(step), varying(start), *inputs, **options)


def cond(
    chosen: Any, this: Callable[..., State], other: Callable[..., State], *inputs: Any
) -> State:
    return lax.cond(chosen, _marking(this), _marking(other), *inputs)


def platform_dependent(
    *inputs: Any, cpu: Callable[..., State], default: Callable[..., State]
) -> State:
    """Both branches are traced, unless it is already known what the program is for."""
    if platform := target_platform.value:
        return _marking(cpu if platform == "cpu" else default)(*inputs)
    return lax.platform_dependent(*inputs, cpu=_marking(cpu), default=_marking(default))


def is_only_for_cpu() -> bool:
    """For an operation that no other platform has, which an export must not hold in any branch."""
    return target_platform.value == "cpu"


def _marking(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: varying(function(*arguments))
