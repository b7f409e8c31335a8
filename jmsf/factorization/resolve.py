"""Factorize one problem that the solvers could not: try candidates until the judge takes one."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jmsf.backends.batched_linalg import Lanes, from_lane, to_lane
from jmsf.backends.blas import single_threaded_blas
from jmsf.backends.dispatch import adjoint
from jmsf.core.arrays import AnyArray, as_values
from jmsf.core.progress import report
from jmsf.factorization.degenerate.problem import Problem
from jmsf.factorization.degenerate.stopband import count_dips
from jmsf.factorization.degenerate.strategies import STRATEGIES, Candidate
from jmsf.factorization.judge import Evidence, Singularity, judge
from jmsf.factorization.noise import Noise
from jmsf.factorization.scaling import normalized
from jmsf.factorization.solution import CircleZero, Status
from jmsf.factorization.solvers.regularized import Lifted, unknowns_of
from jmsf.factorization.solvers.structured.refinement import MAX_STEPS, refine
from jmsf.polynomial import circle
from jmsf.polynomial.products import exact_misfit
from jmsf.polynomial.reflection import is_minimum_phase
from jmsf.polynomial.shapes import half_band_defect
from jmsf.polynomial.triangular import canonical, pivot_rows, tidied
from jmsf.runtime.timing import Work, budget, spend

_CONVERGED = 1000  # times the noise: the misfit that rounding leaves after a long recursion
# A Newton step costs the cube of the number of unknowns, and this many operations take about a
# minute. However large a problem is, it gets the steps that a right structure needs.
_FEWEST_STEPS, _MOST_OPERATIONS = 16, 5e11
# A zero moves like the root of the lift, and so this much further than its slope there suggests.
_LIFT_REACH = 4
_SETTLED = 1e-6  # an error below which the estimate promises nothing finer


class Outcome(NamedTuple):
    factor: np.ndarray  # with a zero column for each rank that P lacks
    status: Status
    error: float = np.inf
    steps: int = 0
    rank: int = 0
    zeros_on_circle: int = 0
    zeros: tuple[CircleZero, ...] = ()  # those of them that were located
    worst_error: float = np.inf


class _Answer(NamedTuple):
    factor: np.ndarray  # of a `Problem`'s own P
    steps: int
    evidence: Evidence
    zeros: tuple[CircleZero, ...] = ()


@np.errstate(all="ignore")
@single_threaded_blas()
def resolve(given: AnyArray, noise: Noise, earlier: Outcome | None = None) -> Outcome:
    """Factorize a finite P of shape (taps, r, r), given what a solver made of it `earlier`."""
    P, scale, (_, dip), noise = examine(given, noise)
    outcome = Outcome(np.full_like(P, np.nan), Status.UNRESOLVED, rank=P.shape[-1])
    if _skew(given, scale) > noise.limit:
        return outcome._replace(status=Status.NOT_HERMITIAN)
    if is_negative(P, dip, noise):
        return outcome._replace(status=Status.INDEFINITE)
    problem = Problem.of(P, dip, noise)
    if not problem.rank:
        return Outcome(np.zeros_like(P), Status.SUCCESS, error=0, worst_error=0)
    if earlier:
        earlier = earlier._replace(factor=earlier.factor / scale[:, None])
    outcome = _best(problem, P, earlier) or outcome
    return outcome._replace(factor=scale[:, None] * outcome.factor)


def examine(given: AnyArray, noise: Noise) -> tuple[np.ndarray, np.ndarray, circle.Dip, Noise]:
    """`P` normalized, the scale taken from each channel, its lowest point, and its noise."""
    P, scale = normalized(given)
    dip = circle.lowest_point(P)
    if is_negative(P, dip.value, noise):
        # At its own scale a channel of pure rounding is as likely negative as not.
        alive = circle.without_dead_channels(given, noise.clearance)
        if (alive != given).any():
            P, scale = normalized(alive)
            dip = circle.lowest_point(P)
    if is_negative(P, dip.value, noise) or _skew(given, scale) > noise.limit:
        noise = noise.after_cancellation(np.diagonal(given[0]).real)
    return np.asarray(P), np.asarray(scale), dip, noise


def is_negative(P: AnyArray, dip: float, noise: Noise) -> bool:
    """Whether the smallest eigenvalue `dip` of a normalized `P` is beyond its noise."""
    return dip < -max(noise.limit, noise.level * circle.spread(P))


def _skew(given: AnyArray, scale: AnyArray) -> float:
    return (np.abs(given[0] - adjoint(given[0])) / 2 / scale[:, None] / scale).max()


def _best(problem: Problem, P: np.ndarray, earlier: Outcome | None) -> Outcome | None:
    """The first structure that stands, or else the factor of `P` as it is, or lifted.

    The judge accepts a structure that fits `P` to twelve digits, since `P` may have no more. Such a
    structure is only kept in reserve, while the search goes on for one that fits to rounding.
    """
    found, is_half_band = None, half_band_defect(to_lane(P))[0] <= problem.noise.limit
    with budget(problem.most_work):
        for answer in _answers(problem, earlier):
            if (own := _judged(answer, problem, P)).status == Status.SUCCESS:
                fits = is_half_band or _misfit(P, own.factor) <= problem.noise.fitting
                found = own if fits or not found else found
                if fits:
                    break
    # A P that is definite needs no structure, and keeps one only for a smaller error.
    is_rivalled = found and found.zeros and problem.is_definite and found.error > _SETTLED
    if (found and not is_rivalled) or not problem.lifted:
        return found
    plain = _judged(_without_structure(problem, problem.lifted), problem, P)
    return min(filter(None, [found, plain]), key=lambda own: (own.status, own.error))


def _answers(problem: Problem, earlier: Outcome | None) -> Iterator[_Answer]:
    P, noise = problem.P, problem.noise
    # A solver's bound on P^-1 is loose for long filters, which are slow to solve again.
    if earlier and not problem.is_small and problem.is_definite and earlier.factor.shape == P.shape:
        misfit = _misfit(P, earlier.factor)
        sensitivity = np.float64(earlier.error / (noise.level + misfit))
        peak = np.float64(10 * circle.spread(P) / problem.dip)
        converged = as_values(misfit <= _CONVERGED * noise.level)
        evidence = Evidence(converged, as_values(sensitivity), as_values(peak))
        yield _Answer(earlier.factor, earlier.steps, evidence)

    tried = set()  # strategies often agree
    for candidate in itertools.chain.from_iterable(strategy(problem) for strategy in STRATEGIES):
        if (key := (*candidate.groups, candidate.start.round(6).tobytes())) not in tried:
            tried.add(key)
            yield _imposed(P, candidate, noise)


def _without_structure(problem: Problem, lifted: Lifted) -> _Answer:
    P, noise = problem.P, problem.noise
    misfit, sensitivity = _misfit(P, lifted.factor), np.float64(lifted.sensitivity)
    evidence = Evidence(as_values(np.bool_(problem.is_square)), as_values(sensitivity))
    if not (problem.is_definite and misfit <= _CONVERGED * noise.level):
        displacement = _LIFT_REACH * sensitivity * (noise.level + misfit)
        dips = 0 if problem.is_definite else max(count_dips(P, noise), 1)
        evidence = evidence._replace(singularity=Singularity(displacement=displacement, zeros=dips))
    return _Answer(lifted.factor, lifted.steps, evidence)


def _imposed(P: np.ndarray, candidate: Candidate, noise: Noise) -> _Answer:
    (groups, zeros, start), unknowns = candidate, unknowns_of(P)

    def misfit_of(H: Lanes) -> Lanes:
        report(f"imposing {sum(group.total for group in groups)} zeros")
        spend(Work(100 * len(groups), 200 * unknowns**2, in_libraries=4 * unknowns**3))
        return to_lane(exact_misfit(P, from_lane(H)))

    steps = np.clip(_MOST_OPERATIONS / unknowns**3, _FEWEST_STEPS, MAX_STEPS)
    end = refine(start, zeros, groups, misfit_of, int(steps))
    H = np.asarray(from_lane(end.factor))
    inside = _misfit(P, H) <= noise.limit and is_minimum_phase(H, noise.level**0.5)
    found = tuple(
        CircleZero(float(sign * angle), group.multiplicity, group.chains)
        for group, own in zip(groups, end.zeros, strict=True)
        for angle in own.angles[:, 0]
        for sign in (1, -1)[: 1 + group.paired]
    )
    evidence = end.evidence(to_lane(P), groups, np.array([inside]))
    return _Answer(H, int(end.steps[0]), evidence, found)


def _judged(answer: _Answer, problem: Problem, P: np.ndarray) -> Outcome:
    """The judge's outcome for an answer, with its factor turned back into the channels of `P`."""
    (factor, steps, evidence, zeros), r = answer, P.shape[-1]
    if problem.rank < r:
        factor = problem.basis @ factor
        if np.isfinite(factor).all():
            factor = canonical(factor)
            evidence = _with_lost_rank(evidence, factor, problem)
    factor = np.asarray(tidied(factor if np.iscomplexobj(P) else factor.real))
    misfit = as_values(_misfit(P, factor))
    status, error, worst, _ = judge(evidence, misfit, problem.noise, Status.UNRESOLVED)
    square = np.pad(factor, ((0, 0), (0, 0), (0, r - factor.shape[-1])))
    count = evidence.singularity.zeros if evidence.singularity and status == Status.SUCCESS else 0
    # If rank was lost, a source too weak to show could take any share of the later taps. So no
    # digit of the worst case is certain.
    rank = factor.shape[-1]
    largest = 1.0 if rank < r and len(P) > 1 else worst.item()
    return Outcome(square, Status(status.item()), error.item(), steps, rank, count, zeros, largest)


def _with_lost_rank(evidence: Evidence, H: np.ndarray, problem: Problem) -> Evidence:
    """Add the doubt that a weak source is missing, which would change P only by its square."""
    singularity = evidence.singularity or Singularity()
    # The rotation that makes C_0 triangular is fixed by its pivots, and only loosely by weak ones.
    # A missing source could change that rotation too, unless the channels depend on each other only
    # through constants.
    looseness = np.abs(H).max() / np.linalg.svd(H[0, pivot_rows(H[0])], compute_uv=False)[-1]
    hidden = singularity.hidden_displacement + 2 * (1 if problem.is_square else max(looseness, 1))
    return evidence._replace(
        sensitivity=np.maximum(evidence.sensitivity, looseness**2),
        singularity=singularity._replace(hidden_displacement=hidden),
    )


def _misfit(P: np.ndarray, H: AnyArray) -> np.floating:
    return np.abs(exact_misfit(P, H)).max()
