"""Let Ctrl-C end the command quietly while JAX is still being imported, which takes a second.

The package is imported before any of the command's own code, so it has to import this first.
"""

import os
import signal
import sys
import threading
from pathlib import Path


def _is_the_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # as Python has it while it looks for the module to run
        return sys.orig_argv[-len(sys.argv)] in ("jmsf", "-mjmsf")
    return bool(sys.argv) and Path(sys.argv[0]).name in ("jmsf", "jmsf.exe")


if _is_the_command() and threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, lambda number, _: os._exit(128 + number))
