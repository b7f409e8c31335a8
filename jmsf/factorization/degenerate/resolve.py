"""Factorize one problem that the solvers could not, and say honestly how it went."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jmsf.arrays import adjoint
from jmsf.execution.blas import single_threaded_blas
from jmsf.factorization.degenerate import crowded, newton
from jmsf.factorization.degenerate.clusters import Cluster, find_clusters
from jmsf.factorization.degenerate.detection import find_zeros
from jmsf.factorization.degenerate.lifted import (
    Lifted,
    by_doubling,
    double_until_definite,
    factorize_lifted,
    unknowns_of,
)
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Status
from jmsf.limits import MAX_DENSE_UNKNOWNS, MAX_STRUCTURED_ENTRIES, MAX_STRUCTURED_WIDTH
from jmsf.polynomial import circle
from jmsf.polynomial.chains import Zero
from jmsf.polynomial.products import product_of
from jmsf.polynomial.roots import determinant_zeros
from jmsf.progress import report

_PEAK_MARGIN = 4  # a problem that only just passes goes on to the search for zeros
_CONVERGED = 1000  # a long recursion gathers up to this many times its rounding
# Zeros that noise this much larger could merge form one cluster. The second margin is for a noisy
# P that is nearly singular between its zeros too. Last, a cluster may hold zeros off the circle.
_ATTEMPTS = ((20, False), (1, False), (20, True))  # the margin, and whether partial will do
# A structure with the error e also fits zeros up to about sqrt(e) off the circle, and that is the
# chance that some lie so near by accident. Above this chance the error has to allow for them.
_CHANCE_OF_COINCIDENCE = 1e-4
# A longer scalar goes to the general search only if it has few zeros, as db38 has. With more, that
# search would take minutes to fail.
_MOST_SEARCHED_TAPS = 32
_MOST_SEARCHED_ZEROS = 40
_MOST_SLOPES = 2**25  # entries of the conditions' derivative, half a gigabyte


class Outcome(NamedTuple):
    factor: np.ndarray  # (taps, r, rank)
    status: Status
    error: float = np.inf
    steps: int = 0
    zeros: tuple[Zero, ...] = ()
    doubt: float = 0  # the error if the zeros that were put on the circle are only near it

    def square_factor(self) -> np.ndarray:
        """With a zero column for each rank that P lacks, and an exactly triangular C_0."""
        _, r, rank = self.factor.shape
        factor = np.pad(self.factor, ((0, 0), (0, 0), (0, r - rank)))
        if np.isfinite(factor).all():
            factor[0] = np.tril(factor[0], -1) + np.diag(np.diagonal(factor[0]).real)
        return factor


@np.errstate(all="ignore")
@single_threaded_blas()
def resolve(given: np.ndarray, noise: Noise) -> Outcome:
    """Factorize a finite product filter of shape (taps, r, r), in double precision."""
    P, scale, (_, dip) = examine(given, noise)
    if is_negative(P, dip, noise):
        return Outcome(np.full_like(P, np.nan), Status.INDEFINITE)
    outcome = _resolve_by_rank(P, circle.normal_rank(P, noise.level), noise, dip)
    if outcome.status == Status.SUCCESS and may_be_coincidence(outcome.error) and not outcome.doubt:
        outcome = outcome._replace(doubt=_doubt(P, outcome, noise, dip))
    factor = outcome.factor if np.iscomplexobj(P) else outcome.factor.real
    return outcome._replace(factor=scale[:, None] * factor)


def examine(given: np.ndarray, noise: Noise) -> tuple[np.ndarray, np.ndarray, circle.Dip]:
    """`P` normalized, the scale taken from each channel, and its lowest point."""
    P, scale = circle.normalize(given)
    dip = circle.lowest_point(P)
    if is_negative(P, dip.value, noise):
        # At its own scale a channel of pure rounding is as likely negative as not.
        alive = circle.without_dead_channels(given, noise.clearance)
        if (alive != given).any():
            P, scale = circle.normalize(alive)
            dip = circle.lowest_point(P)
    return P, scale, dip


def may_be_coincidence(error: Any) -> Any:
    """Whether a structure that fits with this error might fit by accident."""
    return error > _CHANCE_OF_COINCIDENCE**2


def _doubt(P: np.ndarray, outcome: Outcome, noise: Noise, dip: float) -> float:
    """How far the factor is from that of a definite P which the noise cannot tell from this one."""
    if not outcome.zeros and outcome.factor.shape == P.shape:
        return 0
    lifted = factorize_lifted(P, _lift(dip, noise), noise)
    return _distance(outcome.square_factor(), lifted.factor) if lifted else 1


def _lift(dip: float, noise: Noise) -> float:
    return noise.clearance - min(dip, 0)


def _distance(factor: np.ndarray, other: np.ndarray) -> float:
    return min(float(np.abs(factor - other).max() / np.abs(other).max()), 1)


def confirms(P: np.ndarray, factor: np.ndarray, noise: Noise) -> bool:
    """Whether a solver's factor of a large `P` stands, because `P` is far from singular.

    The solvers' own test is a bound that is loose for long filters, which are slow to solve again.
    """
    if _is_small(P) or not np.isfinite(factor).all():
        return False
    P, scale = circle.normalize(P)  # or a loud channel would hide a quiet one's misfit
    misfit = float(np.abs(P - product_of(factor / scale[:, None])).max())
    clearance = 10 * circle.spread(P) * noise.level + 100 * misfit
    return misfit <= _CONVERGED * noise.level and circle.lowest_point(P).value > clearance


def is_negative(P: np.ndarray, dip: float, noise: Noise) -> bool:
    """Whether the smallest eigenvalue `dip` of a normalized `P` is beyond its noise."""
    return dip < -max(noise.limit, noise.level * circle.spread(P))


def _resolve_by_rank(P: np.ndarray, rank: int, noise: Noise, dip: float) -> Outcome:
    r = P.shape[-1]
    if rank == 0:
        return Outcome(P[..., :0], Status.SUCCESS, error=0)
    if rank < r and len(channels := _independent_channels(P[0], noise)) < r:
        return _resolve_dependent_channels(P, channels, rank, noise, dip)
    long_scalar = r == 1 and len(P) > _MOST_SEARCHED_TAPS
    quick = rank == r and dip > noise.level and _is_small(P) and not long_scalar
    unlifted = by_doubling(P, noise) if quick else None
    if unlifted and noise.is_clear_of_circle(_PEAK_MARGIN * unlifted.peak, unlifted.misfit):
        return _polish(P, unlifted, noise)
    definite = rank == r and dip > noise.clearance
    lifted = functools.cache(
        lambda: factorize_lifted(P, 0 if definite else _lift(dip, noise), noise)
    )

    def attempts() -> Iterator[Callable[[], Outcome | None]]:
        if long_scalar and not definite and unknowns_of(P) <= MAX_DENSE_UNKNOWNS:
            yield lambda: _impose_crowded(P, lifted, noise)
        if _is_small(P) and not (long_scalar and (definite or _is_crowded(P, noise))):
            for attempt in _ATTEMPTS:
                yield functools.partial(_impose_structure, P, rank, noise, dip, unlifted, *attempt)

    for attempt in attempts():
        # A singular Jacobian, or the NaN that follows one, means that the structure was wrong.
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            if outcome := attempt():
                return outcome
    if (fit := lifted()) is None:
        return Outcome(np.full_like(P, np.nan), Status.UNRESOLVED)
    outcome = _outcome(fit, noise)
    if definite and fit.misfit <= _CONVERGED * noise.level and outcome.error < 1:
        return outcome
    # Taking the lift away moves a zero further than the slope at its start says.
    return outcome._replace(status=Status.UNRESOLVED, error=min(4 * outcome.error, 1))


def _impose_crowded(
    P: np.ndarray, lifted: Callable[[], Lifted | None], noise: Noise
) -> Outcome | None:
    if not (zeros := crowded.locate(P, noise)) or (start := lifted()) is None:
        return None
    fit = crowded.impose(P, start.factor, zeros)
    outcome = _outcome(fit, noise)._replace(zeros=tuple(fit.zeros))
    if not (fit.misfit <= noise.fitting and outcome.error < noise.largest_error):
        return None
    doubt = _distance(fit.factor, start.factor) if may_be_coincidence(outcome.error) else 0
    return outcome._replace(doubt=doubt)


def _is_crowded(P: np.ndarray, noise: Noise) -> bool:
    """Whether a scalar has more zeros near the circle than the general search could settle."""
    values = circle.least_on_grid(P, 16 * len(P))
    hidden = values <= noise.level * circle.spread(P)
    # At this density a zero between grid points leaves a minimum far below its higher neighbour.
    neighbours = np.stack([np.roll(values, 1), np.roll(values, -1)])
    minima = (values <= neighbours.min(axis=0)) & (4 * values < neighbours.max(axis=0)) & ~hidden
    return bool(minima.sum() + hidden.sum() / 16 > _MOST_SEARCHED_ZEROS)


def _impose_structure(
    P: np.ndarray,
    rank: int,
    noise: Noise,
    dip: float,
    unlifted: Lifted | None,
    margin: float,
    partial: bool,
) -> Outcome | None:
    r = P.shape[-1]
    mixing = np.eye(r) if rank == r else _generic_rows(rank, r)
    mixed = mixing @ P @ adjoint(mixing)
    report("searching for the zeros on the circle")
    threshold = margin * noise.level * circle.spread(mixed)
    clusters = find_clusters(mixed, max(threshold, -2 * dip))
    if (zeros := find_zeros(mixed, clusters, noise, partial)) is None:
        return None

    if (
        sum(zero.parameters for zero in zeros) * sum(z.multiplicity for z in zeros) * len(P) * r
        > _MOST_SLOPES
    ):
        return None

    def starts() -> Iterator[np.ndarray]:
        if rank == r:
            yield unlifted.factor if unlifted and not zeros else newton.far_start(P.shape, zeros)
        if partial:  # nothing would check that its other zeros end up inside
            return
        yield _leading_columns(double_until_definite(P, noise, threshold - 2 * min(dip, 0)), rank)

    for start in starts():
        fit = newton.refine(P, start.astype(complex if zeros else P.dtype), zeros, mixing)
        if fit.misfit <= noise.limit and (rank < r or _is_minimum_phase(fit, clusters)):
            break
    else:
        return None
    if partial and not (fit.misfit <= noise.fitting and noise.pins_down(fit.sensitivity)):
        return None
    outcome = _outcome(fit, noise)._replace(zeros=tuple(fit.zeros))
    if fit.misfit > noise.fitting:
        # Either P is noisier than declared, or its zeros lie this far off the circle.
        outcome = outcome._replace(error=max(outcome.error, fit.misfit**0.5))
    return outcome if outcome.error < noise.largest_error else None


def _polish(P: np.ndarray, definite: Lifted, noise: Noise) -> Outcome:
    """Take the residual of a definite problem down to rounding, if that is affordable."""
    if _is_small(P):
        fit = newton.refine(P, definite.factor, [], np.eye(P.shape[-1]))
        if fit.misfit <= max(definite.misfit, noise.level):
            return _outcome(fit._replace(steps=definite.steps + fit.steps), noise)
    return _outcome(definite, noise)


def _resolve_dependent_channels(
    P: np.ndarray, channels: list[int], rank: int, noise: Noise, dip: float
) -> Outcome:
    """Factorize the independent channels, of which the others are constant combinations."""
    kept = P[:, channels][:, :, channels]
    outcome = _resolve_by_rank(kept, min(rank, len(channels)), noise, dip)
    weights = adjoint(np.linalg.solve(kept[0], P[0, channels]))
    factor = weights @ outcome.factor
    misfit = float(np.abs(P - product_of(factor)).max())
    error = max(outcome.error, noise.level * float(np.linalg.cond(kept[0])))
    if misfit > noise.fitting:
        error = max(error, misfit)
    status = outcome.status if misfit <= noise.limit else Status.UNRESOLVED
    return outcome._replace(factor=factor, error=error, status=status)


def _independent_channels(P_0: np.ndarray, noise: Noise) -> list[int]:
    variances, directions = np.linalg.eigh(P_0)
    span = directions[:, variances > 4 * noise.level * len(P_0)]
    return newton.independent_rows(span, noise.level**0.25 / len(P_0))[: span.shape[1]]


def _outcome(fit: newton.Fit | Lifted, noise: Noise) -> Outcome:
    error = min(fit.sensitivity * (noise.level + fit.misfit), 1)
    return Outcome(fit.factor, Status.SUCCESS, error, fit.steps)


def _is_small(P: np.ndarray) -> bool:
    return P.size <= MAX_STRUCTURED_ENTRIES and (len(P) - 1) * P.shape[-1] <= MAX_STRUCTURED_WIDTH


def _is_minimum_phase(fit: newton.Fit, clusters: list[Cluster]) -> bool:
    """Whether every zero outside the circle is an imposed one that rounding has scattered."""
    zeros = determinant_zeros(fit.factor)
    outside = zeros[np.abs(zeros) > 1]
    for cluster in clusters if fit.zeros else []:
        outside = outside[np.abs(cluster.offsets(outside)) > cluster.radius]
    return not len(outside)


def _generic_rows(rank: int, r: int) -> np.ndarray:
    """Orthonormal rows in general position. They add no zero on the circle to a tall factor."""
    draws = np.random.default_rng(0).normal(size=(r, rank, 2)).view(complex)[..., 0]
    return adjoint(np.linalg.qr(draws)[0])


def _leading_columns(lifted: Lifted, rank: int) -> np.ndarray:
    """A lifted factor without the small columns that the lift gave it."""
    H = lifted.factor
    return H @ adjoint(np.linalg.svd(H.reshape(-1, H.shape[-1]), full_matrices=False)[2][:rank])
