"""`jmsf banks`, `jmsf show` and `jmsf build`."""

import json
import re
import sys
from typing import Annotated, Any

import numpy as np
import typer

import jmsf
from jmsf.banks.catalog import CATALOG
from jmsf.banks.filter_bank import EXACT_DEFECT
from jmsf.cli import options, report
from jmsf.io.containers import NAMED_SUFFIXES
from jmsf.io.files import writing
from jmsf.io.saved_banks import FILTERS

_LATER_MEMBER = re.compile(r"(alpert|db)([5-9]|\d\d)")
_FAMILIES = """
These families go on: alpert1 to alpert64, and every discrete wavelet of PyWavelets, which are
db1 to db38, sym2 to sym20, coif1 to coif17, bior1.1 to bior6.8, rbio1.1 to rbio6.8 and dmey."""
_COLUMNS = """
A bank has r scaling functions, and each of its filters has as many r x r coefficients as taps.
Its prefilter turns samples into vectors of size r."""
PROPERTIES = {
    "r": "the number of scaling functions",
    "taps": "the r x r coefficients in each filter",
    "prefilter": "turns samples into vectors",
    "reconstruction_defect": "zero if the bank reconstructs exactly",
    "orthogonality_defect": "zero if it is orthogonal",
    "approximation_order": "polynomials of lower degree are reproduced",
    "balancing_order": "sampled polynomials of lower degree leave no details",
    "gmp_order": "how flat the lowpass is at 0 and at pi, and the highpass at 0",
    "sobolev_exponent": "derivatives in the mean square: higher is smoother",
    "coding_gain_db": "if neighbours correlate by 0.95: higher compresses better",
    "table7_coding_gain_db": "the same idea, as the paper computes it",
    "symmetry": "1 for an even function, -1 for an odd one, and else 0",
}
_SHOWN = PROPERTIES | {"available_prefilters": "for --prefilter", "plot": "draws the bank"}


def banks(as_json: options.AsJson = False) -> None:
    """List the banks in the catalog.

    \b
    Example:
      jmsf banks
    """
    rows: list[dict[str, Any]] = [
        {"name": name, "r": r, "taps": taps, "kind": kind, "prefilter": prefilter}
        for name, (r, taps, kind, prefilter, _) in CATALOG.items()
    ]
    if as_json:
        typer.echo(json.dumps(rows, indent=2))
        return
    shown = [row for row in rows if not _LATER_MEMBER.fullmatch(row["name"])]
    for row in [{key: key for key in rows[0]}, *shown]:
        typer.echo("{name:17}{r:<3}{taps:<6}{kind:19}{prefilter}".format(**row))
    typer.echo(f"{_FAMILIES}\n{_COLUMNS}")


def show(
    bank: Annotated[str, typer.Argument(help="A name from the catalog, or a saved bank.")],
    prefilter: options.PrefilterName = None,
    plot: options.Plot = None,
    force: options.Force = False,
    as_json: options.AsJson = False,
    coefficients: Annotated[
        bool, typer.Option("--coefficients", help="Print the filters' coefficients too.")
    ] = False,
) -> None:
    """Print a bank's properties, and draw it.

    \b
    Examples:
      jmsf show sa4 --plot sa4.png
      jmsf show ghm --prefilter interpolating
      jmsf show mine.json --json
    """
    options.check_output(plot, options.PLOT_SUFFIXES)
    found = options.open_bank(bank, prefilter)
    summary = jmsf.analysis.summarize(found)
    if plot:
        with writing(plot, force) as file:
            jmsf.plot.overview(found).savefig(file, format=plot.suffix[1:].lower(), dpi=120)
    filters = {name: getattr(found, name) for name in FILTERS if coefficients}
    filters = {name: np.asarray(taps) for name, taps in filters.items() if taps is not None}
    figures = {**summary, "plot": plot and str(plot)}
    if as_json:
        report.print_json(figures, **filters)
        return
    with np.printoptions(threshold=sys.maxsize):
        listed = [f"{name}\n{report.with_all_digits(taps)}" for name, taps in filters.items()]
    report.print_text(
        "\n".join([f"{found.name} is {_in_a_phrase(summary)}.", *listed]), figures, _SHOWN
    )


def _in_a_phrase(summary: dict[str, Any]) -> str:
    kind = "an orthogonal" if summary["orthogonality_defect"] <= EXACT_DEFECT else "a biorthogonal"
    kind = kind if summary["reconstruction_defect"] <= EXACT_DEFECT else "an inexact"
    r, taps, order = (summary[key] for key in ("r", "taps", "approximation_order"))
    return f"{kind} bank with r = {r}, {taps} taps and approximation order {order}"


def build(
    file: options.Input,
    output: options.Output,
    noise: options.Noise = None,
    variable: options.Variable = None,
    decimal: options.Decimal = None,
    force: options.Force = False,
    as_json: options.AsJson = False,
    header: options.Header = None,
    rows: options.Rows = None,
    encoding: options.Encoding = None,
) -> None:
    """Make an orthogonal bank from a half-band product filter.

    Factorizes FILE, finds among its factors the smoothest of the highest approximation order,
    completes it and saves the bank as .json, .npz or .mat.

    \b
    Example:
      jmsf build P.csv -o bank.json
    """
    options.check_output(output, NAMED_SUFFIXES, file)
    P = jmsf.io.load_product_filter(
        file, variable=variable, decimal=decimal, header=header, rows=rows, encoding=encoding
    )
    bank = jmsf.design.bank_from_product_filter(P, noise=noise)
    jmsf.io.save_bank(output, bank, overwrite=force)
    summary = jmsf.analysis.summarize(bank)
    if as_json:
        report.print_json({**summary, "output": str(output)})
    else:
        report.print_text(f"Wrote {_in_a_phrase(summary)} to {output}.", summary, PROPERTIES)
