"""Blocked Cholesky, its solves and Bauer's method, beside LAPACK on bands in its own layout."""

import functools

import jax
import numpy as np
import scipy.linalg

import jmsf
from experiments.benchmarks import harness, workloads
from jmsf.factorization import banded_cholesky, banded_solve, banded_toeplitz, to_lapack
from tests.references import product

SHAPES = [  # batch, block rows, r, n
    (256, 500, 2, 3),
    (1024, 200, 1, 2),
    (8, 300, 4, 8),
    (16, 200, 16, 1),
    (1, 20_000, 2, 3),
    (1, 200_000, 2, 3),
    (8, 100, 32, 2),
    (1, 2000, 1, 200),
]


def in_lapacks_layout(bands: jax.Array) -> list[np.ndarray]:
    return [np.asfortranarray(ab) for ab in np.asarray(to_lapack(bands))]


def factor_each(bands: list[np.ndarray]) -> None:
    """It keeps no result, and so reuses one piece of memory."""
    for ab in bands:
        scipy.linalg.lapack.dpbtrf(ab, lower=True)


def factorized(shape: tuple[int, int, int, int]) -> tuple[list[object], list[object]]:
    count, size, r, n = shape
    P = workloads.gaussian_products(count, r, n)
    P[:, 0] += np.eye(r)
    bands = banded_toeplitz(P, size)
    peers = in_lapacks_layout(bands)
    first, L = harness.timed(functools.partial(jitted := jax.jit(banded_cholesky), bands))
    banded_cholesky(bands)
    ours, direct, theirs = harness.race(
        lambda: jitted(bands), lambda: banded_cholesky(bands), lambda: factor_each(peers)
    )
    work = jitted.lower(bands).compile().memory_analysis().temp_size_in_bytes / 1e6
    error = abs(to_lapack(L[-1]) - scipy.linalg.cholesky_banded(peers[-1], lower=True)).max()
    times = [1e3 * ours, 1e3 * theirs, theirs / ours, theirs / direct]
    return [str(shape), *times, error / abs(L).max(), work, first - ours], solved(shape, L)


def solved(shape: tuple[int, int, int, int], L: jax.Array) -> list[object]:
    count, size, r, _ = shape
    b = np.random.default_rng(0).normal(size=(count, size * r, 1))
    factors, on_device, solve = in_lapacks_layout(L), jax.device_put(b), jax.jit(banded_solve)

    def solve_each() -> None:
        for factor, right in zip(factors, b, strict=True):
            scipy.linalg.cho_solve_banded((factor, True), right, check_finite=False)

    first = harness.timed(lambda: solve(L, on_device))[0]
    ours, theirs = harness.race(lambda: solve(L, on_device), solve_each)
    return [str(shape), 1e3 * ours, 1e3 * theirs, theirs / ours, first - ours]


def by_bauer(name: str, P: np.ndarray, size: int) -> list[object]:
    """LAPACK gets a tenth of the batch. Its diagonal is raised, so that it does not stop early."""
    peers = in_lapacks_layout(banded_toeplitz(P[::10], size))
    for ab in peers:
        ab[0] *= 1 + 1e-12
    solve = functools.partial(jmsf.factorize, jax.device_put(P), jmsf.Bauer(size))
    first, solution = harness.timed(solve)
    solve(throw=False)
    ours, checked, tenth = harness.race(
        lambda: solve(throw=False), solve, lambda: factor_each(peers), budget=6
    )
    theirs, truncated = tenth * len(P) / len(peers), int((~solution.ok).sum())
    times = [1e3 * ours, 1e3 * theirs, theirs / ours, checked / ours]
    return [name, size, truncated, *times, first - checked]


def main() -> None:
    harness.announce("Banded matrices")
    rows = [harness.in_fresh_process(factorized, shape, cores=1) for shape in SHAPES]
    harness.print_table(
        "batch, block rows, r, n | jmsf, ms | dpbtrf, ms | ratio | ratio, called directly | "
        "error | work arrays, MB | compiling, s",
        (row[0] for row in rows),
    )
    harness.print_table(
        "batch, block rows, r, n | banded_solve, ms | cho_solve_banded, ms | ratio | compiling, s",
        (row[1] for row in rows),
    )
    batches = [
        ("10,000 Gaussian", workloads.gaussian_products(10_000, 2, 3), 100),
        ("4,096 of SA4's family", product(workloads.sa4_family()), 1000),
    ]
    harness.print_table(
        "r = 2, n = 3 | size | truncated | jmsf, ms | dpbtrf, ms | ratio | "
        "time with throw=True, over without | compiling, s",
        (harness.in_fresh_process(by_bauer, *batch, cores=1) for batch in batches),
    )


if __name__ == "__main__":
    main()
