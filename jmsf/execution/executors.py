"""The choice between NumPy, which starts at once, and XLA, which is faster once it has compiled.

A call runs in NumPy until the time that XLA would have saved at its shape, this call included,
would have paid for compiling. That costs at most about twice the better choice. Times are estimated
from the shapes and never read from a clock, so a script makes the same choices each time it runs.
"""

import contextlib
import contextvars
import threading
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import jax

from jmsf.arrays import is_on_cpu, is_on_one_device

_NAMES = ("auto", "numpy", "xla")
_MOST_ACCOUNTS = 4096  # a shape that this many others have followed is no longer a frequent one

_forced = contextvars.ContextVar("executor", default="auto")
_accounts: dict[Hashable, float] = {}  # the time lost so far at each shape, the latest last
_lock = threading.Lock()


class Cost(NamedTuple):
    """In seconds on one core. Only the ratio matters, and only to within a factor of two."""

    saving: float  # by how much the compiled call is faster than NumPy
    compiling: float


@contextlib.contextmanager
def executor(name: Literal["auto", "numpy", "xla"]) -> Iterator[None]:
    """Choose what runs jmsf's computations inside a `with` block, in this thread.

    The answers agree to within their error, and have the same type and placement. Traced values
    and arrays on a mesh always go to XLA.

    Args:
        name: "numpy" compiles nothing, and "xla" compiles each new shape at once. The default,
            "auto", takes NumPy on a CPU until compiling pays.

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


def dictated(arrays: Sequence[Any]) -> str | None:
    """The executor that these arrays or the caller insist on, if any."""
    name = _forced.get()
    if name == "xla" or not all(map(is_on_one_device, arrays)):
        return "xla"
    if not jax.sharding.get_abstract_mesh().empty:
        return "xla"
    if name == "numpy":
        return name
    return None if all(map(is_on_cpu, arrays)) else "xla"


def compiling_pays(shape: Hashable, cost: Cost) -> bool:
    """Charge one call to the account of its `shape`. An account that has paid starts again."""
    with _lock:
        if (lost := _accounts.pop(shape, 0) + cost.saving) >= cost.compiling:
            return True
        _accounts[shape] = lost
        if len(_accounts) > _MOST_ACCOUNTS:
            del _accounts[next(iter(_accounts))]
        return False
