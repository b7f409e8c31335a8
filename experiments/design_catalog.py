"""Compute the catalog's own banks again. Prints their table, and with --write stores them."""

import json
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jmsf
from experiments.markdown import table
from jmsf import analysis, design
from jmsf.design import losses
from tests.references import cascade_exponent

ROOT = Path(__file__).parent.parent
DESIGNS = {  # all from SA4, whose prefilter they keep
    "jopt4": (losses.time_frequency(), {"taps": 4, "symmetric": True, "balanced": 1}),
    "smooth4": (losses.sobolev(), {"taps": 4, "sum_rules": 3, "balanced": 1}),
    "smooth6": (losses.sobolev(), {"taps": 6, "sum_rules": 4, "balanced": 1}),
    "smooth8": (losses.sobolev(), {"taps": 8, "sum_rules": 5, "balanced": 1}),
    "smoothbal6": (losses.sobolev(), {"taps": 6, "sum_rules": 3, "balanced": 2}),
}


def draw(banks: dict[str, jmsf.FilterBank]) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, len(banks), figsize=(11, 2.3), layout="constrained")
    for axis, (name, bank) in zip(axes, banks.items(), strict=True):
        t, scaling, _ = analysis.function_values(bank, 6)
        axis.plot(t, scaling)
        axis.set(title=name, xlabel="t")
    figure.savefig(ROOT / "docs" / "designed.png", dpi=80)


def store(filters: dict[str, list]) -> None:
    """Put these banks' filters into the catalog's file, beside the others there."""
    path = ROOT / "jmsf/banks/designed.json"
    listed = json.loads(path.read_text()) | {k: np.stack(v).tolist() for k, v in filters.items()}
    lines = [f'  "{name}": {json.dumps(values)}' for name, values in listed.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    banks, rows = {}, []
    for name, (loss, options) in DESIGNS.items():
        start = time.perf_counter()
        bank = banks[name] = design.optimize_bank("sa4", loss, **options).bank
        seconds = time.perf_counter() - start
        orders = analysis.approximation_order(bank), analysis.balancing_order(bank)
        exponents = analysis.sobolev_exponent(bank), cascade_exponent(bank.lowpass)
        area = analysis.time_frequency(bank).area.sum()
        rows.append([name, bank.taps, *orders, *(f"{x:.3f}" for x in exponents), area, seconds])
    header = "name | taps | sum rules | balancing | Sobolev exponent | by the cascade | area | s"
    print(table(header, rows))
    if "--write" in sys.argv:
        store({name: [bank.lowpass, bank.highpass] for name, bank in banks.items()})
        draw(banks)


if __name__ == "__main__":
    main()
