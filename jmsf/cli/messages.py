"""Errors and warnings in the words of the command line."""

import contextlib
import functools
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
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


def naming_its_input(command: Callable[..., None]) -> Callable[..., None]:
    """When memory runs out, say on what."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            command(**arguments)
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            from_xla = not isinstance(error, MemoryError)
            if from_xla and not _OUT_OF_MEMORY.search(str(error)):
                raise
            subject = next(arguments[key] for key in ("file", "start", "bank") if key in arguments)
            detail = "" if from_xla else f" {error}".rstrip()
            raise MemoryError(f"There is not enough memory for {subject}.{detail}") from error

    return run
