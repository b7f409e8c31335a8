"""Keep a forked process from waiting for threads that it no longer has."""

import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jmsf.core.arrays import is_traced
from jmsf.core.jax_details import has_started, refusing_to_run

_NEEDS_XLA = (
    "This call needs XLA, which would hang here: the process was forked after JAX had started. "
    "Start workers with multiprocessing.get_context('spawn'), or before the first call of jmsf."
)
_ALIGNMENT = 64  # bytes, which XLA asks of its buffers on a CPU
_at_fork = getattr(os, "register_at_fork", lambda **_: None)  # Windows does not fork
_without_xla = False


def has_lost_xla() -> bool:
    """Whether XLA's threads stayed behind in a parent process."""
    return _without_xla


def call_without_xla(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call `function`, and raise where it would compile, run a program or wait for one."""
    leaves = jax.tree.leaves((arguments, keywords))
    arrays: list[Any] = [x for x in leaves if isinstance(x, jax.Array) and not is_traced(x)]
    if not all(array.is_ready() for array in arrays):
        raise RuntimeError(f"An argument is a JAX array that XLA has yet to fill. {_NEEDS_XLA}")
    with refusing_to_run(_NEEDS_XLA):
        return function(*arguments, **keywords)


def aligned_copy(array: np.ndarray) -> np.ndarray:
    """A copy that XLA adopts as it is. It would leave an unaligned one to its lost threads."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    memory = np.empty(array.size * dtype.itemsize + _ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, dtype, memory, offset=-memory.ctypes.data % _ALIGNMENT)
    copy[...] = array
    return copy


def fork_safe_lock() -> threading.Lock:
    """A lock that a fork waits for, so that no child finds it held by a thread that is gone."""
    lock = threading.Lock()
    _at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
    return lock


def _note_the_fork() -> None:
    global _without_xla
    _without_xla = _had_started


def _look_before_the_fork() -> None:
    global _had_started
    _had_started = has_started()


_had_started = False
_at_fork(before=_look_before_the_fork, after_in_child=_note_the_fork)
