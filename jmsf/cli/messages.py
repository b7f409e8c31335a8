"""Errors and warnings in the words of the command line."""

import functools
import re
import warnings
from collections.abc import Callable
from typing import Any

import jax
import typer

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


def speaking_plainly(command: Callable[..., None]) -> Callable[..., None]:
    """Show warnings without their source code, and name the input when memory runs out."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            try:
                command(**arguments)
            except (MemoryError, jax.errors.JaxRuntimeError) as error:
                from_xla = not isinstance(error, MemoryError)
                if from_xla and not re.search(
                    "RESOURCE_EXHAUSTED|Out of memory|MemoryError", str(error)
                ):
                    raise
                subject = next(arguments[k] for k in ("file", "bank", "start") if k in arguments)
                detail = "" if from_xla else f" {error}".rstrip()
                raise MemoryError(f"There is not enough memory for {subject}.{detail}") from error

    return run
