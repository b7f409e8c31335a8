"""Design by descent: postfactors for a batch, and product filters beside the lattice's optimum."""

import functools

import jax
import numpy as np
import scipy.optimize
import scipy.stats

import jmsf
from experiments.benchmarks import harness
from jmsf import design
from jmsf.design import losses
from tests.references import half_band_family, sa4_family

LOSS = losses.symmetry() + losses.sum_rules() + 0.1 * losses.smoothness()


def by_scipy(factors: np.ndarray) -> tuple[float, np.ndarray]:
    """BFGS on the same compiled loss and slope, from as many starts: its time and filters."""

    def rotated(angle: jax.Array, H: jax.Array, reflect: jax.Array) -> jax.Array:
        return design.Postfactor(angle, reflect=reflect)(H)

    evaluate = jax.jit(jax.value_and_grad(lambda *at: LOSS(rotated(*at))))

    def best(H: np.ndarray) -> jax.Array:
        runs = [
            (scipy.optimize.minimize(evaluate, [angle], (H, flip), jac=True, tol=1e-10), flip)
            for angle, flip in zip(np.arange(16) * np.pi / 8, [False, True] * 8, strict=True)
        ]
        run, flip = min(runs, key=lambda pair: pair[0].fun)
        return rotated(run.x, H, flip)

    best(factors[0])
    return harness.timed(lambda: np.stack([best(H) for H in factors]))


def postfactors(count: int) -> list[object]:
    true = sa4_family(np.linspace(2, 20, count))
    turns = scipy.stats.ortho_group.rvs(2, count, random_state=0).reshape(count, 1, 2, 2)
    factors = true @ turns
    solve = functools.partial(design.optimize_postfactor, factors, LOSS)
    first_call, found = harness.timed(solve)
    (ours,) = harness.race(solve)
    theirs, peers = by_scipy(factors[:16])
    times = 1e3 * ours / count, 1e3 * theirs / len(peers)
    errors = abs(found.lowpass - true).max(), abs(peers - true[:16]).max()
    return [count, *times, times[1] / times[0], *errors, first_call - ours]


def product_filter(taps: int, name: str) -> list[object]:
    loss = getattr(losses, name)()
    family, start = half_band_family(taps, moments=2)
    solver = jmsf.Structured([(np.pi, 2)])
    seconds, found = harness.timed(
        lambda: design.optimize_product_filter(family, start, loss, solver)
    )
    lattice = design.optimize_bank(f"db{taps // 2}", loss, sum_rules=2, starts=2).loss
    excess = (found.loss - lattice) / abs(lattice)
    return [taps, name, f"{found.loss:.5g}", f"{lattice:.5g}", excess, seconds]


def main() -> None:
    harness.announce("Design by descent")
    run = functools.partial(harness.in_fresh_process, cores=1)
    harness.print_table(
        "factors | jmsf, ms each | SciPy, ms each | ratio | our error | its error | compiling, s",
        [run(postfactors, count) for count in (1, 1024)],
    )
    harness.print_table(
        "taps | loss | product filter | lattice | relative excess | s, with compiling",
        [
            run(product_filter, taps, name)
            for taps in (8, 12, 16)
            for name in ("stopband_energy", "coding_gain")
        ],
    )


if __name__ == "__main__":
    main()
