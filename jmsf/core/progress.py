"""Progress on standard error. Long work says what it is doing, and whoever listens shows it."""

import contextlib
import contextvars
import time
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 2  # work that is over sooner needs no comment, and nor does each small step

_listener: contextvars.ContextVar[Callable[[str, bool], None] | None] = contextvars.ContextVar(
    "listener", default=None
)


def report(activity: str) -> None:
    if listener := _listener.get():
        listener(activity, False)


def announce(activity: str) -> None:
    """Report at once, before long work that cannot report while it runs."""
    if listener := _listener.get():
        listener(activity, True)


def is_heard() -> bool:
    return _listener.get() is not None


@contextlib.contextmanager
def reporting(show: Callable[[str], None]) -> Iterator[None]:
    """Pass on what is reported inside the block, but no more often than every two seconds."""
    last = time.monotonic()

    def listen(activity: str, at_once: bool) -> None:
        nonlocal last
        if at_once or time.monotonic() - last > _QUIET_SECONDS:
            last = time.monotonic()
            show(activity)

    token = _listener.set(listen)
    try:
        yield
    finally:
        _listener.reset(token)


@contextlib.contextmanager
def progress_bar(total: int, *, shown: bool) -> Iterator[Callable[[float, str], None]]:
    """Yields a function that takes how much is done and a short label."""
    if not shown:
        yield lambda done, label: None
        return
    from rich.console import Console
    from rich.progress import Progress

    if is_heard() and not Console(stderr=True).is_terminal:  # a log gets a line now and then
        yield lambda done, label: report(f"{done / total:.0%} done: {label}")
        return
    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task("starting", total=total)
        with reporting(lambda activity: bar.update(task, description=activity, refresh=True)):
            yield lambda done, label: bar.update(task, completed=done, description=label)
        bar.update(task, completed=total)
