"""A progress bar on standard error."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(total: int, *, shown: bool) -> Iterator[Callable[[int, str], None]]:
    """Yields a function that takes how much is done and a short label."""
    if not shown:
        yield lambda done, label: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task("starting", total=total)
        yield lambda done, label: bar.update(task, completed=done, description=label)
        bar.update(task, completed=total)
