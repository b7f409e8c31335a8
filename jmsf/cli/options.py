"""The options and the output that several commands share."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import jmsf
from jmsf.io.containers import NAMED_SUFFIXES, suffix_of, to_json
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


def report(
    summary: dict[str, Any], as_json: bool, arrays: dict[str, np.ndarray] | None = None
) -> None:
    arrays = arrays or {}
    if as_json:
        summary = summary | {name: to_json(np.asarray(array)) for name, array in arrays.items()}
        finite = {
            k: None if isinstance(v, float) and not math.isfinite(v) else v
            for k, v in summary.items()
        }
        typer.echo(json.dumps(finite, indent=2))
        return
    shown = {key: value for key, value in summary.items() if value not in (None, [], {})}
    width = max(map(len, shown))
    for key, value in shown.items():
        typer.echo(f"{key.replace('_', ' '):{width}}  {readable(value)}")
    for name, array in arrays.items():
        digits = np.array2string(np.asarray(array), precision=15, suppress_small=True)
        typer.echo(f"{name.replace('_', ' ')}\n{digits}")


def readable(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.5g}" if abs(value) >= 0.01 else f"{value:.2g}"
    if isinstance(value, dict):
        return "; ".join(f"{key} {readable(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        more = f", and {len(value) - 20} more" if len(value) > 20 else ""
        return ", ".join(str(item) for item in value[:20]) + more
    return str(value)
