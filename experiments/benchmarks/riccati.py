"""Riccati equations beside a loop over SciPy, on one core, and the error of each."""

import functools
import warnings

import jax
import numpy as np
import scipy.linalg

import jmsf
from experiments.benchmarks import harness, workloads
from jmsf import statespace
from tests.riccati_cases import (
    FAMILIES,
    FAR_FROM_NORMAL,
    exact_gramian,
    exact_solution,
    relative_error,
)

SHAPES = (4096, 4, 2), (256, 12, 4), (16, 50, 10), (1, 200, 50), (1, 4, 2)
MOST_FOR_SCIPY = 256  # problems, from whose time that of the whole loop follows
OF_A_FAMILY = 28


def speed(count: int, n: int, m: int) -> list[object]:
    equations = workloads.riccati_equations(count, n, m)
    batch, some = jax.device_put(equations), list(zip(*equations, strict=True))[:MOST_FOR_SCIPY]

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


def lyapunov(name: str) -> list[object]:
    """Called directly. The time is that of the family's largest model."""
    solvers = statespace.solve_discrete_lyapunov, scipy.linalg.solve_discrete_lyapunov
    models = FAR_FROM_NORMAL[name]
    with jmsf.executor("auto"), warnings.catch_warnings(action="ignore"):
        errors = np.array(
            [[relative_error(f(*x), exact_gramian(*x)) for f in solvers] for x in models]
        )
        largest = max(models, key=lambda model: len(model[0]))
        ours, theirs = harness.race(*(functools.partial(f, *largest) for f in solvers), budget=0.3)
    worst = *errors.max(axis=0), (errors[:, 0] / errors[:, 1]).max()
    return [f"{len(models)} {name}", *worst, len(largest[0]), 1e3 * ours, 1e3 * theirs]


def main() -> None:
    harness.announce("Riccati equations")
    with harness.fresh_process(cores=1) as process:
        harness.print_table(
            "batch, states, inputs | jmsf, ms | SciPy, ms | ratio | first call, s | difference",
            (process.apply(speed, shape) for shape in SHAPES),
        )
        harness.print_table(
            "Lyapunov equations | largest error | SciPy's | worst over SciPy's | states | ms | "
            "SciPy, ms",
            (process.apply(lyapunov, [name]) for name in FAR_FROM_NORMAL),
        )
    harness.print_table(
        "equations | flagged | largest error | error / estimate | SciPy fails | its largest error",
        map(accuracy, FAMILIES),
    )


if __name__ == "__main__":
    main()
