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
