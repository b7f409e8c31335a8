"""Errors and warnings in the words of the command line."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import Any

import typer

from jmsf.core.messages import Message

_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|Out of memory|MemoryError")


def say(*parts: object) -> None:
    typer.echo(f"jmsf: {Message(*parts).in_a_shell}", err=True)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show warnings without the source code that raised them."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say("warning: ", message)
        yield


@contextlib.contextmanager
def naming_its_input(arguments: dict[str, Any]) -> Iterator[None]:
    """When memory runs out, in Python or in XLA, say on what."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        from_xla = not isinstance(error, MemoryError)
        if from_xla and not _OUT_OF_MEMORY.search(str(error)):
            raise
        subjects = (arguments[key] for key in ("file", "start", "bank") if key in arguments)
        detail = "" if from_xla else f" {error}".rstrip()
        raise MemoryError(
            f"There is not enough memory for {next(subjects, 'it')}.{detail}"
        ) from error
