"""How time and memory grow with the batch, r, n and Bauer's size. Each row is a new process."""

import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jmsf
from experiments.benchmarks import harness, workloads
from tests.references import SA4, error, product

SHAPES = [
    *[(batch, 2, 3) for batch in (1, 4096, 40_960)],
    *[(32, r, 8) for r in (4, 16, 48)],
    (2, 160, 8),
    *[(16, 2, n) for n in (32, 128, 1280)],
]
BAUER_SIZES = [1000, 15_400, 154_000, 1_000_000]
STREAMED = 1_000_000


def measure(P: np.ndarray, solver: jmsf.Bauer | None) -> tuple[jmsf.Solution, list[float]]:
    """The solution, milliseconds for the batch, and the process's peak in megabytes."""
    solution = jax.block_until_ready(jmsf.factorize(P, solver, throw=False))
    (seconds,) = harness.race(lambda: jmsf.factorize(P, solver, throw=False), budget=1, rounds=2)
    return solution, [1e3 * seconds, harness.peak_megabytes()]


def by_shape(shape: tuple[int, int, int], dtype: type) -> list[float]:
    true = workloads.factors(*shape)
    solution, figures = measure(product(true).astype(dtype), None)
    return [*figures, error(solution.factor, true).max(), int((~solution.ok).sum())]


def by_size(size: int) -> list[float]:
    return [size, *measure(product(SA4), jmsf.Bauer(size))[1]]


def run_command(folder: str, *arguments: str) -> list[float]:
    """Seconds and peak megabytes of one `jmsf` command."""
    command = [sys.executable, "-m", "jmsf", *arguments]
    seconds, _ = harness.timed(
        lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True).returncode
    )
    return [seconds, harness.peak_megabytes(of_children=True)]


def commands() -> list[list[object]]:
    with tempfile.TemporaryDirectory() as folder:
        some = product(workloads.factors(STREAMED // 100, 2, 3))
        np.save(Path(folder, "many.npy"), np.tile(some, (100, 1, 1, 1)))
        large = harness.in_fresh_process(run_command, folder, "factorize", "many.npy", "-oH.npy")
    return [[f"{STREAMED:,} problems", *large]]


def main() -> None:
    harness.announce("Scaling")
    dtypes = np.float64, np.float32
    harness.print_table(
        "batch, r, n | float64, ms | MB | error | flagged | float32, ms | MB | error | flagged",
        (
            [str(shape), *(x for t in dtypes for x in harness.in_fresh_process(by_shape, shape, t))]
            for shape in SHAPES
        ),
    )
    harness.print_table(
        "Bauer's size on SA4 | ms | MB",
        (harness.in_fresh_process(by_size, size) for size in BAUER_SIZES),
    )
    harness.print_table("jmsf factorize | s | MB", commands())


if __name__ == "__main__":
    main()
