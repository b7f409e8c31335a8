"""Stop at once on Ctrl-C or SIGTERM, and leave no partial file.

Python runs a handler only between its own instructions, and one call into XLA or LAPACK can take
minutes. So a thread of its own waits for the signal.
"""

import os
import signal
import socket
import threading

from jmsf.io.files import discard_partial_files

_SHOW_CURSOR = b"\x1b[?25h\n"  # which a progress bar hides


def stop_on_signals() -> None:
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
