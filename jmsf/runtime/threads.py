"""Use every core for one batch. XLA's CPU backend runs a loop on a single thread."""

import contextvars
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jmsf.backends.blas import single_threaded_blas, usable_cores
from jmsf.backends.settings import standard_settings
from jmsf.core.arrays import is_traced, x64_enabled
from jmsf.runtime.chunks import Platform, as_flat, from_flat, platform_of
from jmsf.runtime.compilation import compiled

Result = TypeVar("Result")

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
    return _join(_in_threads(function, pieces), batch.shape)


def _in_threads(function: Callable[[Any], Result], pieces: list[Any]) -> list[Result]:
    x64, device, context = x64_enabled(), jax.default_device.value, contextvars.copy_context()

    def run(piece: Any) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):  # both are local to a thread
            return jax.block_until_ready(context.copy().run(standard_settings(function), piece))

    with single_threaded_blas():
        return list(_pool().map(run, pieces))


@compiled(static=1)
def _split(batch: Array, pieces: int) -> list[Array]:
    # Repeats fill the batch up. Zeros would fail, and so have every later stage compiled for them.
    flat = as_flat(batch, batch.shape)
    return jnp.split(jnp.concatenate([flat, flat[: -len(flat) % pieces]]), pieces)


@compiled(static=1)
def _join(results: list[Result], shape: tuple[int, ...]) -> Result:
    count = math.prod(shape[:-3])
    return from_flat(jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *results), shape)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), thread_name_prefix="jmsf")
