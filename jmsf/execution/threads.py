"""Use every core for one batch. XLA's CPU backend runs a loop on a single thread."""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.arrays import is_traced, x64_enabled
from jmsf.execution.blas import single_threaded_blas
from jmsf.execution.chunks import pad_batch

Result = TypeVar("Result")

_ENTRIES_PER_THREAD = 2048  # with fewer, handing work over costs more than it saves


def thread_count(batch: Any) -> int:
    """Among how many threads to share polynomials. Traced and non-CPU batches stay whole."""
    threads = min(batch.size // _ENTRIES_PER_THREAD, math.prod(batch.shape[:-3]))
    if threads < 2 or is_traced(batch) or not _on_one_cpu(batch):
        return 1
    return min(threads, _cores())


def on_all_cores(function: Callable[[Array], Result], batch: Any) -> Result:
    """Apply a batched function to a flat batch of polynomials."""
    if (threads := thread_count(batch)) == 1:
        return function(batch)
    pieces = _split(batch, threads)
    if is_traced(pieces[0]):  # the batch is a constant inside someone's jit
        return function(batch)
    x64, (device,) = x64_enabled(), pieces[0].devices()

    def run(piece: Array) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):  # both are local to a thread
            return jax.block_until_ready(function(piece))

    with single_threaded_blas():
        return _join(list(_pool().map(run, pieces)), len(batch))


@functools.partial(jax.jit, static_argnums=1)
def _split(batch: Array, pieces: int) -> list[Array]:
    return jnp.split(pad_batch(batch, pieces), pieces)


@functools.partial(jax.jit, static_argnums=1)
def _join(results: list[Result], count: int) -> Result:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *results)


def _on_one_cpu(batch: Any) -> bool:
    if isinstance(batch, np.ndarray):
        return jax.default_backend() == "cpu"
    return [device.platform for device in batch.devices()] == ["cpu"]


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_cores(), thread_name_prefix="jmsf")
