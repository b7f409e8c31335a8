"""Cut work into chunks, of a size that suits the platform which the code is lowered for."""

import enum
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmsf.backends import loops, on_numpy, on_xla
from jmsf.backends.dispatch import namespace
from jmsf.backends.mapping import Mapping, Shapes, member_of
from jmsf.core.arrays import AnyArray, from_cpu, is_on_cpu, is_traced, known_size
from jmsf.runtime.compilation import is_running_in_numpy

Result = TypeVar("Result")

ACCELERATOR_BYTES = 2**31  # for work arrays, which leaves most of any current GPU to the caller
_BYTES_PER_WORK_ENTRY = 256  # sixteen double-precision complex arrays of the largest size at once
_VECTOR_LANES = 8  # doubles in the widest vector register
_NUMPY_ENTRIES = 2**17  # in a work array: enough to hide Python's time, and still near the cache


class Platform(enum.IntEnum):
    """What runs a computation, as far as its best form depends on that."""

    NUMPY = enum.auto()
    CPU = enum.auto()
    ACCELERATOR = enum.auto()


class Sizes(NamedTuple):
    """What decides how many problems go into a chunk."""

    cpu_lanes: int  # the problems that stay in a CPU's cache together
    work_entries: int  # of the largest work array of one problem


def for_platform(function: Callable[..., Result], *arrays: Any) -> Result:
    """`function(*arrays, platform=...)`, for the first array's device or for each lowering."""
    if not is_traced(arrays[0]):
        return function(*arrays, platform=platform_of(arrays[0]))
    cpu = functools.partial(function, platform=Platform.CPU)
    other = functools.partial(function, platform=Platform.ACCELERATOR)
    return loops.platform_dependent(*arrays, cpu=cpu, default=other)


def platform_of(array: Any) -> Platform:
    if is_running_in_numpy():
        return Platform.NUMPY
    return Platform.CPU if is_on_cpu(array) else Platform.ACCELERATOR


def chunk_size(platform: Platform, cpu_lanes: int, work_entries: int) -> int:
    """A CPU wants chunks that fit its cache, and an accelerator as much work as fits its budget."""
    if platform is Platform.CPU:
        return cpu_lanes
    if platform is Platform.NUMPY:
        return max(_NUMPY_ENTRIES // work_entries, 1)
    return max(ACCELERATOR_BYTES // (_BYTES_PER_WORK_ENTRY * work_entries), 1)


def map_batch(function: Callable[..., Result], *polynomials: Array) -> Result:
    """Apply a function of flat batches to polynomials with any leading axes."""
    shape = polynomials[0].shape
    return from_flat(from_cpu(function(*as_flat(from_cpu(polynomials), shape))), shape)


def as_flat(result: Any, shape: tuple[int, ...]) -> Any:
    """The arrays of a `result` with one batch axis, for problems that came in this `shape`."""
    if len(shape) == 1:
        return jax.tree.map(lambda x: x[None, :, None, None] if x.ndim else x[None], result)
    count = math.prod(shape[:-3])
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[len(shape) - 3 :]), result)


def from_flat(result: Any, shape: tuple[int, ...]) -> Any:
    """The reverse of `as_flat`."""
    if len(shape) == 1:
        return jax.tree.map(lambda x: x.reshape(shape if x.ndim > 1 else ()), result)
    return jax.tree.map(lambda x: x.reshape(shape[:-3] + x.shape[1:]), result)


