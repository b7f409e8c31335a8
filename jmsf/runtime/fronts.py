"""Give a function's results the type that its caller expects, whatever computed them.

Inside the package a function takes and returns NumPy or JAX arrays alike. A front wraps it for
export: `jmsf` has the one that returns JAX arrays, and `jmsf.numpy` and `jmsf.torch` have theirs.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array

from jmsf.backends.settings import standard_settings
from jmsf.core.arrays import NeedsValuesError, is_on_one_device, is_traced
from jmsf.core.forks import aligned_copy, call_without_xla, has_lost_xla
from jmsf.runtime.compilation import is_running_in_numpy

Function = TypeVar("Function", bound=Callable[..., Any])
Front = Callable[[Any], Any]

_NUMPY_TYPES = (np.ndarray, np.generic)
_TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def publish(module: str, front: Front, unchanged: Collection[str] = ()) -> None:
    """Put each function that a module exports behind a front, or leave its results `unchanged`."""
    names = vars(sys.modules[module])
    for name in names["__all__"]:
        if inspect.isfunction(function := names.get(name)):
            wrap = _explaining_traces if name in unchanged else front
            names[name] = wrap(getattr(function, "behind_front", function))
            names[name].__module__ = module  # where pickle looks for it


def returning_jax(function: Function) -> Function:
    """The front of `jmsf`. Results go to the device that an argument is committed to, if any."""
    shielded = _shielded(function)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if (device := committed_device(*arguments, *keywords.values())) is None:
            return to_jax(shielded(*arguments, **keywords))
        with jax.default_device(device):
            return to_jax(shielded(*arguments, **keywords), device)

    call.behind_front = function  # type: ignore[attr-defined]
    return cast(Function, call)


def returning_numpy(function: Function) -> Function:
    """The front of `jmsf.numpy`. It turns on x64 mode, and results are the caller's to edit."""
    shielded = _shielded(function)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        # An optimizer calls a loss with traced values, which must pass through as they are.
        if any(map(is_traced, _leaves((arguments, keywords)))):
            return shielded(*arguments, **keywords)
        with jax.enable_x64(True):
            return _converted(shielded(*arguments, **keywords), _is_concrete, _as_own_arrays)

    return cast(Function, call)


FRONTS_BY_TYPE: dict[Any, Front] = {_NUMPY_TYPES: returning_numpy}  # which `jmsf.torch` adds to


def like_its_owner(method: Function) -> Function:
    """For a method, whose results are arrays of the kind that its object holds."""
    behind = functools.cache(lambda front: front(method))

    @functools.wraps(method)
    def call(owner: Any, *arguments: Any, **keywords: Any) -> Any:
        if is_running_in_numpy():
            return method(owner, *arguments, **keywords)
        leaves = _leaves(owner)
        kinds = (kind for kind in FRONTS_BY_TYPE if all(isinstance(x, kind) for x in leaves))
        front = FRONTS_BY_TYPE.get(next(kinds, None), returning_jax)
        return behind(front)(owner, *arguments, **keywords)

    return cast(Function, call)


def to_jax(tree: Any, device: jax.Device | None = None) -> Any:
    """With JAX arrays in place of NumPy's, committed to `device` if one is given."""
    if is_running_in_numpy():
        return tree
    wanted = _is_numpy if device is None else _is_uncommitted
    return _converted(tree, wanted, lambda arrays: _put(arrays, device))


def _put(arrays: list[Any], device: jax.Device | None) -> list[Array]:
    if has_lost_xla():
        arrays = [aligned_copy(x) if type(x) is np.ndarray else x for x in arrays]
    # JAX may share an array's memory, and one that we cannot write to may be the caller's.
    own = [x.copy() if type(x) is np.ndarray and not x.flags.writeable else x for x in arrays]
    with jax.ensure_compile_time_eval():
        return jax.device_put(own, device)


def _shielded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run without the caller's strict JAX settings, or NumPy's floating-point warnings."""
    shielded = standard_settings(np.errstate(all="ignore")(_explaining_traces(function)))
    in_a_fork = functools.partial(call_without_xla, shielded)
    return lambda *given, **named: (in_a_fork if has_lost_xla() else shielded)(*given, **named)


def _explaining_traces(function: Callable[..., Any]) -> Callable[..., Any]:
    """JAX's own error would point at a line of ours, where the cause is the caller's argument."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except _TRACER_ERRORS as error:
            given = inspect.signature(function).bind(*arguments, **keywords).arguments
            if not (names := [name for name in given if any(map(is_traced, _leaves(given[name])))]):
                raise
            raise NeedsValuesError(
                f"{function.__name__} needs concrete values, but jit, vmap or grad is tracing "
                f"{' and '.join(names)}. Call it outside of those, or make the argument static."
            ) from error

    return call


def _converted(tree: Any, wanted: Callable[[Any], bool], convert: Callable[[list], list]) -> Any:
    """The tree with the `wanted` leaves converted, all in one call."""
    leaves, structure = jax.tree.flatten(tree)
    if not any(map(wanted, leaves)):
        return tree
    places = [place for place, leaf in enumerate(leaves) if wanted(leaf)]
    for place, new in zip(places, convert([leaves[place] for place in places]), strict=True):
        leaves[place] = new
    return jax.tree.unflatten(structure, leaves)


def _as_own_arrays(arrays: list[Any]) -> list[np.ndarray]:
    return [np.require(array, requirements="W") for array in arrays]


def _is_numpy(leaf: Any) -> bool:
    return isinstance(leaf, _NUMPY_TYPES)


def _is_uncommitted(leaf: Any) -> bool:
    return _is_numpy(leaf) or (_is_concrete(leaf) and not leaf.committed)


def _is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, (*_NUMPY_TYPES, Array)) and not is_traced(leaf)


def committed_device(*arguments: Any) -> jax.Device | None:
    for argument in arguments:
        for leaf in () if type(argument) is np.ndarray else _leaves(argument):
            if isinstance(leaf, Array) and is_on_one_device(leaf) and leaf.committed:
                return leaf.device
    return None


_leaves = jax.tree_util.tree_leaves
