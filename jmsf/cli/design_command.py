"""`jmsf design`."""

import functools
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

import jmsf
from jmsf.banks.prefilters import match_name
from jmsf.cli import options, report
from jmsf.cli.bank_commands import PROPERTIES
from jmsf.cli.training_data import read_samples
from jmsf.core.display import readable
from jmsf.design import losses
from jmsf.io.containers import NAMED_SUFFIXES
from jmsf.io.files import refuse_existing


def design(
    start: Annotated[str, typer.Argument(help="The bank to start from, by name or file.")] = "sa4",
    *,
    output: options.Output,
    loss: Annotated[
        list[str] | None,
        typer.Option(
            help="NAME or NAME=WEIGHT, repeatable: coding-gain (the default without --data), "
            "sobolev (or smoothness), time-frequency, stopband-energy, rate-distortion, "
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
    lifting: Annotated[
        int | None,
        typer.Option(help="Add this many lifting steps, which gives a biorthogonal bank."),
    ] = None,
    lifting_taps: Annotated[int, typer.Option(help="The length of each lifting step.")] = 3,
    data: Annotated[
        list[Path] | None,
        typer.Option(help="An image or a signal for the loss rate-distortion. Repeatable."),
    ] = None,
    rate: Annotated[
        list[float] | None,
        typer.Option(help="Bits a sample for that loss, repeatable; else 0.25, 0.5 and 1."),
    ] = None,
) -> None:
    """Design an orthogonal or a lifted bank by gradient descent.

    \b
    Examples:
      jmsf design sa4 --taps 8 -o gain.json
      jmsf design sa4 --taps 6 --loss sobolev --sum-rules 3 -o smooth.json
      jmsf design cl --taps 5 --symmetric --loss stopband-energy -o symmetric.json
      jmsf design sa4 --lifting 4 --symmetric --data a.png --data b.png -o photos.json
    """
    options.check_output(output, NAMED_SUFFIXES, Path(start), *data or ())
    if not force:
        refuse_existing(output)
    on_data = functools.partial(_rate_distortion, data or [], rate or [0.25, 0.5, 1])
    terms = loss or ["rate_distortion" if data else "coding_gain"]
    if (data or rate) and not any(term.strip().lower().startswith("rate") for term in terms):
        raise ValueError(
            "--data and --rate belong to the loss rate-distortion, which is not named."
        )
    bank = options.open_bank(start)
    first, *others = (_term(term, level, order, on_data) for term in terms)
    result = jmsf.design.optimize_bank(
        bank if lifting is None else jmsf.design.Lifting(bank, lifting, lifting_taps),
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
        report.print_json({**after, "before": before, "output": str(output)})
        return
    changes = {key: f"{readable(before[key])} -> {readable(after[key])}" for key in after}
    answer = f"Wrote the designed bank to {output}. Its properties, before and after:"
    report.print_text(answer, changes, PROPERTIES)


def _rate_distortion(files: list[Path], rates: list[float]) -> losses.Loss:
    if not files:
        raise ValueError("The loss rate-distortion needs images or signals. Give each with --data.")
    return losses.rate_distortion([read_samples(file) for file in files], rates)


def _term(text: str, level: int, order: int, on_data: Callable[[], losses.Loss]) -> losses.Loss:
    makers: dict[str, Callable[[], losses.Loss]] = {
        "coding_gain": lambda: losses.coding_gain(level),
        "sobolev": losses.sobolev,
        "smoothness": losses.sobolev,  # the loss of that name would make a whole bank rougher
        "time_frequency": losses.time_frequency,
        "stopband_energy": losses.stopband_energy,
        "sum_rules": lambda: losses.sum_rules(order),
        "balancing": lambda: losses.balancing(order),
        "rate_distortion": on_data,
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
