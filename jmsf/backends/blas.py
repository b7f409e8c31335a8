"""Keep BLAS on one thread while jmsf does its own threading, or works on small matrices.

Idle BLAS threads spin. Beside ours, or between NumPy's pool and SciPy's, they take the cores from
the threads that have work, and a small factorization runs up to twenty times slower.
"""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any

import threadpoolctl

from jmsf.core.forks import fork_safe_lock

_lock = fork_safe_lock()
_users = 0
_earlier: list[tuple[Any, int]] = []  # each library that we have limited, and its own count


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread. The limit is the whole process's, so the last to leave lifts it."""
    global _users
    with _lock:
        if _users == 0:
            counts = ((library, library.get_num_threads()) for library in _libraries())
            _earlier[:] = [(library, count) for library, count in counts if (count or 1) > 1]
            for library, _ in _earlier:
                _set_threads(library, 1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            for library, count in () if _users else _earlier:
                if library.get_num_threads() == 1:  # or else the caller has set a limit meanwhile
                    _set_threads(library, count)


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _set_threads(library: Any, count: int) -> None:
    # From threadpoolctl 3.8 on, the public method makes the first thread that calls it the only one
    # that is obeyed, which would lock out our other threads and the caller's.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads the BLAS that XLA uses too)

    if usable_cores() == 1:  # BLAS then starts no threads, and the search takes milliseconds
        return []
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