def map_chunks(
    function: Callable[..., Result],
    size: int,
    *batches: AnyArray,
    platform: Platform,
    in_place: bool = False,
) -> Result:
    """Apply a batched function to even chunks of at most `size` problems, and join the results."""
    count = batches[0].shape[0]
    if not isinstance(count, int) or 0 < count <= size:  # a symbolic batch cannot be cut
        return function(*batches)
    if count == 0:  # a chunk of zeros shows the shapes of the results
        zeros = [np.zeros((1, *x.shape[1:]), x.dtype) for x in batches]
        if platform is Platform.NUMPY:
            return jax.tree.map(lambda x: x[:0], function(*zeros))
        return _blank(lambda: function(*loops.varying(list(map(jnp.asarray, zeros)))), 0, 1)

    if platform is Platform.NUMPY:
        return cover_on_host(function, size, *batches)
    size = min(-(-_even_size(count, size) // _VECTOR_LANES) * _VECTOR_LANES, size)
    if platform is Platform.CPU and not in_place:
        return map_stacked(function, size, *batches)
    # A flat array has only one layout, so XLA cannot copy the whole batch into a chunk's.
    flat = [(x.ravel(), x.shape[1:], math.prod(x.shape[1:])) for x in batches]

    def chunk_at(start: Array, size: int) -> Result:
        parts = ((lax.dynamic_slice_in_dim(x, start * n, size * n), shape) for x, shape, n in flat)
        return function(*(part.reshape(size, *shape) for part, shape in parts))

    return cover(chunk_at, count, size)


def cover(chunk_at: Callable[[Any, int], Result], count: int, size: int) -> Result:
    """Join `chunk_at(start, size)` over `count` items, in a compiled loop that works in place.

    The last chunk overlaps the one before, so that all have one shape. A result may have several
    rows for each item.
    """

    def write(index: Array, result: Result) -> Result:
        start = jnp.minimum(index * size, count - size)
        return jax.tree.map(
            lambda x, new: lax.dynamic_update_slice_in_dim(x, new, start * (len(new) // size), 0),
            result,
            chunk_at(start, size),
        )

    blank = _blank(lambda: chunk_at(0, size), count, size)
    return loops.fori_loop(0, -(-count // size), write, blank)


def cover_on_host(function: Callable[..., Result], most: int, *batches: AnyArray) -> Result:
    """`map_chunks` in Python's loop, which can be interrupted. The last chunk overlaps too."""
    size, parts = _even_size(count := len(batches[0]), most), []
    for done in range(0, count, size):
        start = min(done, count - size)
        found = from_cpu(function(*(batch[start : start + size] for batch in batches)))
        parts.append(jax.tree.map(operator.itemgetter(slice(done - start, None)), found))
    return jax.tree.map(lambda *leaves: namespace(*leaves).concatenate(leaves), *parts)


def _even_size(count: int, most: int) -> int:
    return math.ceil(count / math.ceil(count / most))


def _blank(chunk: Callable[[], Result], count: int, size: int) -> Result:
    shapes = jax.eval_shape(chunk)
    return jax.tree.map(
        lambda x: lax.empty((len(x) // size * count, *x.shape[1:]), x.dtype), shapes
    )


def map_stacked(function: Callable[..., Result], size: int, *batches: Any) -> Result:
    """Loop over a stack of chunks, which suits a CPU, and reverse mode too."""
    count = len(jax.tree.leaves(batches)[0])
    stacks = jax.tree.map(lambda x: pad_batch(x, size).reshape(-1, size, *x.shape[1:]), batches)
    results = lax.map(lambda chunk: function(*chunk), stacks)
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:count], results)


def map_chunks_anywhere(
    function: Callable[..., Result],
    cpu_lanes: int,
    work_entries: int,
    *batches: Array,
    like: Result,
    where: Array | None = None,
    uncut_entries: int | None = None,
) -> Result:
    """`map_chunks` inside a compiled function, with a size of chunk for each platform.

    The chunks stay as they are under `vmap` and differentiation. The result has the shapes of
    `like`. If `where` is given, the other problems are left out, and their results are zero.

    A batch that is neither cut nor differentiated may need only `uncut_entries` of work for each
    problem. An accelerator then takes it whole, if that fits.
    """
    spread: Any = _InChunks(cpu_lanes, work_entries, masked=where is not None)
    arrays = batches if where is None else (where, *batches)
    leaves, structure = jax.tree.flatten(like)
    # The mask is an argument, because the function outlives this trace and must hold no tracer.
    first = int(where is not None)
    mapping = Mapping(
        lambda *chunks: jax.tree.leaves(function(*chunks[first:])),
        tuple(member_of(leaf, 1) for leaf in leaves),
        spread._replace(uncut_entries=uncut_entries),
        axes=1,
        derivative_spread=spread,
    )
    run = mapping if any(map(is_traced, arrays)) else mapping.written_out
    return jax.tree.unflatten(structure, run(*arrays))


class _InChunks(NamedTuple):
    cpu_lanes: int
    work_entries: int
    masked: bool  # whether the first array says which problems to take
    uncut_entries: int | None = None

    def __call__(self, function: Callable[..., Any], results: Shapes, *batches: Array) -> Any:
        count = batches[0].shape[0]

        def on_platform(*batches: Array, platform: Platform) -> Any:
            size = chunk_size(platform, self.cpu_lanes, self.work_entries)
            if self.uncut_entries and platform is Platform.ACCELERATOR:
                most = chunk_size(platform, 0, self.uncut_entries)
                size = most if known_size(count) <= most else size
            if not self.masked:
                # A `Mapping` differentiates the function and not this loop, so the loop may write
                # in place.
                return map_chunks(function, size, *batches, platform=platform, in_place=True)
            zeros = [namespace(*batches).zeros((count, *x.shape), x.dtype) for x in results]
            take = lambda _, *chunks: list(function(*chunks))  # noqa: E731
            return update_where(batches[0], take, size, zeros, *batches)

        most = min(self.cpu_lanes, chunk_size(Platform.ACCELERATOR, 0, self.work_entries))
        if is_traced(batches[0]) and isinstance(count, int) and count <= most:
            # This is a single chunk on every platform, so one trace serves them all.
            return on_platform(*batches, platform=Platform.CPU)
        return for_platform(on_platform, *batches)


def pad_batch(batch: Array, multiple: int) -> Array:
    """Fill a batch up to a multiple with zeros, on which every solver stops at once."""
    missing = -len(batch) % multiple
    widths = [(0, missing)] + [(0, 0)] * (batch.ndim - 1)
    return namespace(batch).pad(batch, widths) if missing else batch


def update_where(
    needed: Array, function: Callable[..., Result], size: int, result: Result, *batches: Array
) -> Result:
    """Replace the `needed` members of `result` by `function(result, *batches)` of them alone.

    They are gathered into full chunks, so the time depends on their number and not the batch's.
    """
    if isinstance(needed, np.ndarray):
        at = np.flatnonzero(needed)
        new = map_chunks(
            lambda part: function(*jax.tree.map(lambda x: x[part], (result, *batches))),
            size,
            at,
            platform=Platform.NUMPY,
        )
        return jax.tree.map(lambda x, y: on_numpy.updated(x, at, y), result, new)
    count = needed.shape[0]
    size = min(size, count) if isinstance(count, int) else _VECTOR_LANES
    if count == 0:
        return result
    # Places past the end read as zeros, and are not written. The list's length does not depend on
    # the chunk's, so XLA compiles it once for all the stages.
    (places,) = jnp.nonzero(needed, size=2 * count + _VECTOR_LANES, fill_value=count)

    def update(chunk: Array, result: Result) -> Result:
        at = lax.dynamic_slice_in_dim(places, chunk * size, size)
        taken = jax.tree.map(lambda x: x.at[at].get(mode="fill", fill_value=0), (result, *batches))
        return jax.tree.map(lambda x, new: on_xla.with_rows(x, at, new), result, function(*taken))

    return loops.fori_loop(0, (needed.sum() + size - 1) // size, update, result)


def select_problems(chosen: Array, these: Result, others: Result) -> Result:
    """Each problem's whole result from one flat batch or the other."""
    xp = namespace(chosen)
    return jax.tree.map(
        lambda a, b: xp.where(xp.expand_dims(chosen, tuple(range(1, a.ndim))), a, b), these, others
    )
