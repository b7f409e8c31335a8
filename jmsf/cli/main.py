"""Read the command line. JAX is imported only once there is work to do."""

import contextlib
import importlib
import inspect
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import typer

import jmsf
from jmsf.cli.flags import COMMANDS
from jmsf.core.messages import Message
from jmsf.core.progress import reporting

_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|Out of memory|MemoryError")
app = typer.Typer(
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _as_function(flags: type, module: str) -> Callable[..., None]:
    def run(**given: Any) -> None:
        _set_up_process()
        command = getattr(importlib.import_module(f"jmsf.cli.{module}"), run.__name__)
        with naming_its_input(given):
            command(flags(**given))

    run.__name__, run.__doc__ = flags.__name__.lower(), flags.__doc__
    run.__annotations__ = inspect.get_annotations(flags)
    run.__signature__ = inspect.signature(flags)  # type: ignore[attr-defined]
    return run


for command in map(_as_function, COMMANDS, COMMANDS.values()):
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"jmsf {jmsf.__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Matrix spectral factorization and multiwavelet design.

    \b
    Examples:
      jmsf factorize P.csv -o H.csv
      jmsf show sa4 --plot sa4.png
      jmsf denoise noisy.png -o clean.png
    """


def main() -> None:
    if hasattr(sys.stdout, "reconfigure"):  # a heading may have letters that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with plain_warnings(), reporting(say):
            app(prog_name="jmsf")
    except (ValueError, OSError, ImportError, MemoryError) as error:
        say(error)
        sys.exit(1)


def _set_up_process() -> None:
    signal.signal(signal.SIGINT, lambda number, _: os._exit(128 + number))  # while JAX loads
    import jax

    from jmsf.cli.process import cache_compiled_code, stop_on_signals

    jax.config.update("jax_enable_x64", True)
    cache_compiled_code()
    stop_on_signals()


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
        subject = next(subjects, "it")
        raise MemoryError(f"There is not enough memory for {subject}.{detail}") from error
