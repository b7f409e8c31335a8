"""From the start of tracing to the first result, on one core, beside an earlier commit."""

import argparse
import itertools

import jax
import numpy as np

import jmsf
from experiments.benchmarks import harness, spectrum, workloads
from tests.references import product

ROWS = "Auto", "Structured", "its gradient", "factorize_spectrum"


def first_call(name: str) -> float:
    P, solver = product(workloads.sa4_family()), jmsf.Auto()
    if name == "factorize_spectrum":
        solve = jax.jit(lambda S: jmsf.factorize_spectrum(S, throw=False))
        S = np.asarray(spectrum.spectra(100, 2)[0])
        return harness.timed(lambda: solve(S))[0]
    if name == "Auto":
        P = product(workloads.factors(*workloads.SHAPES[0]))
    else:
        solver = jmsf.Structured(jmsf.executor("numpy")(jmsf.circle_zeros)(P[0]))

    def factorize(P: jax.Array) -> jmsf.Solution:
        return jmsf.factorize(P, solver, throw=False)

    gradient = jax.grad(lambda P: (factorize(P).factor ** 3).sum())
    return harness.timed(lambda: jax.jit(gradient if name == "its gradient" else factorize)(P))[0]


def whole_pipeline(solver: str, postfactor: str) -> float:
    from experiments import pipeline as steps
    from experiments.benchmarks.pipeline import COUNT, inputs, with_gradient

    jmsf.executor("numpy")(steps.solver_named)(solver)
    loss, given = jax.jit(with_gradient(steps.whole(solver, postfactor))), inputs(COUNT)
    return harness.timed(lambda: loss(*given))[0]


def compare(name: str, folder: str) -> list[object]:
    times = []
    for source in "", folder:
        with harness.fresh_process(cores=1, source=source) as process:
            times.append(process.apply(first_call, (name,)))
    return [name, *times, times[0] / times[1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="4ea4bef")
    commit = parser.parse_args().commit
    harness.announce(f"Compiling, now and at {commit}")
    with harness.checked_out(commit) as folder:
        rows = [compare(name, folder) for name in ROWS]
    harness.print_table("under jit | now, s | then, s | ratio", rows)
    auto, variants = rows[0][2], []
    for variant in itertools.product(("Bauer", "Structured"), ("closed form", "descent")):
        with harness.fresh_process(cores=1) as process:
            seconds = process.apply(whole_pipeline, variant)
        variants.append([", ".join(variant), seconds, seconds / auto])
    harness.print_table("the pipeline and its gradient | now, s | times Auto's then", variants)


if __name__ == "__main__":
    main()
