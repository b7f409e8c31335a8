"""Set up the process, and run one command."""

import sys
from typing import Annotated

import jax
import typer

import jmsf
from jmsf.cli.bank_commands import banks, build, show
from jmsf.cli.cache import cache_compiled_code
from jmsf.cli.denoise_command import denoise
from jmsf.cli.design_command import design
from jmsf.cli.factorize_command import factorize
from jmsf.cli.granger_command import granger
from jmsf.cli.interrupts import stop_on_signals
from jmsf.cli.messages import naming_its_input, plain_warnings, say
from jmsf.cli.spectrum_command import spectrum
from jmsf.core.progress import reporting

app = typer.Typer(
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (factorize, spectrum, granger, banks, show, build, design, denoise):
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(naming_its_input(command))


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
    try:
        with plain_warnings(), reporting(say):
            _set_up_process()
            app(prog_name="jmsf")
    except (ValueError, OSError, ImportError, MemoryError) as error:
        say(error)
        sys.exit(1)


def _set_up_process() -> None:
    jax.config.update("jax_enable_x64", True)
    cache_compiled_code()
    stop_on_signals()
