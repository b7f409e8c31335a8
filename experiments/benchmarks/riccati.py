"""Riccati equations beside a loop over SciPy, on one core, and the error of each."""

import jax
import numpy as np
import scipy.linalg

import jmsf
from experiments.benchmarks import harness
from jmsf import statespace
from tests.riccati_cases import FAMILIES, exact_solution, random_system, relative_error

SHAPES = (4096, 4, 2), (256, 12, 4), (16, 50, 10), (1, 200, 50), (1, 4, 2)
MOST_FOR_SCIPY = 256  # problems, from whose time that of the whole loop follows
OF_A_FAMILY = 28


def speed(count: int, n: int, m: int) -> list[object]:
    systems = [random_system(seed, n, m)[:4] for seed in range(count)]
    batch = [jax.device_put(np.stack(part)) for part in zip(*systems, strict=True)]
    some = systems[:MOST_FOR_SCIPY]

    def loop(balanced: bool) -> list[np.ndarray]:
        return [scipy.linalg.solve_discrete_are(*one, balanced=balanced) for one in some]

    first, X = harness.timed(lambda: statespace.solve_discrete_are(*batch))
    own, *peers = harness.race(
        lambda: statespace.solve_discrete_are(*batch), lambda: loop(True), lambda: loop(False)
    )
    peer = min(peers) * count / len(some)
    difference = max(map(relative_error, X, loop(True)))
    return [str((count, n, m)), 1e3 * own, 1e3 * peer, peer / own, first, difference]


def accuracy(name: str) -> list[object]:
    errors, ratios, peers = [], [], []
    for system in map(FAMILIES[name], range(OF_A_FAMILY)):
        true = exact_solution(*system)
        with jmsf.executor("numpy"):
            found = statespace.riccati(*system, throw=False)
        if found.ok:
            errors.append(relative_error(found.solution, true))
            ratios.append(errors[-1] / float(found.error))
        try:
            peers.append(relative_error(scipy.linalg.solve_discrete_are(*system), true))
        except ValueError:
            continue
    failures = OF_A_FAMILY - len(errors), OF_A_FAMILY - len(peers)
    return [name, failures[0], max(errors), max(ratios), failures[1], max(peers)]


def main() -> None:
    harness.announce("Riccati equations")
    with harness.fresh_process(cores=1) as process:
        harness.print_table(
            "batch, states, inputs | jmsf, ms | SciPy, ms | ratio | first call, s | difference",
            (process.apply(speed, shape) for shape in SHAPES),
        )
    harness.print_table(
        "equations | flagged | largest error | error / estimate | SciPy fails | its largest error",
        map(accuracy, FAMILIES),
    )


if __name__ == "__main__":
    main()
