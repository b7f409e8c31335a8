"""Blocked Cholesky, its solves and Bauer's method, beside LAPACK on bands in its own layout."""

import functools

import jax
import numpy as np
import scipy.linalg

import jmsf
from experiments.benchmarks import harness, workloads
from jmsf.factorization import (
    banded_cholesky,
    banded_logdet,
    banded_solve,
    banded_toeplitz,
    to_lapack,
)
from jmsf.factorization.bauer import recursion, sizing, sweeps
from jmsf.numpy import factorization as on_host
from tests.references import SA4, product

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
FIRST_CALLS = [(1000, 1, 2), (20_000, 2, 3), (2000, 1, 200), (100, 30, 1)]


def in_lapacks_layout(bands: jax.Array) -> list[np.ndarray]:
    return [np.asfortranarray(ab) for ab in np.asarray(to_lapack(bands))]


def factor_each(bands: list[np.ndarray]) -> None:
    """It keeps no result, and so reuses one piece of memory."""
    for ab in bands:
        scipy.linalg.lapack.dpbtrf(ab, lower=True)


def factorized(shape: tuple[int, int, int, int]) -> tuple[list[object], list[object]]:
    count, size, r, n = shape
    bands = banded_toeplitz(workloads.definite_products(count, r, n), size)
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


def definite_bands(count: int, size: int, r: int, n: int) -> np.ndarray:
    with jmsf.executor("numpy"):
        return on_host.banded_toeplitz(workloads.definite_products(count, r, n), size)


def uncompiled(shape: tuple[int, int, int]) -> list[object]:
    """Each round has a band of a new length, so that every call is the first at its shape."""
    times = []
    with jmsf.executor("auto"):
        for more in range(30):
            band = definite_bands(1, shape[0] + more, *shape[1:])[0]
            ab = np.asfortranarray(on_host.to_lapack(band))
            ours = functools.partial(on_host.banded_cholesky, band)
            theirs = functools.partial(scipy.linalg.cholesky_banded, ab, lower=True)
            times.append([harness.timed(call)[0] for call in (ours, theirs)])
    ours, theirs = np.median(times, axis=0)
    return [str(shape), 1e3 * ours, 1e3 * theirs, ours / theirs, 1e3 * times[0][0]]


def likelihood(shape: tuple[int, int, int, int]) -> list[object]:
    count, size, r, _ = shape
    bands = jax.device_put(definite_bands(*shape))
    y = jax.device_put(np.random.default_rng(0).normal(size=(count, size * r, 1)))

    def value(bands: jax.Array, y: jax.Array) -> jax.Array:
        L = banded_cholesky(bands)
        return banded_logdet(L).sum() + (y * banded_solve(L, y)).sum()

    calls = [functools.partial(jax.jit(f), bands, y) for f in (value, jax.grad(value))]
    first, warm = [harness.timed(call)[0] for call in calls], harness.race(*calls)
    compiling = np.subtract(first, warm)
    return [str(shape), 1e3 * warm[0], warm[1] / warm[0], compiling[0], compiling[1] / compiling[0]]


def passes(name: str, size: int) -> list[object]:
    """Of an accelerator's route for one long band, which a CPU can run too."""
    band = (
        banded_toeplitz(product(SA4), size) if name == "SA4" else definite_bands(1, size, 2, 3)[0]
    )
    group = sizing.group_size(4, 2)

    @jax.jit
    def count(band: jax.Array) -> jax.Array:
        rows = sweeps.upper_rows(band[None], 0, group * -(-size // group), group)
        start = jax.numpy.zeros((rows.shape[2], *rows.shape[2:]))
        return recursion.in_stretches(start, rows, 2)[1]

    return [name, size, int(count(band))]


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
    run = functools.partial(harness.in_fresh_process, cores=1)
    harness.print_table(
        "block rows, r, n | a first call, ms | SciPy, ms | over SciPy's | the very first, ms",
        [run(uncompiled, shape) for shape in FIRST_CALLS],
    )
    harness.print_table(
        "a likelihood | ms | its gradient, over that | compiling, s | its gradient's, over that",
        [run(likelihood, shape) for shape in (*SHAPES[:2], *SHAPES[3:5])],
    )
    harness.print_table("band | rows | passes", [run(passes, x, 100_000) for x in ("easy", "SA4")])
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
