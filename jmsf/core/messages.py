"""Messages that carry their remedies as data, so that the command can word them as flags.

A file's name or a cell's text is only ever a part of its own, which nothing rewrites.
"""

import inspect
import shlex
import warnings
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:  # the command's help must not wait for NumPy
    import numpy as np


class Remedy(NamedTuple):
    in_python: str
    in_a_shell: str


def option(name: str, value: object = None) -> Remedy:
    """An argument and the flag of the same name, with a value if one is given."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return Remedy(name, flag)
    return Remedy(f"{name}={value!r}", f"{flag} {shlex.quote(str(value))}")


class Message(str):
    """A string that is worded for Python, and has the wording for the command `in_a_shell`.

    Its parts may be text, remedies, other messages or errors.
    """

    in_a_shell: str

    def __new__(cls, *parts: object) -> "Message":
        words = [_both_wordings(part) for part in parts]
        message = super().__new__(cls, "".join(part.in_python for part in words))
        message.in_a_shell = "".join(part.in_a_shell for part in words)
        return message


def warn(message: str) -> None:
    """A warning that points at the caller's own line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(
        ("jmsf.", "numpy.", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(UserWarning(message), stacklevel=level)


def at_first_failure(failed: "np.ndarray", members: str) -> str:
    """A clause that says where a batch has `failed`. For a single problem it is empty."""
    if not failed.ndim:
        return ""
    index = tuple(int(places[0]) for places in failed.nonzero())
    return f" for {failed.sum()} of the {members}, first at index {index}"


def _both_wordings(part: object) -> Remedy:
    if isinstance(part, BaseException) and len(part.args) == 1:
        part = part.args[0] if isinstance(part.args[0], Message) else part
    if isinstance(part, Message):
        return Remedy(str(part), part.in_a_shell)
    return part if isinstance(part, Remedy) else Remedy(str(part), str(part))
