"""The ways to propose zeros on the circle, in the order in which they are tried."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jmsf.backends.batched_linalg import Lanes, to_lane
from jmsf.backends.dispatch import adjoint
from jmsf.core.limits import MAX_DENSE_UNKNOWNS
from jmsf.core.progress import report
from jmsf.factorization.degenerate import stopband
from jmsf.factorization.degenerate.clusters import (
    TOLERANCE,
    Site,
    find_clusters,
    find_zeros,
    sites_of,
)
from jmsf.factorization.degenerate.frames import as_groups
from jmsf.factorization.degenerate.problem import Problem
from jmsf.factorization.solvers.regularized import double_until_definite, unknowns_of
from jmsf.factorization.solvers.structured.conditions import Zeros, far_start
from jmsf.factorization.solvers.structured.pattern import (
    Group,
    PatternError,
    groups_of,
    read_pattern,
)
from jmsf.factorization.solvers.structured.solver import first_guess
from jmsf.polynomial import circle
from jmsf.polynomial.triangular import canonical

_LONGEST_SHORT_SCALAR = 32  # taps, past which a scalar may have a stopband full of zeros
# A lift of size d moves the factor by d^(1/2m) for a chain of length m. Past this length, the
# lifted factor is a worse start than one made from the zeros alone.
_LONGEST_NEAR_CHAIN = 3
_WIDE = 20  # times the noise, so that a cluster takes in all that rounding has scattered
_MOST_SEARCHED_ZEROS = 40  # as many as db38 has; with more, clusters would take minutes to fail


class Candidate(NamedTuple):
    """Zeros to impose, and a minimum-phase factor to start from."""

    groups: list[Group]
    zeros: list[Zeros]
    start: Lanes


def along_the_stopband(problem: Problem) -> Iterator[Candidate]:
    """The many low zeros of a long scalar, which can be read off a grid."""
    P = problem.P
    if not _is_long_scalar(P) or problem.is_definite or unknowns_of(P) > MAX_DENSE_UNKNOWNS:
        return
    if (located := stopband.locate(P, problem.noise)) and problem.lifted:
        yield Candidate(*as_groups(located, P), to_lane(problem.lifted.factor))


def in_clusters(problem: Problem, margin: float, partial: bool = False) -> Iterator[Candidate]:
    """The zeros and Jordan chains that explain each cluster.

    With `partial`, a cluster may hold zeros that are off the circle beside one that is on it.
    """
    P, rank, noise = problem.P, problem.rank, problem.noise
    if (sites := _sites(problem, margin)) is None:
        return
    found = find_zeros(P[:, :rank, :rank], sites, noise, partial)
    if found is None or (not found and problem.is_definite):
        return
    groups, zeros = as_groups(found, P)
    lift = margin * noise.level * circle.spread(P) - 2 * min(problem.dip, 0)

    def near() -> Iterator[Lanes]:
        if lifted := double_until_definite(P, noise, lift):
            yield to_lane(_leading_columns(lifted.factor, rank))

    def far() -> Iterator[Lanes]:
        if problem.is_square:
            yield far_start(to_lane(P), zeros, groups)

    is_low = all(group.chains[-1] <= _LONGEST_NEAR_CHAIN for group in groups)
    for start in itertools.chain(near(), far()) if is_low else itertools.chain(far(), near()):
        yield Candidate(groups, zeros, start)


def one_chain_to_a_cluster(problem: Problem) -> Iterator[Candidate]:
    """For a matrix whose chains are so long that rounding stops them as they grow."""
    P = problem.P
    if P.shape[-1] == 1 or not problem.is_square or not (sites := _sites(problem, _WIDE)):
        return
    clusters = [site.cluster for site in sites]
    has_long_chain = any(site.zero.group.multiplicity > 2 for site in sites)
    if not has_long_chain or any(len(own.members) < 2 for own in clusters):
        return
    pattern = [(own.centre(np.isrealobj(P)), len(own.members) // 2) for own in clusters]
    with contextlib.suppress(PatternError):  # clusters that overlap count some zeros twice
        groups = groups_of(read_pattern(pattern), len(P), P.shape[-1], real=np.isrealobj(P))
        start, zeros, _ = first_guess(to_lane(P), groups)
        yield Candidate(groups, zeros, start)


STRATEGIES: list[Callable[[Problem], Iterator[Candidate]]] = [
    along_the_stopband,
    functools.partial(in_clusters, margin=_WIDE),
    one_chain_to_a_cluster,
    # A noisy P can be nearly singular between its zeros too, and then needs tighter clusters.
    functools.partial(in_clusters, margin=1),
    functools.partial(in_clusters, margin=_WIDE, partial=True),
]


def _sites(problem: Problem, margin: float) -> list[Site] | None:
    """Zeros of `det P` that `margin` times the noise could merge. None if no search is due."""
    P, rank, noise = problem.P, problem.rank, problem.noise
    square = P[:, :rank, :rank]
    rounding = noise.level * circle.spread(square)
    if not problem.is_small or (problem.is_square and problem.dip > TOLERANCE * rounding):
        return None
    if _is_long_scalar(P) and (
        problem.is_definite or stopband.count_dips(P, noise) > _MOST_SEARCHED_ZEROS
    ):
        return None
    if margin not in problem.sites:
        report("searching for the zeros on the circle")
        clusters = find_clusters(square, max(margin * rounding, -2 * problem.dip))
        problem.sites[margin] = sites_of(square, clusters, noise)
    return problem.sites[margin]


def _is_long_scalar(P: np.ndarray) -> bool:
    return P.shape[-1] == 1 and len(P) > _LONGEST_SHORT_SCALAR


def _leading_columns(H: np.ndarray, rank: int) -> np.ndarray:
    """A lifted factor without the small columns that the lift gave it."""
    directions = np.linalg.svd(H.reshape(-1, H.shape[-1]), full_matrices=False)[2]
    return canonical(H @ adjoint(directions[:rank]))
