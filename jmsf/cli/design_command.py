"""`jmsf design`."""

import functools
import math
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jmsf
from jmsf.banks.prefilters import match_name
from jmsf.cli import flags, options, report
from jmsf.cli.bank_commands import PROPERTIES
from jmsf.core.arguments import as_numpy
from jmsf.core.display import readable
from jmsf.design import losses
from jmsf.io import containers, text
from jmsf.io.containers import NAMED_SUFFIXES
from jmsf.io.files import reading, refuse_existing
from jmsf.io.images import formats
from jmsf.io.sound import read_sound
from jmsf.io.text.columns import read_columns
from jmsf.io.text.encoding import read_text
from jmsf.io.text.hints import TextOptions
from jmsf.io.text.table import Table


def design(asked: flags.Design) -> None:
    options.check_output(asked.output, NAMED_SUFFIXES, Path(asked.start), *asked.data or ())
    if not asked.force:
        refuse_existing(asked.output)
    on_data = functools.partial(_rate_distortion, asked.data or [], asked.rate or [0.25, 0.5, 1])
    terms = asked.loss or ["rate_distortion" if asked.data else "coding_gain"]
    names_rate = any(term.strip().lower().startswith("rate") for term in terms)
    if (asked.data or asked.rate) and not names_rate:
        raise ValueError(
            "--data and --rate belong to the loss rate-distortion, which is not named."
        )
    bank = options.open_bank(asked.start)
    first, *others = (_term(term, asked.level, asked.order, on_data) for term in terms)
    result = jmsf.design.optimize_bank(
        bank
        if asked.lifting is None
        else jmsf.design.Lifting(bank, asked.lifting, asked.lifting_taps),
        sum(others, first),
        asked.taps,
        symmetric=asked.symmetric,
        balanced=asked.balanced if asked.balancing_order is None else asked.balancing_order,
        sum_rules=asked.sum_rules,
        steps=asked.steps,
        starts=asked.starts,
        seed=asked.seed,
        progress=sys.stderr.isatty(),
    )
    jmsf.io.save_bank(asked.output, result.bank, overwrite=asked.force)
    before, after = map(jmsf.analysis.summarize, (bank, result.bank))
    if asked.as_json:
        report.print_json({**after, "before": before, "output": str(asked.output)})
        return
    changes = {key: f"{readable(before[key])} -> {readable(after[key])}" for key in after}
    answer = f"Wrote the designed bank to {asked.output}. Its properties, before and after:"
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


def read_samples(path: Path) -> np.ndarray:
    """Colours and the channels of a sound are averaged. A table must have one column of numbers."""
    suffix = containers.format_of(path, (*formats.SUFFIXES, ".npy", ".wav", *text.SUFFIXES))
    if suffix in formats.SUFFIXES:
        picture = formats.read_picture(path)
        return picture.pixels[..., picture.bands].mean(axis=-1)
    with reading(path):
        if suffix == ".wav":
            return read_sound(path).samples.mean(axis=1)
        if suffix == ".npy":
            return as_numpy(containers.choose(containers.open_variables(path), None), "It")
        table = Table.parse(read_text(path)[0], TextOptions())
        return read_columns(table, [table.find_column(None)]).values[:, 0]
