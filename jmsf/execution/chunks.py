"""Cut a flat batch into pieces of a size that suits the device."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Result = TypeVar("Result")

_ACCELERATOR_ENTRIES = 2**26


def chunk_size(on_cpu: int, work_entries: int) -> int:
    """A CPU wants chunks that fit its cache, and an accelerator as much work as fits at all."""
    if jax.default_backend() == "cpu":
        return on_cpu
    return max(_ACCELERATOR_ENTRIES // work_entries, 1)


def map_batch(function: Callable[[Array], Result], polynomials: Array) -> Result:
    """Apply a function of a flat batch to polynomials with any leading axes."""
    batch = polynomials.shape[:-3]
    result = function(flatten(polynomials))
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result)


def flatten(polynomials: Array) -> Array:
    return polynomials.reshape(-1, *polynomials.shape[-3:])


def map_chunks(function: Callable[..., Result], size: int, *batches: Array) -> Result:
    """Apply a batched function to chunks of at most `size` problems, and join the results."""
    count = len(batches[0])
    if count == 0:
        one = [jax.ShapeDtypeStruct((1, *batch.shape[1:]), batch.dtype) for batch in batches]
        shapes = jax.eval_shape(function, *one)
        return jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape[1:]), leaf.dtype), shapes)
    if count <= size:
        return function(*batches)

    def split(batch: Array) -> Array:
        return pad_batch(batch, size).reshape(-1, size, *batch.shape[1:])

    results = lax.map(lambda chunks: function(*chunks), [split(batch) for batch in batches])
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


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
    count = len(needed)
    size = min(size, count)
    if count == 0:
        return result
    # Places past the end read as zeros, and are not written.
    (places,) = jnp.nonzero(needed, size=count + size, fill_value=count)

    def update(chunk: Array, result: Result) -> Result:
        at = lax.dynamic_slice_in_dim(places, chunk * size, size)
        taken = jax.tree.map(lambda x: x.at[at].get(mode="fill", fill_value=0), (result, *batches))
        return jax.tree.map(lambda x, new: x.at[at].set(new, mode="drop"), result, function(*taken))

    return lax.fori_loop(0, (needed.sum() + size - 1) // size, update, result)


def select_problems(chosen: Array, these: Result, others: Result) -> Result:
    """Each problem's whole result from one flat batch or the other."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(chosen, range(1, a.ndim)), a, b), these, others
    )
