"""`jmsf design`."""

import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

import jmsf
from jmsf.banks.prefilters import match_name
from jmsf.cli import options
from jmsf.design import losses
from jmsf.io.containers import NAMED_SUFFIXES
from jmsf.io.files import refuse_existing


def design(
    start: Annotated[str, typer.Argument(help="An orthogonal bank, by name or file.")] = "sa4",
    *,
    output: options.Output,
    loss: Annotated[
        list[str] | None,
        typer.Option(
            help="NAME or NAME=WEIGHT, repeatable: coding-gain (the default), sobolev (or "
            "smoothness), time-frequency, stopband-energy, "
            "sum-rules, balancing, gmp or symmetry."
        ),
    ] = None,
    taps: Annotated[
        int | None, typer.Option(help="The length, even unless symmetric; the start's by default.")
    ] = None,
    level: Annotated[int, typer.Option(help="The levels of coding-gain.")] = 5,
    order: Annotated[
        int, typer.Option(help="The order of the losses sum-rules and balancing.")
    ] = 2,
    symmetric: Annotated[
        bool, typer.Option(help="Make every function symmetric or antisymmetric.")
    ] = False,
    balanced: Annotated[bool, typer.Option(help="Let a constant leave no details.")] = True,
    balancing_order: Annotated[
        int | None, typer.Option(help="Let sampled polynomials below this degree leave no details.")
    ] = None,
    sum_rules: Annotated[
        int | None, typer.Option(help="Impose this approximation order exactly.")
    ] = None,
    steps: Annotated[int, typer.Option(help="The most steps from each start.")] = 500,
    starts: Annotated[int, typer.Option(help="How many starts get all the steps.")] = 8,
    seed: Annotated[int, typer.Option(help="For the random starts.")] = 0,
    force: options.Force = False,
    as_json: options.AsJson = False,
) -> None:
    """Design an orthogonal bank by gradient descent.

    \b
    Examples:
      jmsf design sa4 --taps 8 -o gain.json
      jmsf design sa4 --taps 6 --loss sobolev --sum-rules 3 -o smooth.json
      jmsf design cl --taps 5 --symmetric --loss stopband-energy -o symmetric.json
    """
    options.check_output(output, NAMED_SUFFIXES, Path(start))
    if not force:
        refuse_existing(output)
    first, *others = (_term(term, level, order) for term in loss or ["coding_gain"])
    bank = options.open_bank(start)
    result = jmsf.design.optimize_bank(
        bank,
        sum(others, first),
        taps,
        symmetric=symmetric,
        balanced=balanced if balancing_order is None else balancing_order,
        sum_rules=sum_rules,
        steps=steps,
        starts=starts,
        seed=seed,
        progress=sys.stderr.isatty(),
    )
    jmsf.io.save_bank(output, result.bank, overwrite=force)
    before, after = map(jmsf.analysis.summarize, (bank, result.bank))
    if as_json:
        options.report({**after, "before": before, "output": str(output)}, as_json)
        return
    del after["available_prefilters"]
    changes = {
        key: f"{options.readable(before[key])} -> {options.readable(after[key])}" for key in after
    }
    options.report({"property": "before -> after", **changes, "output": str(output)}, as_json)


def _term(text: str, level: int, order: int) -> losses.Loss:
    makers: dict[str, Callable[[], losses.Loss]] = {
        "coding_gain": lambda: losses.coding_gain(level),
        "sobolev": losses.sobolev,
        "smoothness": losses.sobolev,  # the loss of that name would make a whole bank rougher
        "time_frequency": losses.time_frequency,
        "stopband_energy": losses.stopband_energy,
        "sum_rules": lambda: losses.sum_rules(order),
        "balancing": lambda: losses.balancing(order),
        "gmp": losses.gmp,
        "symmetry": losses.symmetry,
    }
    name, _, number = text.partition("=")
    try:
        weight = float(number or 1)
    except ValueError:
        weight = math.nan
    if not math.isfinite(weight):
        raise ValueError(f"The weight in --loss {text} is not a number.")
    return weight * makers[match_name(name, makers, "loss")]()
