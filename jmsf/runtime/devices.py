"""Run a function of a batch where its input lives, so that each device works on its own share.

Left to automatic sharding, an FFT gathers the whole batch and a loop waits for every device.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jmsf.backends import loops
from jmsf.core.arrays import is_traced
from jmsf.runtime.compilation import compiled, is_running_in_numpy
from jmsf.runtime.executors import executor
from jmsf.runtime.timing import Effort

Result = TypeVar("Result")


def on_shards(
    function: Callable[..., Result],
    batches: tuple[Any, ...],
    batch_axes: Sequence[int],
    options: tuple[Any, ...] = (),
    shared: tuple[Any, ...] = (),
) -> Result:
    """`function(*batches, *shared, *options)`, share by share if the first array is on a mesh.

    Every array in `batches` and in the result has the same `batch_axes`. Those in `shared` go to
    each device whole. The function and the `options` are static.
    """
    if is_running_in_numpy():
        return function(*batches, *shared, *options)
    first = jax.tree.leaves(batches)[0]
    if (mesh := mesh_of(first)) is None:
        return _keeping_variation(function, (*batches, *shared), options)
    spec = _spec(first, mesh, tuple(batch_axes))
    return _sharded(batches, shared, function, options, mesh, spec)


def mesh_of(array: Any) -> AbstractMesh | None:
    """The mesh that an array is on, or is about to be, unless all its axes are already manual."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty and (
        is_traced(array) or isinstance(getattr(array, "sharding", None), NamedSharding)
    ):
        mesh = jax.typeof(array).sharding.mesh
    return None if mesh.empty or mesh.are_all_axes_manual else mesh


def spread_over(
    mesh: Mesh,
    function: Callable[..., Result],
    batches: tuple[Array, ...],
    options: tuple[Any, ...],
    shared: tuple[Any, ...],
) -> Result:
    """As `on_shards`, for flat batches of any length, split evenly over a mesh."""
    count, whole = len(batches[0]), NamedSharding(mesh, PartitionSpec())
    if whole.is_fully_addressable:
        batches = tuple(x if is_traced(x) else jax.device_put(x, whole) for x in batches)
    # The last problem is repeated to fill the shares. Zeros would go to the host as singular ones.
    widths = [[(0, -count % mesh.size)] + [(0, 0)] * (batch.ndim - 1) for batch in batches]
    padded = tuple(
        jnp.pad(x, width, "edge") if count else x for x, width in zip(batches, widths, strict=True)
    )
    with executor("xla"):
        result = _sharded(padded, shared, function, options, mesh, PartitionSpec(mesh.axis_names))
    if not whole.is_fully_addressable:  # every process gets all of it
        result = jax.jit(lambda result: result, out_shardings=whole)(result)
    return jax.tree.map(lambda leaf: leaf[:count], result) if count % mesh.size else result


def sharded_alike(arrays: Result, batch_ndim: int) -> Result:
    """Arrays with one batch, each divided between the devices as any of them is."""
    on_devices: list[Any] = [x for x in jax.tree.leaves(arrays) if isinstance(x, Array)]
    for array in on_devices:
        if any(spec := tuple(jax.typeof(array).sharding.spec)[:batch_ndim]):
            mesh = (jax.typeof(array) if is_traced(array) else array).sharding.mesh
            return jax.sharding.reshard(arrays, NamedSharding(mesh, PartitionSpec(*spec)))
    return loops.varying_alike(arrays) if on_devices else arrays


def placed_like(result: Result, array: Any) -> Result:
    """Host arrays on the device of another array, and committed to it if that one is."""
    return jax.device_put(result, array.sharding if getattr(array, "committed", False) else None)


def _spec(array: Any, mesh: AbstractMesh, batch_axes: tuple[int, ...]) -> PartitionSpec:
    """The array's own sharding of its batch axes, as far as it is known."""
    known = jax.typeof(array).sharding if is_traced(array) else getattr(array, "sharding", None)
    own = tuple(known.spec) if isinstance(known, NamedSharding) else ()
    own += (None,) * (array.ndim - len(own))
    leading = enumerate(own[: max(batch_axes, default=-1) + 1])
    names = [_axis_names(entry) if axis in batch_axes else [] for axis, entry in leading]
    # A trace does not say how automatic axes are used. The first batch axis that they divide is
    # the likeliest, and XLA moves the shares if it was another.
    for name in mesh.auto_axes if is_traced(array) else ():
        for axis in batch_axes:
            if array.shape[axis] % math.prod(mesh.shape[n] for n in (*names[axis], name)) == 0:
                names[axis].append(name)
                break
    return PartitionSpec(*(tuple(entry) or None for entry in names))


def _axis_names(entry: Any) -> list[Any]:
    return [*(entry if isinstance(entry, tuple) else filter(None, [entry]))]


# Whatever `function` is, it is compiled whole, so this is reckoned as a large program.
@compiled(static=4, work=Effort(passes=0, kernels=1000))
def _sharded(
    batches: tuple[Any, ...],
    shared: tuple[Any, ...],
    function: Callable[..., Result],
    options: tuple[Any, ...],
    mesh: AbstractMesh | Mesh,
    spec: PartitionSpec,
) -> Result:
    if mesh.explicit_axes:
        explicit = ([n for n in _axis_names(entry) if n in mesh.explicit_axes] for entry in spec)
        wanted = PartitionSpec(*(tuple(names) or None for names in explicit))
        batches = jax.sharding.reshard(batches, NamedSharding(mesh, wanted))
        shared = jax.sharding.reshard(shared, NamedSharding(mesh, PartitionSpec()))
    return jax.shard_map(
        lambda batches, shared: function(*batches, *shared, *options),
        mesh=mesh,
        axis_names=set(mesh.axis_names) - set(mesh.manual_axes),
        in_specs=(spec, PartitionSpec()),
        out_specs=spec,
        check_vma=False,
    )(batches, shared)


def _keeping_variation(
    function: Callable[..., Result], arrays: tuple[Any, ...], options: tuple[Any, ...]
) -> Result:
    """Inside a caller's `shard_map`, the result differs between the devices that the input does."""
    if not (axes := loops.checked_axes()):
        return function(*arrays, *options)
    result = loops.varying(function(*loops.varying(arrays), *options))
    alike = tuple(sorted(axes.difference(*map(loops.varying_axes, jax.tree.leaves(arrays)))))
    if not alike:
        return result
    first = lax.axis_index(alike) == 0
    return jax.tree.map(lambda x: lax.psum(jnp.where(first, x, 0), alike).astype(x.dtype), result)
