"""Banks that are adapted to their own signals, beside a linear program for each, on one core."""

import jax
import numpy as np
import scipy.optimize
import scipy.signal

from experiments.benchmarks import harness
from jmsf import design
from jmsf.design import losses

COUNT, TAPS, FREQUENCIES = 512, 12, 2048


def autocorrelations() -> np.ndarray:
    """Of autoregressions with two random pairs of poles."""
    rng, found = np.random.default_rng(0), []
    for _ in range(COUNT):
        poles = rng.uniform(0.3, 0.95, 2) * np.exp(1j * rng.uniform(0, np.pi, 2))
        h = scipy.signal.lfilter([1], np.poly([*poles, *poles.conj()]).real, np.eye(1, 600)[0])
        found.append(np.correlate(h, h, "full")[599 : 599 + TAPS] / (h @ h))
    return np.array(found)


def adapted_banks() -> list[object]:
    R, odd = autocorrelations(), np.arange(1, TAPS, 2)
    cosines = 2 * np.cos(np.outer(np.linspace(0, np.pi, FREQUENCIES), odd))
    family = design.HalfBand("haar", TAPS)

    @jax.jit
    @jax.vmap
    def ours(R: jax.Array) -> jax.Array:
        loss = losses.coding_gain(1, autocorrelation=R)
        return design.optimize_product_filter(
            family, family.start, loss, family.solver
        ).product_filter

    def theirs() -> np.ndarray:
        limits = -cosines, np.ones(FREQUENCIES), None, None, (None, None)
        return np.array([-scipy.optimize.linprog(-2 * own[odd], *limits).fun for own in R])

    (first, P), (peers, best) = harness.timed(lambda: ours(R)), harness.timed(theirs)
    seconds = harness.timed(lambda: ours(R))[0]
    # By how much the larger band's variance exceeds the signal's.
    excess = abs(2 * (np.asarray(P)[:, odd, 0, 0] * R[:, odd]).sum(axis=1))
    return [1e3 * seconds / COUNT, 1e3 * peers / COUNT, (best - excess).max(), first - seconds]


def main() -> None:
    harness.announce("Design")
    harness.print_table(
        "jmsf, ms each | linprog, ms each | largest shortfall | compiling, s",
        [harness.in_fresh_process(adapted_banks, cores=1)],
    )


if __name__ == "__main__":
    main()
