"""Use every core for one batch. XLA's CPU backend runs a loop on a single thread."""

import contextvars
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.backends.blas import single_threaded_blas, usable_cores
from jmsf.backends.settings import standard_settings
from jmsf.core.arrays import is_traced, x64_enabled
from jmsf.runtime.chunks import Platform, flatten, platform_of
from jmsf.runtime.compilation import compiled, is_running_in_numpy

Result = TypeVar("Result")

_SMALLEST_BLOCK = 128  # smaller batches share this shape, and so one compiled program
_ENTRIES_PER_THREAD = 2048  # with fewer, handing work over costs more than it saves


def on_all_cores(function: Callable[[Array], Result], batch: Any) -> Result:
    """Apply a compiled function to a batch, in threads if it is large, concrete and on a CPU."""
    large = not is_traced(batch) and batch.ndim > 3 and batch.size >= 2 * _ENTRIES_PER_THREAD
    if not large or platform_of(batch) is not Platform.CPU:
        return function(batch)
    count = min(batch.size // _ENTRIES_PER_THREAD, math.prod(batch.shape[:-3]), usable_cores())
    # Inside a caller's jit, the pieces of even a concrete batch are traced.
    if count == 1 or is_traced((pieces := _split(batch, count))[0]):
        return function(batch)
    return _join(_in_threads(function, pieces), batch.shape[:-3])


def map_blocks(function: Callable[[Any], Result], size: int, batch: np.ndarray) -> Result:
    """Apply a batched function to host arrays, in blocks whose shape hardly depends on theirs."""
    if is_running_in_numpy():  # where a new shape costs nothing
        return function(batch)
    size = min(size, max(1 << (len(batch) - 1).bit_length(), _SMALLEST_BLOCK))
    padded = np.pad(batch, [(0, -len(batch) % size)] + [(0, 0)] * (batch.ndim - 1))
    blocks = np.split(padded, len(padded) // size)
    results = [function(blocks[0]), *_in_threads(function, blocks[1:])]  # the first one compiles
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(batch)], *results)


def _in_threads(function: Callable[[Any], Result], pieces: list[Any]) -> list[Result]:
    x64, device, context = x64_enabled(), jax.default_device.value, contextvars.copy_context()

    def run(piece: Any) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):  # both are local to a thread
            return jax.block_until_ready(context.copy().run(standard_settings(function), piece))

    with single_threaded_blas():
        return list((_pool().map if len(pieces) > 1 else map)(run, pieces))


@compiled(static=1)
def _split(batch: Array, pieces: int) -> list[Array]:
    # Repeats fill the batch up. Zeros would fail, and so have every later stage compiled for them.
    flat = flatten(batch)
    return jnp.split(jnp.concatenate([flat, flat[: -len(flat) % pieces]]), pieces)


@compiled(static=1)
def _join(results: list[Result], batch: tuple[int, ...]) -> Result:
    def joined(*leaves: Array) -> Array:
        return jnp.concatenate(leaves)[: math.prod(batch)].reshape(batch + leaves[0].shape[1:])

    return jax.tree.map(joined, *results)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), thread_name_prefix="jmsf")
