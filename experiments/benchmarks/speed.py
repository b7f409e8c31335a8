"""The default `factorize` beside its peers, at equal accuracy, and the cost of a gradient."""

import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np

import jmsf
from experiments.benchmarks import harness, peers, workloads
from tests.references import error, product

ACCURACY = 1e-10


def smallest(suffices: Callable[[int], bool], start: int) -> int:
    """The least size from `start` on that suffices, by doubling and then bisection."""
    low, high = start - 1, start
    while not suffices(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def against_banded_cholesky(shape: tuple[int, int, int]) -> list[object]:
    true = workloads.factors(*shape)
    P = product(true)
    first_call, solution = harness.timed(lambda: jmsf.factorize(P))
    size = smallest(
        lambda size: error(peers.cholesky_banded(P, size), true).max() < ACCURACY, shape[2] + 1
    )
    ours, theirs = harness.race(
        lambda: jmsf.factorize(P), lambda: peers.cholesky_banded(P, size), budget=12, rounds=8
    )
    per_problem = [1e6 * seconds / len(P) for seconds in (ours, theirs)]
    worst = error(solution.factor, true).max()
    return [str(shape), *per_problem, size, theirs / ours, worst, first_call - ours]


def against_slower_peers(shape: tuple[int, int, int]) -> list[object]:
    """These take so long that they get only the first problems of the batch."""
    true = workloads.factors(*shape)[: max(shape[0] // 16, 2)]
    P = product(true)

    def first_accurate(candidates: Iterable[Callable[[], np.ndarray]]) -> list[float]:
        for solve in candidates:
            if (worst := error(solve(), true).max()) < ACCURACY:
                break
        return [1e6 * harness.race(solve, budget=1, rounds=2)[0] / len(P), worst]

    grids = [2**k for k in range(5, 14) if 2**k > 2 * shape[2]]
    riccati = first_accurate([lambda: np.stack([peers.riccati(one) for one in P])])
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
    harness.print_table(
        "batch, r, n | jmsf, µs | cholesky_banded, µs | its size | ratio | our error | "
        "compiling, s",
        [harness.in_fresh_process(against_banded_cholesky, shape) for shape in workloads.SHAPES],
    )
    harness.print_table(
        "batch, r, n | solve_discrete_are, µs | error | spectral_connectivity, µs | error",
        map(against_slower_peers, workloads.SHAPES),
    )
    harness.print_table(
        "batch, r, n | forward under jit, ms | gradient, ms | ratio | compiling, s",
        [gradient_cost()],
    )


if __name__ == "__main__":
    main()
