"""The default beside the best explicit solver, over shapes and distances from the circle."""

import functools
import itertools

import jax
import numpy as np

import jmsf
from experiments.benchmarks import harness, workloads
from tests.references import error, product

SHAPES = [  # r, n
    (1, 1),
    (1, 8),
    (1, 32),
    (1, 256),
    (2, 4),
    (2, 16),
    (2, 128),
    (4, 1),
    (4, 8),
    (4, 48),
    (8, 2),
    (8, 16),
    (16, 1),
    (16, 8),
    (32, 1),
    (32, 8),
]
DISTANCES = [1e-1, 3e-2, 1e-2, 1e-3, 1e-5]


def cells(r: int, n: int, complex_: bool) -> list[list[object]]:
    """Only solvers that converge count. Schur's is left out where it would need 18,000 rows."""
    batch = int(np.clip(2**20 // (r * n) ** 3, 2, 256))
    rows = []
    for distance in DISTANCES:
        true = workloads.near_circle(batch, r, n, distance, complex_)
        P = jax.device_put(product(true))
        solvers = {"default": None, "Doubling": jmsf.Doubling()}
        if 18 / distance < 200 * (n + 20):
            solvers["Schur"] = jmsf.Schur()
        runs = {
            name: functools.partial(jmsf.factorize, P, solver, throw=False)
            for name, solver in solvers.items()
        }
        solutions = {name: run() for name, run in runs.items()}
        runs = {name: run for name, run in runs.items() if solutions[name].ok.all()}
        times = dict(zip(runs, harness.race(*runs.values(), budget=0.1), strict=True))
        ours = times.pop("default")
        best = min(times, key=times.__getitem__)
        worst = error(solutions["default"].factor, true).max()
        kind = "complex" if complex_ else "real"
        rows.append([f"({batch}, {r}, {n})", kind, distance, best, ours / times[best], worst])
    jax.clear_caches()
    return rows


def sweep() -> list[list[object]]:
    kinds = itertools.product(SHAPES, (False, True))
    return [row for shape, complex_ in kinds for row in cells(*shape, complex_)]


def main() -> None:
    harness.announce("The default's choice of route")
    rows = sorted(harness.in_fresh_process(sweep, cores=1), key=lambda row: -row[4])
    print(f"The five worst of {len(rows)} cells, the median and the best:\n")
    harness.print_table(
        "batch, r, n | kind | distance | best explicit solver | default's time over its | error",
        [*rows[:5], rows[len(rows) // 2], rows[-1]],
    )


if __name__ == "__main__":
    main()
