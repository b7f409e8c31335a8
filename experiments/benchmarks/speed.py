"""The default `factorize` beside its peers, at equal accuracy, and the cost of a gradient."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import threadpoolctl

import jmsf
import jmsf.numpy
from experiments.benchmarks import harness, peers, workloads
from jmsf.factorization.solvers.sizing import step_operations
from jmsf.runtime.chunks import Platform
from tests.references import SA4, error, product, riccati_factor

ACCURACY = 1e-10

Shape = tuple[int, int, int]
Workload = Callable[[Shape], tuple[np.ndarray, np.ndarray]]


def smallest(suffices: Callable[[int], bool], start: int) -> int:
    """The least size from `start` on that suffices, by doubling and then bisection."""
    low, high = start - 1, start
    while not suffices(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def easy(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    true = workloads.factors(*shape)
    return product(true), true


def gaussian(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """No closed form gives these factors, so the peer's stand in for them."""
    P = workloads.gaussian_products(*shape)
    with threadpoolctl.threadpool_limits(1):
        return P, peers.cyclic_reduction(P)


def operations(P: np.ndarray) -> float:
    """In the steps that each problem needs of the route that solves it. No overhead counts."""
    count, taps, r, _ = P.shape
    total, doubling = 0, min(step_operations((taps - 1) * r, r))
    for route in jmsf.Auto().plan(count, taps, r, Platform.CPU, real=True).routes:
        step = {"HastySchur": 4 * taps * r**3, "Newton": 5 * taps**2}.get(type(route).__name__)
        solution = jmsf.numpy.factorize(P, route, throw=False)
        total += int(solution.steps[solution.ok].sum()) * (step or doubling)
        if not len(P := P[~solution.ok]):
            break
    return total


def matrix_product(size: int = 1024) -> tuple[Callable[[], Any], float]:
    """The limit of the machine: a product to time, and its operations."""
    A = np.random.default_rng(0).normal(size=(size, size))
    return functools.partial(np.matmul, A, A), 2 * size**3


def against_peers(workload: Workload, shape: Shape) -> list[Any]:
    """Seconds for jmsf and for the faster peer, its name, GFlop/s, our error, and compile time."""
    P, true = workload(shape)
    first_call, solution = harness.timed(lambda: jmsf.factorize(P))
    rivals = {"cyclic reduction": lambda: peers.cyclic_reduction(P)}
    reduction, _ = harness.timed(rivals["cyclic reduction"])

    def suffices(size: int) -> bool:
        seconds, found = harness.timed(lambda: peers.cholesky_banded(P, size))
        return seconds > 2 * reduction or error(found, true).max() < ACCURACY  # or cannot win

    size = smallest(suffices, shape[2] + 1)
    if error(peers.cholesky_banded(P, size), true).max() < ACCURACY:
        banded = functools.partial(peers.cholesky_banded, P, size)
        if harness.timed(banded)[0] < reduction:
            rivals = {f"cholesky_banded, {size:,} rows": banded}
    ((name, rival),) = rivals.items()
    multiply, work = matrix_product()
    ours, theirs, limit = harness.race(lambda: jmsf.factorize(P), rival, multiply, rounds=5)
    with jmsf.executor("numpy"):
        rates = f"{operations(P) / ours / 1e9:.1f} of {work / limit / 1e9:.0f}"
    return [ours, theirs, name, rates, error(solution.factor, true).max(), first_call - ours]


def alone(workload: Workload, shape: Shape) -> float:
    P, _ = workload(shape)
    jmsf.factorize(P)
    return harness.race(lambda: jmsf.factorize(P), budget=2)[0]


def compiling_under_jit(P: np.ndarray, solver: jmsf.Structured | None = None) -> float:
    return harness.timed(lambda: jax.jit(lambda P: jmsf.factorize(P, solver)).lower(P).compile())[0]


def jit_row(shape: Shape | None) -> list[object]:
    """Without a shape, for `Structured` on SA4."""
    if shape is None:
        return [
            "`Structured` on SA4",
            compiling_under_jit(product(SA4), jmsf.Structured(jmsf.circle_zeros(product(SA4)))),
        ]
    return [str(shape), compiling_under_jit(workloads.gaussian_products(*shape))]


def row(workload: Workload, shape: Shape) -> list[object]:
    ours, theirs, name, *rest = harness.in_fresh_process(against_peers, workload, shape, cores=1)
    gain = ours / harness.in_fresh_process(alone, workload, shape, cores=2)
    micro = 1e6 / shape[0]
    return [str(shape), ours * micro, name, theirs * micro, theirs / ours, gain, *rest]


