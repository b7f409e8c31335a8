"""The choice between NumPy, which starts at once, and XLA, which is faster once it has compiled.

A call runs in NumPy until the time that XLA would have saved at its shape, this call included,
would have paid for compiling. That costs at most about twice the better choice. Times are estimated
from shapes and steps, and no clock is read, so a script makes the same choices each time it runs.
"""

import contextlib
import contextvars
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Literal

import jax

from jmsf.core.arrays import is_at_hand, is_on_one_device
from jmsf.core.forks import fork_safe_lock, has_lost_xla
from jmsf.runtime import timing
from jmsf.runtime.timing import Work

_NAMES = ("auto", "numpy", "xla")
_MOST_ACCOUNTS = 4096  # a shape that this many others have followed is no longer a frequent one

_forced = contextvars.ContextVar("executor", default="auto")
_accounts: dict[Hashable, float] = {}  # the time lost so far at each shape, the latest last
_lock = fork_safe_lock()


@contextlib.contextmanager
def executor(name: Literal["auto", "numpy", "xla"]) -> Iterator[None]:
    """Choose what runs jmsf's computations inside a `with` block, in this thread.

    The answers agree to within their error, and have the same type and placement. Traced values
    and arrays on a mesh always go to XLA.

    Args:
        name: "numpy" compiles nothing, and "xla" compiles each new shape at once. The default,
            "auto", takes NumPy until compiling pays, unless a large array is on an accelerator.

    Returns:
        A context manager.

    Example:
        >>> with jmsf.executor("numpy"):
        ...     print(jmsf.factorize([5, 2]).factor.round(12))
        [2. 1.]
    """
    if name not in _NAMES:
        raise ValueError(f"The executor must be 'auto', 'numpy' or 'xla', not {name!r}.")
    token = _forced.set(name)
    try:
        yield
    finally:
        _forced.reset(token)


def forced_executor() -> str:
    return _forced.get()


def executor_for(work: Work) -> Any:
    """The executor for a series of calls that have this much `work` among them."""
    return executor("xla" if compiling_pays(None, work) and not has_lost_xla() else "auto")


def dictated(arrays: Sequence[Any]) -> str | None:
    """The executor that these arrays or the caller insist on, if any."""
    name = _forced.get()
    if name == "xla" or not all(map(is_on_one_device, arrays)):
        return "xla"
    if not jax.sharding.get_abstract_mesh().empty:
        return "xla"
    if name == "numpy" or has_lost_xla():
        return "numpy"
    return None if is_at_hand(*arrays) else "xla"


def compiling_pays(shape: Hashable, work: Work) -> bool:
    """Whether one more call would pay off the account of its `shape`, which is then closed."""
    with _lock:
        if pays := _accounts.get(shape, 0) + timing.saving(work) >= timing.compiling(work):
            _accounts.pop(shape, None)
        return pays


def charge(shape: Hashable, work: Work, trips: int) -> None:
    """Book a call that ran in NumPy. Its loops' `trips` show if the data was unusually hard."""
    with _lock:
        _accounts[shape] = _accounts.pop(shape, 0) + timing.saving(work, trips)
        if len(_accounts) > _MOST_ACCOUNTS:
            del _accounts[next(iter(_accounts))]
