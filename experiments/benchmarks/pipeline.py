"""The paper's pipeline under `jit`: each step alone, the whole, and what sets each step's cost."""

import functools

import jax
import numpy as np

import jmsf
from experiments import pipeline
from experiments.benchmarks import harness
from tests.references import lattices, sa4_family

COUNT, SAMPLES = 4096, 256


def inputs(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.linspace(5, 9, count), np.random.default_rng(0).normal(size=(count, SAMPLES))


def with_gradient(function):
    return jax.value_and_grad(lambda *given: function(*given).sum())


def measured(function, *given) -> tuple[float, float, object]:
    """The compiled time, what the first call adds to it, and the result."""
    call = functools.partial(jax.jit(function), *given)
    first, result = harness.timed(call)
    (best,) = harness.race(call, rounds=2)
    return best, first - best, result


def step(name: str, variant: str) -> list[object]:
    (t, signals), true = inputs(COUNT), sa4_family(inputs(COUNT)[0])
    P = np.asarray(jmsf.product_filter(true))
    with jmsf.executor("numpy"):
        H = np.linalg.qr(true[:, 0].mT)[0][:, None]
        function, *given = {
            "factorize": (functools.partial(pipeline.factors, solver=variant), P),
            "postfactor": (
                functools.partial(pipeline.lowpass_filters, postfactor=variant),
                true @ H,
            ),
            "complete": (pipeline.banks, true),
            "transform": (pipeline.detail_energies, signals, jmsf.bank("sa4", t=t)),
        }[name]
    seconds, compiling, _ = measured(function, *given)
    return [f"{name} {variant}", 1e3 * seconds, compiling]


def whole(solver: str, postfactor: str) -> list[object]:
    def directly(t: jax.Array, signals: jax.Array) -> jax.Array:
        return pipeline.detail_energies(signals, jmsf.bank("sa4", t=t))

    loss, given = with_gradient(pipeline.whole(solver, postfactor)), inputs(COUNT)
    seconds, compiling, (_, slopes) = measured(loss, *given)
    true = jax.jit(with_gradient(directly))(*given)[1]
    error = float(abs(slopes - true).max() / abs(true).max())
    return [f"{solver}, {postfactor}", 1e3 * seconds, compiling, error]


def completion(r: int, stages: int, count: int) -> list[object]:
    exact = lattices(count, r, stages, ranks=r) if stages else sa4_family(inputs(count)[0])
    complete = functools.partial(jmsf.complete, tolerance=1e-4)
    runs = [measured(complete, x) for x in (exact, exact.round(8), exact.astype(np.float32))]
    defect = float(jmsf.analysis.orthogonality_defect(runs[0][2]).max())
    return [str(exact.shape), *(1e3 * seconds / count for seconds, _, _ in runs), defect]


def growth() -> list[object]:
    def loss(t: jax.Array, signals: jax.Array) -> jax.Array:
        return pipeline.detail_energies(signals, jmsf.bank("sa4", t=t))

    forms = loss, with_gradient(loss), jax.vmap(loss), with_gradient(jax.vmap(loss))
    return [measured(f, *inputs(4000))[0] / measured(f, *inputs(400))[0] for f in forms]


def default_solver() -> list[float]:
    with jmsf.executor("auto"):
        P = jmsf.product_filter(sa4_family(inputs(256)[0]))
        calls = [functools.partial(solve, P) for solve in (jmsf.factorize, jax.jit(jmsf.factorize))]
        jax.block_until_ready([call() for call in calls])
        return [1e3 * seconds for seconds in harness.race(*calls, budget=1)]


def main() -> None:
    harness.announce("The pipeline as one program")
    run = functools.partial(harness.in_fresh_process, cores=1)
    solvers, postfactors = ("Bauer", "Structured"), ("closed form", "descent")
    steps = [*(("factorize", x) for x in solvers), *(("postfactor", x) for x in postfactors)]
    steps += [("complete", ""), ("transform", "")]
    harness.print_table("step | ms | compiling, s", [run(step, *each) for each in steps])
    harness.print_table(
        "the whole, with its gradient | ms | compiling, s | the gradient's error",
        [run(whole, solver, postfactor) for solver in solvers for postfactor in postfactors],
    )
    harness.print_table(
        "filters | exact, ms each | rounded to 8 decimals | float32 | defect",
        [run(completion, *x) for x in ((2, 0, COUNT), (3, 3, COUNT), (3, 12, 256))],
    )
    harness.print_table("ten times the banks | gradient | by vmap | its gradient", [run(growth)])
    harness.print_table("256 by default, ms | under jit", [run(default_solver)])


if __name__ == "__main__":
    main()