def single_call() -> list[object]:
    P = product(workloads.factors(1, 2, 3))[0]
    jitted = jax.jit(jmsf.factorize)
    first_calls = [harness.timed(lambda f=f: f(P))[0] for f in (jmsf.factorize, jitted)]
    eager, compiled = harness.race(lambda: jmsf.factorize(P), lambda: jitted(P), budget=1)
    return [1e6 * eager, 1e6 * compiled, eager / compiled, *first_calls]


def single_precision(shape: Shape) -> list[object]:
    P, true = easy(shape)
    single = P.astype(np.float32)
    solution, _ = jmsf.factorize(single), jmsf.factorize(P)
    times = harness.race(lambda: jmsf.factorize(single), lambda: jmsf.factorize(P), budget=2)
    worst = error(solution.factor, true).max()
    singular = int((~jmsf.factorize(single, jmsf.Auto(), throw=False).ok).sum())
    return [str(shape), *(1e6 * t / len(P) for t in times), times[0] / times[1], singular, worst]


def long_scalar(n: int) -> list[object]:
    h = np.random.default_rng(0).normal(size=n + 1)
    P = np.correlate(h, h, "full")[n:]
    first_call, solution = harness.timed(lambda: jmsf.factorize(P))
    (seconds,) = harness.race(lambda: jmsf.factorize(P), budget=1, rounds=2)
    found = np.asarray(solution.factor)
    residual = np.abs(np.correlate(found, found, "full")[n:] - P).max() / P[0]
    return [n, seconds, residual, first_call - seconds]


def against_slower_peers(shape: Shape) -> list[object]:
    """These take so long that they get only the first problems of the batch."""
    true = workloads.factors(*shape)[: max(shape[0] // 64, 1)]
    P = product(true)

    def first_accurate(candidates: Iterable[Callable[[], np.ndarray]]) -> list[float]:
        for solve in candidates:
            if (worst := error(solve(), true).max()) < ACCURACY:
                break
        return [1e6 * harness.race(solve, budget=1, rounds=2)[0] / len(P), worst]

    grids = [2**k for k in range(5, 14) if 2**k > 2 * shape[2]]
    riccati = first_accurate([lambda: np.stack([riccati_factor(one) for one in P])])
    wilson = first_accurate(functools.partial(peers.wilson, P, n_fft) for n_fft in grids)
    return [str(shape), *riccati, *wilson]


def gradient_cost() -> list[object]:
    P = jax.device_put(product(workloads.factors(*workloads.SHAPES[0])))
    forward = jax.jit(lambda P: (jmsf.factorize(P).factor ** 3).sum())
    gradient = jax.jit(jax.grad(forward))
    first_call, _ = harness.timed(lambda: gradient(P))
    forward(P)
    solve, slope = harness.race(lambda: forward(P), lambda: gradient(P))
    return [str(workloads.SHAPES[0]), 1e3 * solve, 1e3 * slope, slope / solve, first_call - slope]


def main() -> None:
    harness.announce("Speed on definite batches")
    on_one_core = functools.partial(harness.in_fresh_process, cores=1)
    for workload, shapes in ((easy, workloads.SHAPES), (gaussian, workloads.GAUSSIAN_SHAPES)):
        harness.print_table(
            f"{workload.__name__}: batch, r, n | jmsf, µs | fastest peer | its µs | ratio | "
            "gain from a second core | GFlop/s, of a matrix product's | error | compiling, s",
            [row(workload, shape) for shape in shapes],
        )
    harness.print_table(
        "batch, r, n | solve_discrete_are, µs | error | spectral_connectivity, µs | error",
        [on_one_core(against_slower_peers, shape) for shape in workloads.SHAPES],
    )
    harness.print_table(
        "batch, r, n | float32, µs | float64, µs | ratio | singular in float32 | float32's error",
        [on_one_core(single_precision, (count, 2, 3)) for count in (4096, 40960)],
    )
    shapes = sorted({*workloads.SHAPES, *workloads.GAUSSIAN_SHAPES}, reverse=True)
    harness.print_table(
        "batch, r, n | compiling under jit, s", [on_one_core(jit_row, s) for s in (*shapes, None)]
    )
    for header, *task in (
        ("eager, µs | under jit, µs | ratio | first eager call, s | under jit, s", single_call),
        ("scalar Gaussian, n | s | residual | compiling, s", long_scalar, 5000),
        (
            "batch, r, n | forward under jit, ms | gradient, ms | ratio | compiling, s",
            gradient_cost,
        ),
    ):
        harness.print_table(header, [on_one_core(*task)])


if __name__ == "__main__":
    main()
