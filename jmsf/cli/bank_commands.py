"""`jmsf banks`, `jmsf show` and `jmsf build`."""

import json
import re
import sys
from typing import Any

import numpy as np
import typer

import jmsf
from jmsf.banks.catalog import CATALOG
from jmsf.banks.filter_bank import EXACT_DEFECT
from jmsf.cli import flags, options, report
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


def banks(asked: flags.Banks) -> None:
    rows: list[dict[str, Any]] = [
        {"name": name, "r": r, "taps": taps, "kind": kind, "prefilter": prefilter}
        for name, (r, taps, kind, prefilter, _) in CATALOG.items()
    ]
    if asked.as_json:
        typer.echo(json.dumps(rows, indent=2))
        return
    shown = [row for row in rows if not _LATER_MEMBER.fullmatch(row["name"])]
    for row in [{key: key for key in rows[0]}, *shown]:
        typer.echo("{name:17}{r:<3}{taps:<6}{kind:19}{prefilter}".format(**row))
    typer.echo(f"{_FAMILIES}\n{_COLUMNS}")


def show(asked: flags.Show) -> None:
    options.check_output(asked.plot, options.PLOT_SUFFIXES)
    found = options.open_bank(asked.bank, asked.prefilter)
    summary = jmsf.analysis.summarize(found)
    if asked.plot:
        with writing(asked.plot, asked.force) as file:
            jmsf.plot.overview(found).savefig(file, format=asked.plot.suffix[1:].lower(), dpi=120)
    filters = {name: getattr(found, name) for name in FILTERS if asked.coefficients}
    filters = {name: np.asarray(taps) for name, taps in filters.items() if taps is not None}
    figures = {**summary, "plot": asked.plot and str(asked.plot)}
    if asked.as_json:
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


def build(asked: flags.Build) -> None:
    options.check_output(asked.output, NAMED_SUFFIXES, asked.file)
    P = jmsf.io.load_product_filter(
        asked.file,
        variable=asked.variable,
        decimal=asked.decimal,
        header=asked.header,
        rows=asked.rows,
        encoding=asked.encoding,
    )
    bank = jmsf.design.bank_from_product_filter(P, noise=asked.noise)
    jmsf.io.save_bank(asked.output, bank, overwrite=asked.force)
    summary = jmsf.analysis.summarize(bank)
    if asked.as_json:
        report.print_json({**summary, "output": str(asked.output)})
    else:
        report.print_text(f"Wrote {_in_a_phrase(summary)} to {asked.output}.", summary, PROPERTIES)
