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
            help="NAME or NAME=WEIGHT, repeatable: coding-gain (the default), smoothness, "
            "stopband-energy, sum-rules, balancing, gmp or symmetry."
        ),
    ] = None,
    taps: Annotated[
        int | None, typer.Option(help="An even length; the start's by default.")
    ] = None,
    level: Annotated[int, typer.Option(help="The levels of coding-gain and smoothness.")] = 5,
    order: Annotated[int, typer.Option(help="The order of sum-rules and balancing.")] = 2,
    symmetric: Annotated[bool, typer.Option(help="Keep the start's symmetry.")] = False,
    balanced: Annotated[bool, typer.Option(help="Let a constant leave no details.")] = True,
    steps: int = 500,
    starts: int = 8,
    seed: int = 0,
    force: options.Force = False,
    as_json: options.AsJson = False,
) -> None:
    """Design an orthogonal bank by gradient descent, starting from another.

    \b
    Examples:
      jmsf design sa4 --taps 8 -o gain.json
      jmsf design sa4 --taps 6 --symmetric --loss smoothness --loss sum-rules=100 -o smooth.json
    """
    options.check_output(output, NAMED_SUFFIXES, Path(start))
    if not force:
        refuse_existing(output)
    first, *others = (_term(term, level, order) for term in loss or ["coding_gain"])
    result = jmsf.design.optimize_bank(
        options.open_bank(start),
        sum(others, first),
        taps,
        symmetric=symmetric,
        balanced=balanced,
        steps=steps,
        starts=starts,
        seed=seed,
        progress=sys.stderr.isatty(),
    )
    options.save_and_report(result.bank, output, force, as_json)


def _term(text: str, level: int, order: int) -> losses.Loss:
    makers: dict[str, Callable[[], losses.Loss]] = {
        "coding_gain": lambda: losses.coding_gain(level),
        "smoothness": lambda: losses.smoothness(level),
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
