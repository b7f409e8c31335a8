"""The factor's error where det P has zeros on the unit circle, beside the peers'."""

import itertools
import warnings
from collections.abc import Callable

import numpy as np

import jmsf
from experiments.benchmarks import harness, peers
from tests import references
from tests.references import canonical, error, product, riccati_factor

RANDOM_SEEDS = 1000

KNOWN = {
    "Haar": references.HAAR,
    "SA4": references.SA4,
    "GHM": references.GHM,
    **{f"Alpert, r = {r}": references.alpert(r) for r in (3, 5, 6)},
    **{f"db{order}": references.daubechies(order) for order in (2, 4, 10, 20, 30)},
}


def best_error(true: np.ndarray, *settings: Callable[[], np.ndarray]) -> float | str:
    """A peer fails if with every setting it raises, or gives NaN or an error above 10."""
    errors = []
    for solve in settings:
        try:
            errors.append(float(error(solve(), true)))
        except (ValueError, np.linalg.LinAlgError):
            continue
    return min((found for found in errors if found < 10), default="fails")


def compare(name: str) -> list[object]:
    true = canonical(KNOWN[name])
    P = product(true)
    solution = jmsf.factorize(P)
    (seconds,) = harness.race(lambda: jmsf.factorize(P), budget=1)
    with jmsf.executor("numpy"):
        in_numpy = jmsf.factorize(P)
    # A grid point on a zero stops Wilson's method, so it gets odd sizes too.
    settings = itertools.product((1023, 1024, 8191), (1e-2, 1e-4, 1e-6, 1e-8))
    wilson = [lambda s=s: peers.wilson(P[None], *s)[0] for s in settings]
    cepstrum = [lambda k=k: peers.minimum_phase(P, 2**k) for k in (12, 16, 20)]
    return [
        name,
        error(solution.factor, true),
        error(in_numpy.factor, true),
        solution.error,
        1e3 * seconds,
        best_error(true, lambda: jmsf.factorize(P, jmsf.Doubling(), throw=False).factor),
        best_error(true, lambda: riccati_factor(P), lambda: riccati_factor(P, balanced=False)),
        best_error(true, *wilson),
        best_error(true, *cepstrum) if P.shape[-1] == 1 else "scalar only",
    ]


def random_structures() -> list[object]:
    """Factors with r <= 4, n <= 6 and simple or double zeros at random angles."""
    factors = map(references.degenerate_factor, range(RANDOM_SEEDS))
    solved = [(jmsf.factorize(product(true), throw=False), true) for true in factors]
    errors = np.array([error(solution.factor, true) for solution, true in solved])
    ok, estimates = np.array([(solution.ok, solution.error) for solution, _ in solved]).T
    good = errors[ok == 1]
    flagged, optimism = len(solved) - len(good), (errors / estimates).max()
    return [len(solved), flagged, np.median(good), good.max(), optimism]


def single_precision() -> list[object]:
    """Float32 problems with one or two zeros from 1 to 1e-6 off the circle, of three shapes."""
    shapes = {(1, 6): 8000, (2, 3): 8000, (3, 4): 4000}
    found = []
    for (r, n), count in shapes.items():
        true = references.mixed_conditioning(0, count, r, n)
        solution = jmsf.factorize(product(true).astype(np.float32), throw=False)
        optimism = error(solution.factor, true) / solution.error
        found.append([solution.ok, solution.zeros_on_circle > 0, optimism])
    ok, imposed, optimism = np.concatenate(found, axis=1)
    return [len(ok), int((ok == 0).sum()), int(imposed.sum()), optimism[ok == 1].max()]


def main() -> None:
    warnings.simplefilter("ignore")  # the peers warn at length
    harness.announce("Accuracy on degenerate input")
    harness.print_table(
        "filter | jmsf, XLA | jmsf, NumPy | its estimate | ms | Doubling() | solve_discrete_are | "
        "spectral_connectivity | minimum_phase",
        map(compare, KNOWN),
    )
    for header, figures in (
        ("random factors | flagged | median error | largest unflagged", random_structures),
        ("float32 problems | flagged | with zeros imposed", single_precision),
    ):
        rows = [[name, *jmsf.executor(name)(figures)()] for name in ("xla", "numpy")]
        harness.print_table(f"executor | {header} | error / estimate", rows)


if __name__ == "__main__":
    main()
