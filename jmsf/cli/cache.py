"""Keep compiled code between runs of the command."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax

_MOST_BYTES = 2**28  # a thousand programs or so
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'")


def cache_compiled_code() -> None:
    """In the user's own cache folder. One that the environment names is passed to JAX as it is."""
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
