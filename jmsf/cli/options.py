"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

import jmsf
from jmsf.io.containers import NAMED_SUFFIXES, suffix_of
from jmsf.io.files import check_destination

PLOT_SUFFIXES = (".png", ".pdf", ".svg")

Input = Annotated[
    Path, typer.Argument(metavar="FILE", show_default=False, help="The file to read.")
]
Output = Annotated[Path, typer.Option("--output", "-o", help="The file to write.")]
OptionalOutput = Annotated[Path | None, typer.Option("--output", "-o", help="The file to write.")]
Plot = Annotated[Path | None, typer.Option(help="Draw it into a .png, .pdf or .svg.")]
Force = Annotated[bool, typer.Option("--force", "-f", help="Replace an existing output.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")]
Variable = Annotated[str | None, typer.Option(help="The array to take, such as P or s.P.")]
Decimal = Annotated[str | None, typer.Option(help="'.' or ',', if a text table is ambiguous.")]
Header = Annotated[int | None, typer.Option(help="The line of a table's header, or 0 for none.")]
Rows = Annotated[str | None, typer.Option(help="The lines of its data, such as 2:65, 2: or :65.")]
Encoding = Annotated[str | None, typer.Option(help="Its code page, such as cp1251.")]
Noise = Annotated[float | None, typer.Option(help="The relative error in the entries of P.")]
PrefilterName = Annotated[str | None, typer.Option(help="A prefilter in place of the bank's own.")]
KeepGoing = Annotated[
    bool,
    typer.Option("--keep-going", help="If problems fail, write NaN for them and keep the rest."),
]


def check_output(output: Path | None, suffixes: tuple[str, ...], *inputs: Path) -> None:
    """Refuse a bad output before any work is done."""
    if output is not None:
        suffix_of(output, suffixes)
        check_destination(output, *inputs)


def open_bank(name: str, prefilter: str | None = None) -> jmsf.FilterBank:
    """A bank from the catalog or from a file."""
    is_file = Path(name).suffix.lower() in NAMED_SUFFIXES
    return jmsf.bank(jmsf.io.load_bank(name) if is_file else name, prefilter=prefilter)
