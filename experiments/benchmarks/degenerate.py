"""Batches with zeros on the circle, through the default and through `Structured`."""

import functools

import jax

import jmsf
from experiments.benchmarks import harness, workloads
from tests.references import error, product


def compare(name: str) -> list[object]:
    true = workloads.DEGENERATE[name]()
    P = jax.device_put(product(true))
    structured = jmsf.Structured(jmsf.circle_zeros(P[0]))
    runs = [
        functools.partial(jmsf.factorize, P, solver, throw=False)
        for solver in (None, structured, jmsf.Doubling())
    ]
    (compiling, solution), (_, explicit), _ = map(harness.timed, runs)
    worst = max(error(solution.factor, true).max(), error(explicit.factor, true).max())
    times = harness.race(*runs, budget=2)
    return [*(1e6 * t / len(P) for t in times), worst, compiling - times[0]]


def gradient_cost(name: str) -> list[object]:
    P = jax.device_put(product(workloads.DEGENERATE[name]()))
    solver = jmsf.Structured(jmsf.circle_zeros(P[0]))
    forward = jax.jit(lambda P: (abs(jmsf.factorize(P, solver).factor) ** 3).sum())
    gradient = jax.jit(jax.grad(forward))
    forward(P), gradient(P)
    solve, slope = harness.race(lambda: forward(P), lambda: gradient(P), budget=2)
    return [name, 1e3 * solve, 1e3 * slope, slope / solve]


def main() -> None:
    harness.announce("Speed on degenerate batches")
    run = functools.partial(harness.in_fresh_process, cores=1)
    harness.print_table(
        "batch | default, µs | Structured, µs | Doubling(), µs | error | compiling, s",
        [[name, *run(compare, name)] for name in workloads.DEGENERATE],
    )
    harness.print_table(
        "batch | forward under jit, ms | gradient, ms | ratio",
        [run(gradient_cost, next(iter(workloads.DEGENERATE)))],
    )


if __name__ == "__main__":
    main()
