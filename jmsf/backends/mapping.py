"""Map a function over a batch in a way of our choosing, which no transformation can undo.

`vmap` would push its axis into every operation inside the map. A batched LAPACK call then waits on
XLA's thread pool from inside it, which can deadlock, and work arrays grow with the whole batch.
Here the new axis joins the batch, and derivatives are taken of the function and not of the map.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh

from jmsf.backends import loops
from jmsf.backends.kernels import with_few_kernels
from jmsf.backends.settings import standard_settings
from jmsf.core import jax_details
from jmsf.core.arrays import is_traced

Result = TypeVar("Result", bound=Callable[..., Any])
Function = Callable[..., Sequence[Array]]
Shapes = tuple[jax.ShapeDtypeStruct, ...]


# This is no tuple, because JAX 0.12 holds a callable setting by a weak reference.
@dataclasses.dataclass(frozen=True)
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
        """The map in JAX's own operations, which is what gets lowered."""
        batch = arrays[0].shape[: self.axes]
        flat = [x.reshape(math.prod(batch), *x.shape[self.axes :]) for x in arrays]
        results = standard_settings(self.spread)(self.function, self.results, *flat)
        return [x.reshape(batch + x.shape[1:]) for x in results]


def for_each_matrix(function: Callable[..., Any], *matrices: Array) -> Any:
    """Apply a function of matrices along their leading axes, and on a CPU to one set at a time."""
    return _apply(function, _in_turn_on_cpu, matrices[0].ndim - 2, matrices)


def when_lowered(function: Result) -> Result:
    """For a function of arrays and static arguments, which no derivative or `vmap` will reach.

    It is traced for a CPU to learn its shapes. Only if the program turns out to be for another
    platform is it traced again, and on a CPU it gets few kernels.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if not any(traced := [*map(is_traced, leaves)]):
            return function(*arguments)
        fixed, arrays = _separated(leaves, traced)

        @jax.jit
        def of_arrays(*arrays: Array) -> Any:
            return function(*jax.tree.unflatten(structure, _merged(fixed, arrays, traced)))

        return _apply(of_arrays, _whole, 0, arrays)

    return cast(Result, call)


def member_of(batch: Any, axes: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(
        batch.shape[axes:], batch.dtype, weak_type=getattr(batch, "weak_type", False)
    )


def with_leading_axis(arrays: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """The arrays with the axis of a `vmap` in front, broadcast where they lacked it."""
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    return [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays, axes, strict=True)
    ]


def _apply(
    function: Callable[..., Any], spread: Callable[..., Any], axes: int, arrays: Sequence[Array]
) -> Any:
    with jax_details.target_platform(jax_details.target_platform.value or "cpu"), _without_a_mesh():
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
        return _whole(function, results, *flat)
    return loops.platform_dependent(
        *flat,
        cpu=lambda *flat: lax.map(lambda member: function(*member), flat),
        default=jax.vmap(function),
    )


def _whole(function: Function, results: Shapes, *flat: Array) -> Sequence[Array]:
    return [result[None] for result in function(*(x[0] for x in flat))]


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
    return list(function(*_merged(others, these, chosen)))


def _merged(others: Sequence[Any], these: Sequence[Any], chosen: Sequence[bool]) -> list[Any]:
    """The reverse of `_separated`."""
    sources = iter(others), iter(these)
    return [next(sources[flag]) for flag in chosen]


def _lower(context: Any, *operands: Any, mapping: Mapping) -> Any:
    function: Function = mapping.written_out
    if jax_details.can_mark_kernels(context):
        function = functools.partial(with_few_kernels, function)
    with _without_a_mesh():
        return jax_details.lowered(function, context, operands)


def _without_a_mesh() -> Any:
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


_mapped = jax_details.primitive(
    "jmsf_map", _types, lambda *arrays, mapping: mapping.written_out(*arrays), _lower
)
jax_details.give_rules(_mapped, _add_axis, _differentiate, _transpose)
