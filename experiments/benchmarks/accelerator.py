"""What each workload asks of an accelerator: loop steps, library calls and problems to a chunk.

The accelerator's branch of each program is interpreted on the CPU. Nothing here is a time.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jmsf
from experiments.benchmarks import harness, scaling, spectrum, workloads
from jmsf.execution.chunks import Platform
from jmsf.factorization.routes import Routes
from jmsf.polynomial.grid import Grid
from jmsf.spectra.levels import Levels
from tests.accelerator import on_accelerator
from tests.references import SA4, product


def first_chunk(plan: Any, batch: np.ndarray) -> int:
    first = plan.stages(batch.shape, batch.dtype, Platform.ACCELERATOR)[0]
    return first.chunk_size(batch.shape, Platform.ACCELERATOR)


def solved(solve: Callable[[Any], Any], plan: Any, batch: np.ndarray) -> list[object]:
    ok, tally = on_accelerator(lambda batch: solve(batch).ok, batch)
    return [tally.steps, tally.calls, first_chunk(plan, batch), int((~ok).sum())]


def factorized(P: np.ndarray, solver: Any = None) -> list[object]:
    solver = solver or jmsf.Auto()
    return solved(lambda P: jmsf.factorize(P, solver, throw=False), Routes(solver), P)


def computed(function: Callable[[Any], Any], x: np.ndarray) -> list[object]:
    result, tally = on_accelerator(function, x)
    spoiled = sum(not np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    return [tally.steps, tally.calls, tally.derivative_chunk or "", spoiled]


def differentiated(function: Callable[[Any], Any], x: np.ndarray) -> list[object]:
    return computed(jax.grad(lambda x: (abs(function(x)) ** 3).sum()), x)


def factor_by(solver: Any) -> Callable[[Any], Any]:
    return lambda P: jmsf.factorize(P, solver, throw=False).factor


def polynomials() -> Iterator[tuple[str, list[object]]]:
    for shape in dict.fromkeys(workloads.SHAPES + scaling.SHAPES):
        yield f"easy {shape}", factorized(product(workloads.factors(*shape)))
    for shape in [*workloads.GAUSSIAN_SHAPES, (1, 1, 5000)]:
        yield f"Gaussian {shape}", factorized(workloads.gaussian_products(*shape))
    for degree in (10_000, 1_000_000):
        P = workloads.complementary(degree)[None, :, None, None]
        yield f"complement of degree {degree:,}", factorized(P)
    for shape in [*workloads.SHAPES, (1, 1, 5000)]:
        P = product(workloads.factors(*shape))
        yield f"gradient, easy {shape}", differentiated(factor_by(jmsf.Auto()), P)
    for name, factors in workloads.DEGENERATE.items():
        P = product(factors())
        solver = jmsf.Structured(jmsf.circle_zeros(P[0]))
        yield f"Structured, {name}", factorized(P, solver)
        yield "its gradient", differentiated(factor_by(solver), P)
    yield "Bauer(1000) on SA4", factorized(product(SA4)[None], jmsf.Bauer(1000))


def others() -> Iterator[tuple[str, list[object]]]:
    solve = functools.partial(jmsf.factorize_spectrum, throw=False)
    for shape in ((1000, 2), (1, 16)):
        S = spectrum.spectra(*shape)[0]
        yield f"spectra {shape}", solved(solve, Levels(Grid.of(S, None), None), S)
        yield "their gradient", differentiated(lambda S: solve(S).transfer, S)
    granger = functools.partial(jmsf.granger, throw=False)
    yield "Granger, 64 channels", computed(granger, spectrum.estimate(64)[0])
    S = spectrum.spectra(1, 16)[0]
    yield "conditional, 16 channels", computed(functools.partial(granger, conditional=True), S)
    image = np.random.default_rng(0).normal(size=(2048, 2048))
    round_trip = lambda x: jmsf.waverec2(jmsf.wavedec2(x, "sa4", level=4), "sa4")  # noqa: E731
    yield "wavedec2 and back, 2048 x 2048", computed(round_trip, image)
    yield "denoise, 512 x 512", computed(jmsf.denoise, image[:512, :512])


def main() -> None:
    harness.announce("The accelerator's branch")
    rows = []
    for workload in (polynomials, others):
        for name, figures in workload():
            rows.append([name, *figures])
            jax.clear_caches()
    harness.print_table("workload | loop steps | library calls | chunk | failed", rows)


if __name__ == "__main__":
    main()
