"""Keep BLAS on one thread while jmsf does its own threading, or works on small matrices.

Idle BLAS threads spin. Beside ours, or between NumPy's pool and SciPy's, they take the cores from
the threads that have work, and a small factorization runs up to twenty times slower.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_lock = threading.Lock()
_users = 0
_restore = contextlib.ExitStack()


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The setting belongs to the process, so the last thread to leave puts it back."""
    global _users
    with _lock:
        if _users == 0:
            _restore.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _restore.close()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that XLA uses too)

    return threadpoolctl.ThreadpoolController()
