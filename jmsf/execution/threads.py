"""Use every core for one batch. XLA's CPU backend runs a loop on a single thread."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.arrays import is_traced, standard_promotion, x64_enabled
from jmsf.execution.blas import single_threaded_blas
from jmsf.execution.chunks import is_on_cpu, pad_batch

Result = TypeVar("Result")

_SMALLEST_BLOCK = 128  # smaller batches share this shape, and so one compiled program
_ENTRIES_PER_THREAD = 2048  # with fewer, handing work over costs more than it saves


def is_worth_threads(batch: Any) -> bool:
    """Whether a batch is large, concrete and on one CPU, with other cores to spare."""
    large = not is_traced(batch) and batch.size >= 2 * _ENTRIES_PER_THREAD
    return large and is_on_cpu(batch) and _cores() > 1


def on_all_cores(function: Callable[[Array], Result], batch: Any) -> Result:
    """Apply a batched function to a flat batch that `is_worth_threads`."""
    pieces = _split(batch, min(batch.size // _ENTRIES_PER_THREAD, len(batch), _cores()))
    if is_traced(pieces[0]):  # the batch is a constant inside someone's jit
        return function(batch)
    return _join(_in_threads(function, pieces), len(batch))


def map_blocks(function: Callable[[Any], Result], size: int, batch: np.ndarray) -> Result:
    """Apply a batched function to host arrays, in blocks whose shape hardly depends on theirs."""
    size = min(size, max(1 << (len(batch) - 1).bit_length(), _SMALLEST_BLOCK))
    padded = np.pad(batch, [(0, -len(batch) % size)] + [(0, 0)] * (batch.ndim - 1))
    blocks = np.split(padded, len(padded) // size)
    results = [function(blocks[0]), *_in_threads(function, blocks[1:])]  # the first one compiles
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(batch)], *results)


def _in_threads(function: Callable[[Any], Result], pieces: list[Any]) -> list[Result]:
    x64, device = x64_enabled(), jax.default_device.value

    def run(piece: Any) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):  # both are local to a thread
            return jax.block_until_ready(standard_promotion(function)(piece))

    with single_threaded_blas():
        return list((_pool().map if len(pieces) > 1 else map)(run, pieces))


@functools.partial(jax.jit, static_argnums=1)
def _split(batch: Array, pieces: int) -> list[Array]:
    return jnp.split(pad_batch(batch, pieces), pieces)


@functools.partial(jax.jit, static_argnums=1)
def _join(results: list[Result], count: int) -> Result:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *results)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_cores(), thread_name_prefix="jmsf")
