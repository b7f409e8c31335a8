"""Errors and warnings in the words of the command line."""

import contextlib
import functools
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import typer

_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|Out of memory|MemoryError")
# The library's advice names its arguments, and these are the flags that set them.
_FLAGS = {
    r"Use --force, or overwrite=True,": "Use --force",
    r"(Set|one with|[Pp]ass|Give|[Rr]aise) (decimal|variable|tolerance|sigma|noise)\b": r"\1 --\2",
    r"\bn_fft=": "--n-fft ",
    r"\bn_fft\b": "--n-fft",
    r"\b(noise|level|taps|prefilter)=": r"--\1 ",
    r"\bthrow=False": "--keep-going",
    r"use from_spectrum and factorize": "give its coefficients to jmsf factorize",
}


def in_flags(message: str) -> str:
    for pattern, flag in _FLAGS.items():
        message = re.sub(pattern, flag, message)
    return message


def say(message: object) -> None:
    typer.echo(f"jmsf: {in_flags(str(message))}", err=True)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show warnings without the source code that raised them."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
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
