"""Map a function over a batch in a way of our choosing, which no transformation can undo.

`vmap` would push its axis into every operation inside the map. A batched LAPACK call then waits on
XLA's thread pool from inside it, which can deadlock, and work arrays grow with the whole batch.
Here the new axis joins the batch, and derivatives are taken of the function and not of the map.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh

from jmsf.backends import loops
from jmsf.backends.settings import standard_settings
from jmsf.core import jax_details

Function = Callable[..., Sequence[Array]]
Shapes = tuple[jax.ShapeDtypeStruct, ...]


@dataclasses.dataclass(frozen=True)  # not a tuple, since JAX 0.12 refers to a callable weakly
class Mapping:
    function: Function  # which must not close over a traced value
    results: Shapes  # for one member of the batch
    # `spread(function, results, *flat)` covers a flat batch, with a function of members or chunks.
    spread: Callable[..., Sequence[Array]]
    axes: int  # how many leading axes of every array are the batch's
    derivative_spread: Callable[..., Sequence[Array]] | None = None  # if it differs

    def __call__(self, *arrays: Array) -> list[Array]:
        return _mapped.bind(*loops.varying_alike(arrays), mapping=self)

    def written_out(self, *arrays: Array) -> list[Array]:
        """The same in JAX's own operations."""
        batch = arrays[0].shape[: self.axes]
        flat = [x.reshape(math.prod(batch), *x.shape[self.axes :]) for x in arrays]
        results = standard_settings(self.spread)(self.function, self.results, *flat)
        return [x.reshape(batch + x.shape[1:]) for x in results]


def for_each_matrix(function: Callable[..., Any], *matrices: Array) -> Any:
    """Apply a function of matrices along their leading axes, and on a CPU to one set at a time."""
    return _apply(function, _in_turn_on_cpu, matrices[0].ndim - 2, matrices)


def in_one_kernel(function: Callable[..., Any], *arrays: Array) -> Any:
    """`function(*arrays)` as one piece of native code, for a CPU only. So are its derivatives.

    XLA otherwise dispatches each operation of a loop's body on its own, which takes ten times as
    long as the arithmetic of a small step. The function must not call LAPACK, an FFT, a sort or a
    scatter, and must take and return only floating arrays.
    """
    return _apply(function, _one_kernel_on_cpu, 0, arrays)


def member_of(batch: Any, axes: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(batch.shape[axes:], batch.dtype)


def with_leading_axis(arrays: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """With the axis of a `vmap` in front of each array, also of those that lacked it."""
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    return [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays, axes, strict=True)
    ]


def _apply(
    function: Callable[..., Any], spread: Callable[..., Any], axes: int, arrays: Sequence[Array]
) -> Any:
    shapes = jax.eval_shape(function, *(member_of(array, axes) for array in arrays))
    results, structure = jax.tree.flatten(shapes)
    mapping = Mapping(
        lambda *members: jax.tree.leaves(function(*members)),
        tuple(member_of(result, 0) for result in results),
        spread,
        axes,
    )
    return jax.tree.unflatten(structure, mapping(*arrays))


def _in_turn_on_cpu(function: Function, results: Shapes, *flat: Array) -> Sequence[Array]:
    if flat[0].shape[0] == 1:
        return [result[None] for result in function(*(x[0] for x in flat))]
    return loops.platform_dependent(
        *flat,
        cpu=lambda *flat: lax.map(lambda member: function(*member), flat),
        default=jax.vmap(function),
    )


def _one_kernel_on_cpu(function: Function, results: Shapes, *flat: Array) -> Sequence[Array]:
    """By the marks that XLA gives its own tiny loops. They change nothing but the speed."""

    def marked(*member: Array) -> Sequence[Array]:
        # XLA aborts on a kernel that ignores an argument, and fails on one with a single large
        # result. So the kernel returns its arguments too, and is not told which are constants.
        kernel = jax.jit(lambda *member: (function(*member), lax.optimization_barrier(member)))
        found = kernel(*lax.optimization_barrier(member))[0]
        return jax_details.as_one_kernel(found)

    can_mark = jax_details.HAS_KERNEL_MARKS and all(x.size != 0 for x in flat)
    return _in_turn_on_cpu(marked if can_mark else function, results, *flat)


def _types(*arrays: Any, mapping: Mapping) -> list[Any]:
    return jax_details.batch_types(arrays, mapping.axes, mapping.results)


def _add_axis(
    arrays: Sequence[Array], axes: Sequence[int | None], mapping: Mapping
) -> tuple[list[Array], list[int]]:
    leading = with_leading_axis(arrays, axes)
    return dataclasses.replace(mapping, axes=mapping.axes + 1)(*leading), [0] * len(mapping.results)


def _differentiate(
    arrays: Sequence[Array], tangents: Sequence[Any], mapping: Mapping
) -> tuple[list[Array], list[Array]]:
    moving, count = [type(tangent) is not jax_details.Zero for tangent in tangents], len(arrays)

    def change(*both: Array) -> Sequence[Array]:
        fixed, variable = _separated(both[:count], moving)
        function = functools.partial(_call_with, mapping.function, moving, fixed)
        return jax.jvp(function, variable, list(both[count:]))[1]

    directions = _separated(tangents, moving)[1]
    derivative = dataclasses.replace(
        mapping, function=change, spread=mapping.derivative_spread or mapping.spread
    )
    return mapping(*arrays), derivative(*arrays, *directions)


def _transpose(cotangents: Sequence[Any], *arrays: Any, mapping: Mapping) -> list[Array | None]:
    linear = [jax_details.is_undefined_primal(array) for array in arrays]
    fixed, unknown = _separated(arrays, linear)
    results = tuple(member_of(jax_details.type_of_unknown(x), mapping.axes) for x in unknown)
    count = len(fixed)

    def transposed(*both: Array) -> Sequence[Array]:
        chunk = both[count].shape[: both[count].ndim - mapping.results[0].ndim]
        shapes = [jax.ShapeDtypeStruct(chunk + result.shape, result.dtype) for result in results]
        function = functools.partial(_call_with, mapping.function, linear, both[:count])
        return jax.linear_transpose(function, *shapes)(list(both[count:]))

    backward = dataclasses.replace(mapping, function=transposed, results=results)
    found = iter(backward(*fixed, *map(jax_details.instantiate_zeros, cotangents)))
    return [next(found) if is_linear else None for is_linear in linear]


def _separated(items: Sequence[Any], chosen: Sequence[bool]) -> tuple[list[Any], list[Any]]:
    """The items that are not chosen, and those that are."""
    pairs = list(zip(items, chosen, strict=True))
    return [item for item, flag in pairs if not flag], [item for item, flag in pairs if flag]


def _call_with(
    function: Function, chosen: Sequence[bool], others: Sequence[Array], *these: Array
) -> list[Array]:
    sources = iter(others), iter(these)
    return list(function(*(next(sources[flag]) for flag in chosen)))


def _lower(context: Any, *operands: Any, mapping: Mapping) -> Any:
    if mapping.spread is _one_kernel_on_cpu and jax_details.is_partitioned(context):
        mapping = dataclasses.replace(
            mapping, spread=_in_turn_on_cpu
        )  # one kernel cannot ask for its device
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        return jax_details.lowered(mapping.written_out, context, operands)


_mapped = jax_details.primitive(
    "jmsf_map", _types, lambda *arrays, mapping: mapping.written_out(*arrays), _lower
)
jax_details.give_rules(_mapped, _add_axis, _differentiate, _transpose)
