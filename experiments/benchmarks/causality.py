"""The error of Granger causality, on unpadded estimates and on exact models."""

import itertools

import numpy as np

import jmsf.numpy as jmsf
from experiments.benchmarks import harness
from tests.spectrum_cases import TAPERS, estimate, exact_pair, trials

PAIRS = 1500
FLOOR = 1e-7  # about the accuracy of the Riccati solver that gives the truth


def exact_models() -> list[list[object]]:
    rows = []
    for S, T, covariance, G in map(exact_pair, range(PAIRS)):
        model = jmsf.factorize_spectrum(S, throw=False)
        found, errors = jmsf.granger(S, throw=False, return_error=True)
        pairs = (model.transfer, T), (model.covariance, covariance)
        miss = max(abs(ours - true).max() / abs(true).max() for ours, true in pairs)
        misses = abs(found - G).max(axis=0)
        ratio = (misses / (errors + FLOOR)).max()
        rows.append(
            [[model.ok, miss, miss / (model.error + FLOOR)], [ratio >= 0, misses.max(), ratio]]
        )
    return [
        [name, PAIRS, int(ok.sum()), miss[ok == 1].max(), ratio[ok == 1].max()]
        for name, (ok, miss, ratio) in zip(
            ("model", "causality"), np.transpose(rows, (1, 2, 0)), strict=True
        )
    ]


def unpadded(kind: str, tapers: str, averages: int) -> list[object]:
    """The worst of five recordings."""
    rows = []
    for seed in range(5):
        x = trials(kind, -(-averages // len(TAPERS[tapers])), seed)
        true = jmsf.granger(estimate(x, TAPERS[tapers], 4))[::4]
        found, errors = jmsf.granger(estimate(x, TAPERS[tapers]), throw=False, return_error=True)
        rows.append([true.max(), np.isnan(found).any(), np.nanmax(abs(found - true)), errors.max()])
    return [
        kind,
        tapers,
        averages,
        np.max(rows, 0)[0],
        int(np.sum(rows, 0)[1]),
        *np.max(rows, 0)[2:],
    ]


@jmsf.executor("numpy")
def main() -> None:
    harness.announce("The error of Granger causality")
    kinds = "independent", "two sines", "weak", "strong", "pink"
    harness.print_table(
        "recording | tapers | averages | largest causality | refused of 5 | "
        "from the padded | its estimate",
        itertools.starmap(unpadded, itertools.product(kinds, TAPERS, (100, 1000))),
    )
    harness.print_table(
        "of exact pairs | tried | accepted | worst error | error / estimate", exact_models()
    )


if __name__ == "__main__":
    main()
