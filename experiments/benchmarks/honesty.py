"""The error beside its estimate, where zeros are on the unit circle or just miss it.

Each problem is solved alone in NumPy, in a batch under XLA, and under `jit`.
"""

import collections
import multiprocessing
import os
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

import jmsf
from experiments.benchmarks import harness
from tests.near_misses import NearMiss, near_miss, sharing_its_zeros
from tests.ordinary_problems import DERIVATIVES, FAMILIES, seasonal_spectrum
from tests.references import error

PROBLEMS = 10_000
FLOOR = 1e-6  # the error from which the promise holds
COMPILED_PATTERNS = 20  # the commonest, since `Structured` compiles for seconds at each
COMPANIONS = 100  # enough for the default to try their pattern on the rest of a batch
OF_A_FAMILY, SLOPES = 300, 40
SPECTRA = {"seasonal spectra": np.float64, "seasonal spectra, single precision": np.float32}
COLUMNS = "problems | flagged | true error / `error` | true error / `worst_error`"


class Result(NamedTuple):
    seed: int
    solver: str
    way: str
    ok: bool
    error: float
    estimate: float
    worst_estimate: float


def results(cases: dict[int, NearMiss], solver: str, way: str, solution: Any) -> list[Result]:
    fields = (
        np.atleast_1d(x).tolist() for x in (solution.ok, solution.error, solution.worst_error)
    )
    factors = np.reshape(solution.factor, (-1, *solution.factor.shape[-3:]))
    return [
        Result(seed, solver, way, ok, float(error(factor, case.factor)), *estimates)
        for (seed, case), factor, ok, *estimates in zip(
            cases.items(), factors, *fields, strict=False
        )
    ]


def alone(seed: int) -> list[Result]:
    case = near_miss(seed)
    with jmsf.executor("numpy"):
        return [
            *results({seed: case}, "default", "alone", jmsf.factorize(case.P, throw=False)),
            *results(
                {seed: case},
                "Structured",
                "alone",
                jmsf.factorize(case.P, jmsf.Structured(case.claimed), throw=False),
            ),
        ]


def by_default_together(seeds: list[int]) -> list[Result]:
    cases = {seed: near_miss(seed) for seed in seeds}
    P = np.stack([case.P for case in cases.values()])
    P = np.concatenate([P, sharing_its_zeros(P[0], COMPANIONS + len(P))])
    traced = jax.jit(lambda P: jmsf.factorize(P, throw=False))(P[: len(cases)])
    found = results(cases, "default", "in a batch", jmsf.factorize(P, throw=False))
    jax.clear_caches()
    return found + results(cases, "default", "under jit", traced)


def structured_together(seeds: list[int]) -> list[Result]:
    cases = {seed: near_miss(seed) for seed in seeds}
    P, solver = (
        np.stack([case.P for case in cases.values()]),
        jmsf.Structured(cases[seeds[0]].claimed),
    )
    traced = jax.jit(lambda P: jmsf.factorize(P, solver, throw=False))(P)
    jax.clear_caches()
    return results(cases, "Structured", "under jit", traced)


def solve_all(count: int) -> list[Result]:
    shapes, patterns = collections.defaultdict(list), collections.defaultdict(list)
    for seed in range(count):
        P, _, claimed, *_ = near_miss(seed)
        shapes[P.shape, P.dtype].append(seed)
        patterns[P.shape, P.dtype, jmsf.Structured(claimed)].append(seed)
    commonest = sorted(patterns.values(), key=len)[-COMPILED_PATTERNS:]
    with multiprocessing.get_context("spawn").Pool(len(os.sched_getaffinity(0))) as pool:
        parts = pool.map(alone, range(count), 20) + pool.map(structured_together, commonest, 1)
        parts += pool.map(by_default_together, shapes.values(), 1)
    return [result for part in parts for result in part]


def summary(found: list[Result]) -> list[object]:
    ok = [one for one in found if one.ok]
    return [
        len(found),
        f"{1 - len(ok) / len(found):.1%}",
        max((one.error / one.estimate for one in ok if one.error > FLOOR), default=0),
        max((one.error / one.worst_estimate for one in ok), default=0),
    ]


@jmsf.executor("numpy")
def ordinary(name: str, seed: int) -> Result:
    if name in FAMILIES:
        P, true = FAMILIES[name](seed)
        found = jmsf.factorize(P, throw=False)
        miss, worst = error(found.factor, true), found.worst_error
    else:
        S, true = seasonal_spectrum(seed)
        found = jmsf.factorize_spectrum(S.astype(SPECTRA[name]), throw=False)
        miss, worst = error(found.transfer, true), found.error
    return Result(seed, name, "alone", bool(found.ok), *map(float, (miss, found.error, worst)))


def derivative_miss(name: str, seed: int) -> float:
    """Relative to a reference of many more digits. It is NaN if the derivative is refused."""
    function, point, direction, true = DERIVATIVES[name](seed)
    try:
        found = jax.jvp(function, (point,), (direction,))[1]
    except jmsf.FactorizationError:
        return np.nan
    return float(abs(found - true).max() / abs(true).max())


def print_families() -> None:
    with multiprocessing.get_context("spawn").Pool(len(os.sched_getaffinity(0))) as pool:
        rows = [
            [name, *summary(pool.starmap(ordinary, [(name, seed) for seed in range(OF_A_FAMILY)]))]
            for name in [*FAMILIES, *SPECTRA]
        ]
        misses = {
            name: np.array(pool.starmap(derivative_miss, [(name, seed) for seed in range(SLOPES)]))
            for name in DERIVATIVES
        }
    harness.print_table(f"family | {COLUMNS}", rows)
    harness.print_table(
        "derivative | problems | refused | largest relative error",
        [[name, SLOPES, int(np.isnan(own).sum()), np.nanmax(own)] for name, own in misses.items()],
    )


def disagreements(found: list[Result], solver: str) -> list[object]:
    """Problems that are ok one way and flagged another, and how honest all their answers are."""
    by_seed = collections.defaultdict(list)
    for one in found:
        by_seed[one.seed] += [one] * (one.solver == solver)
    compared = [own for own in by_seed.values() if len(own) > 1]
    split = [own for own in compared if len({one.ok for one in own}) > 1]
    # A mismatch has no factor, and so makes no claim.
    ratios = [one.error / one.estimate for own in split for one in own if one.error > FLOOR]
    return [solver, len(compared), len(split), max(ratios, default=0)]


def main() -> None:
    harness.announce("The error beside its estimate")
    print_families()
    found = solve_all(int(sys.argv[1]) if sys.argv[1:] else PROBLEMS)
    precision = {seed: near_miss(seed).P.real.dtype.name for seed in {one.seed for one in found}}
    rows = collections.defaultdict(list)
    for one in found:
        rows[one.solver, one.way, precision[one.seed]].append(one)
    harness.print_table(
        f"solver | way | precision | {COLUMNS}",
        [[*key, *summary(rows[key])] for key in sorted(rows)],
    )
    harness.print_table(
        "solver | compared | with two statuses | their worst error / estimate",
        [disagreements(found, solver) for solver in ("default", "Structured")],
    )
    worst = max(found, key=lambda one: one.ok and one.error > FLOOR and one.error / one.estimate)
    print(f"The worst is {worst}.")


if __name__ == "__main__":
    main()
