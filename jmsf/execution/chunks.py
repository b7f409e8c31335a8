"""Cut a flat batch into pieces of a size that suits the platform which the code is lowered for."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmsf.arrays import is_traced
from jmsf.execution import loops

Result = TypeVar("Result")

ACCELERATOR_BYTES = 2**31  # for work arrays, which leaves most of any current GPU to the caller
_BYTES_PER_WORK_ENTRY = 256  # sixteen double-precision complex arrays of the largest size at once
_VECTOR_LANES = 8  # doubles in the widest vector register


def for_platform(function: Callable[..., Result], *arrays: Any) -> Result:
    """`function(*arrays, on_cpu=...)`, for the first array's device or for each lowering."""
    if not is_traced(first := jax.tree.leaves(arrays)[0]):
        return function(*arrays, on_cpu=is_on_cpu(first))
    cpu, other = (functools.partial(function, on_cpu=on_cpu) for on_cpu in (True, False))
    return loops.platform_dependent(*arrays, cpu=cpu, default=other)


def is_on_cpu(array: Any) -> bool:
    if isinstance(array, Array):
        return next(iter(array.devices())).platform == "cpu"
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def chunk_size(on_cpu: bool, cpu_lanes: int, work_entries: int) -> int:
    """A CPU wants chunks that fit its cache, and an accelerator as much work as fits its budget."""
    return (
        cpu_lanes if on_cpu else max(ACCELERATOR_BYTES // (_BYTES_PER_WORK_ENTRY * work_entries), 1)
    )


def map_batch(function: Callable[..., Result], *polynomials: Array) -> Result:
    """Apply a function of flat batches to polynomials with any leading axes."""
    batch = polynomials[0].shape[:-3]
    result = function(*map(flatten, polynomials))
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result)


def flatten(polynomials: Array) -> Array:
    return polynomials.reshape(-1, *polynomials.shape[-3:])


def map_chunks(function: Callable[..., Result], size: int, *batches: Array, on_cpu: bool) -> Result:
    """Apply a batched function to even chunks of at most `size` problems, and join the results."""
    count = batches[0].shape[0]
    if not isinstance(count, int) or 0 < count <= size:  # a symbolic batch cannot be cut
        return function(*batches)
    if count == 0:
        return _blank(function, batches, 1)
    chunks = -(-count // size)
    size = min(-(-count // (chunks * _VECTOR_LANES)) * _VECTOR_LANES, size)
    if on_cpu:  # very many chunks, whose stack is also what reverse mode wants
        stacks = [pad_batch(x, size).reshape(-1, size, *x.shape[1:]) for x in batches]
        results = lax.map(lambda chunk: function(*chunk), stacks)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)
    return map_slices(function, size, *batches)


def map_slices(function: Callable[..., Result], size: int, *batches: Array) -> Result:
    """The same in place, which copies neither the batch nor the result."""
    count = len(batches[0])

    def write(index: Array, result: Result) -> Result:
        start = jnp.minimum(index * size, count - size)  # the last chunk may overlap
        new = function(*(lax.dynamic_slice_in_dim(x, start, size) for x in batches))
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_slice_in_dim(x, y, start, 0), result, new
        )

    return loops.fori_loop(0, -(-count // size), write, _blank(function, batches, size))


def map_chunks_anywhere(
    function: Callable[..., Result], cpu_lanes: int, work_entries: int, *batches: Array
) -> Result:
    """The same for traced batches, with a size for each platform."""

    def on_platform(*batches: Array, on_cpu: bool) -> Result:
        return map_chunks(
            function, chunk_size(on_cpu, cpu_lanes, work_entries), *batches, on_cpu=on_cpu
        )

    count = batches[0].shape[0]
    if isinstance(count, int) and count <= min(cpu_lanes, chunk_size(False, 0, work_entries)):
        return on_platform(*batches, on_cpu=True)  # one chunk everywhere, and so one trace
    return for_platform(on_platform, *batches)


def _blank(function: Callable[..., Result], batches: tuple[Array, ...], size: int) -> Result:
    chunk = [jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype) for x in batches]
    shapes = jax.eval_shape(lambda *chunk: function(*loops.varying(chunk)), *chunk)
    return jax.tree.map(lambda x: lax.empty((len(batches[0]), *x.shape[1:]), x.dtype), shapes)


def pad_batch(batch: Array, multiple: int) -> Array:
    """Fill a batch up to a multiple with zeros, on which every solver stops at once."""
    missing = -len(batch) % multiple
    return jnp.pad(batch, [(0, missing)] + [(0, 0)] * (batch.ndim - 1)) if missing else batch


def update_where(
    needed: Array, function: Callable[..., Result], size: int, result: Result, *batches: Array
) -> Result:
    """Replace the `needed` members of `result` by `function(result, *batches)` of them alone.

    They are gathered into full chunks, so the time depends on their number and not the batch's.
    """
    count = needed.shape[0]
    size = min(size, count) if isinstance(count, int) else _VECTOR_LANES
    if count == 0:
        return result
    # Places past the end read as zeros, and are not written.
    (places,) = jnp.nonzero(needed, size=count + size, fill_value=count)

    def update(chunk: Array, result: Result) -> Result:
        at = lax.dynamic_slice_in_dim(places, chunk * size, size)
        taken = jax.tree.map(lambda x: x.at[at].get(mode="fill", fill_value=0), (result, *batches))
        return jax.tree.map(lambda x, new: x.at[at].set(new, mode="drop"), result, function(*taken))

    return loops.fori_loop(0, (needed.sum() + size - 1) // size, update, result)


def select_problems(chosen: Array, these: Result, others: Result) -> Result:
    """Each problem's whole result from one flat batch or the other."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(chosen, range(1, a.ndim)), a, b), these, others
    )
