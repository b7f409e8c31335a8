"""Keep a forked process from waiting for threads that it no longer has."""

import contextlib
import os
import threading
from collections.abc import Iterator

import jax

from jmsf.core.jax_details import has_started

_CANNOT_COMPILE = (
    "This call needs XLA, which would hang here: the process was forked after JAX had started. "
    "Start workers with multiprocessing.get_context('spawn'), or before the first call of jmsf."
)
_at_fork = getattr(os, "register_at_fork", lambda **_: None)  # Windows does not fork
_without_xla = False


def has_lost_xla() -> bool:
    """Whether XLA's threads stayed behind in a parent process."""
    return _without_xla


@contextlib.contextmanager
def refusing_xla() -> Iterator[None]:
    """Inside this, whatever would compile or run a program raises instead."""
    try:
        with jax.no_tracing(True), jax.no_execution(True):
            yield
    except RuntimeError as error:
        if "no_tracing" not in str(error) and "no_execution" not in str(error):
            raise
        raise RuntimeError(_CANNOT_COMPILE) from None


def fork_safe_lock() -> threading.Lock:
    """A fork waits for it, so that no child finds it held by a thread that is gone."""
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
