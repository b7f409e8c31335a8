"""The command's own process: its signals, its cache of compiled code, and its memory."""

import contextlib
import os
import re
import signal
import socket
import threading
import warnings
from pathlib import Path
from typing import Any

import jax

from jmsf.io.files import discard_partial_files

_SHOW_CURSOR = b"\x1b[?25h\n"  # which a progress bar hides
_MOST_BYTES = 2**28  # a thousand programs or so
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'")
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def stop_on_signals() -> None:
    """Stop at once on Ctrl-C or SIGTERM, and leave no partial file.

    Python runs a handler only between its own instructions, and one call into XLA or LAPACK can
    take minutes. So a thread of its own waits for the signal.
    """
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: _stop(number))
    threading.Thread(target=lambda: _stop(receiver.recv(1)[0]), daemon=True).start()


def _stop(number: int) -> None:
    discard_partial_files()
    if os.isatty(2):
        os.write(2, _SHOW_CURSOR)
    os._exit(128 + number)


def cache_compiled_code() -> None:
    """Keep compiled code between runs, in the user's cache folder or one that JAX is given."""
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    with contextlib.suppress(OSError, RuntimeError):  # then there is nowhere to keep it
        folder = Path(
            named or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jmsf")
        )
        if not named:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not os.access(folder, os.W_OK):
                return
            for entry in folder.glob("*-cache"):  # JAX cannot evict one whose last use it lacks
                if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
                    entry.unlink()
            jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
            jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        _drop_damaged_entries(folder)


def _drop_damaged_entries(folder: Path) -> None:
    """JAX warns of one and compiles again, but would leave it there for every later run."""
    show = warnings.showwarning

    def drop_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (damaged := _DAMAGED.match(str(message))):
            return show(message, *details, **more)
        for path in folder.glob(f"{damaged[1]}-*-cache"):
            with contextlib.suppress(OSError):
                path.unlink()

    warnings.filterwarnings("always", _DAMAGED.pattern)
    warnings.showwarning = drop_or_show


def check_memory(needed: int) -> None:
    """Refuse work that cannot fit, before the system ends the process without a word."""
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):  # not on Windows
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if limits and needed > min(limits):
        raise MemoryError(
            f"It needs about {needed / 2**30:.1f} GiB, and there are {min(limits) / 2**30:.1f}."
        )
