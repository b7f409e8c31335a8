"""The one rule that gives a factor its status and its error, whichever route found it.

A route only reports what it measured. docs/degenerate.md explains the rule for users.
"""

from typing import Any, NamedTuple

import numpy as np

from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import Values
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Status

# P changes by the square of a zero's distance from the circle, so rounding hides 1e-8 or more. To
# count that would swamp every estimate. So an error below this is left out, and the promise about
# errors starts at 1e-6.
_NEGLIGIBLE = 5e-7
# For a long filter the hidden distance is far larger: nothing in P tells db30 from a filter 1e-4
# away, with its zeros just inside. But a P that is half-band to thirteen digits was designed to
# have them on the circle. So there an error up to the first number is left out.
_NEGLIGIBLE_IF_HALF_BAND, _THIRTEEN_DIGITS = 1e-3, 1e-13
_SAFETY = 2  # on a first-order estimate, which crowded zeros exceed
_LAST_PLACES = 8  # of misfit that our own arithmetic leaves, which in float32 exceeds the noise
# Newton's method polishes a factor whose error and misfit both pass these multiples of the noise.
_ROUGH_ERROR, _ROUGH_MISFIT = 1e5, 20
_LOOSEST_PEAK = 64  # by how much a solver's bound on the peak of P^-1 can overshoot


class Rings(NamedTuple):
    """If P is raised by `d` at a zero of order m, that splits into a ring of radius `d^(1/2m)`."""

    heights: Values  # P's least eigenvalue at each multiple zero, (zeros, lanes)
    displacements: Values  # of the factor, if the same law held up to `d = 1`
    orders: Values

    def displacement(self, raised: Values) -> Values:
        return (self.displacements * raised ** (0.5 / self.orders)).sum(axis=0)


class Singularity(NamedTuple):
    """What a route measured when it took P to be singular on the circle.

    P changes only by the square of a zero's distance from the circle, so noise hides a distance
    that is far larger than itself. The displacement is how far such a distance moves the factor.
    """

    violation: Values | float = 0  # of the conditions that hold the zeros on the circle
    displacement: Values | float = 0  # at the distances that fit P best
    hidden_displacement: Values | float = 0  # at those that noise could hide, over its square root
    half_band_defect: Values | float = 1
    zeros: int = 0
    rings: Rings | None = None
    excludes_others: bool = False  # whether the route promised that P has no further zeros there


class Evidence(NamedTuple):
    """What a route measured about each of its factors."""

    converged: Values  # whether the method ended as it should, at a minimum-phase factor
    sensitivity: Values  # the factor's relative error per unit of noise in P
    peak: Values | None = None  # a bound on P^-1 on the circle, unless `converged` implies one
    truncation: Values | None = None  # the error of stopping here, where that is known directly
    singularity: Singularity | None = None


class Verdict(NamedTuple):
    status: Values
    error: Values
    worst_error: Values
    # Whether Newton's method might improve the factor or clear it. For a truncated factor, whether
    # it is too rough to show that P is definite.
    in_doubt: Values


def judge(evidence: Evidence, misfit: Values, noise: Noise, failure: Status) -> Verdict:
    """For factors whose product is `misfit` from a P of unit diagonal. Some may get `failure`."""
    xp = namespace(misfit)
    stopping = evidence.sensitivity * misfit
    if evidence.truncation is not None:
        stopping = xp.fmin(stopping, evidence.truncation)
    error = evidence.sensitivity * noise.level + stopping
    stands, in_doubt = evidence.converged, xp.zeros_like(evidence.converged)

    if evidence.peak is not None:
        clear = noise.is_clear_of_circle(evidence.peak, misfit)
        hopeful = noise.is_clear_of_circle(evidence.peak / _LOOSEST_PEAK, 0)
        rough = (error > _ROUGH_ERROR * noise.level) & (misfit > _ROUGH_MISFIT * noise.level)
        stands, in_doubt = stands & clear, stands & hopeful & (rough | ~clear)
        if failure == Status.TRUNCATED:  # and its peak, from a truncated response, may be too low
            in_doubt = ~stands & ~noise.is_clear_of_circle(evidence.peak * _LOOSEST_PEAK, misfit)
    if (singularity := evidence.singularity) is not None:
        stands = stands & _fits(singularity, misfit, noise) & (error < noise.largest_error)
        if singularity.excludes_others:
            # A zero that was not imposed is found only to the square root of the noise, and then
            # the sensitivity is the reciprocal of that.
            stands = stands & (evidence.sensitivity**2 * noise.level < 0.2)
        error = xp.maximum(error, _off_circle_error(singularity, misfit, noise))

    status = xp.where(stands & (error < 1), Status.SUCCESS.value, failure.value)
    worst = error
    if singularity is not None:
        seen, possible = _splitting(singularity, misfit, noise)
        error = xp.maximum(error, seen)
        moving = _displacement(singularity, xp.maximum(noise.level, misfit))
        worst = xp.maximum(error, _SAFETY * moving + possible)
    return Verdict(status, xp.fmin(error, 1), xp.fmin(worst, 1), in_doubt)


def _fits(singularity: Singularity, misfit: Values, noise: Noise) -> Values:
    tolerance = namespace(misfit).maximum(noise.limit, _LAST_PLACES * np.finfo(misfit.dtype).eps)
    # A misfit above the noise may be the square of a real distance, which then has to be tolerable.
    plausible = (misfit <= noise.fitting) | (misfit < noise.largest_error**2)
    return (misfit <= tolerance) & (singularity.violation <= 2 * tolerance) & plausible


def _off_circle_error(singularity: Singularity, misfit: Values, noise: Noise) -> Values:
    """The error if the zeros that were put on the circle are only near it."""
    xp = namespace(misfit)
    misfit = xp.maximum(misfit, singularity.violation / 4)  # which is a norm over many equations
    unexplained = xp.maximum(
        noise.typical, misfit / 4
    )  # and a misfit is the largest of several entries
    moved = _displacement(singularity, unexplained)
    half_band = singularity.half_band_defect + noise.level < _THIRTEEN_DIGITS
    negligible = moved < xp.where(half_band, _NEGLIGIBLE_IF_HALF_BAND, _NEGLIGIBLE)
    # A misfit above the noise says that P is rougher than declared, or the zeros really are off.
    return xp.where(negligible & (misfit <= noise.fitting), 0, _SAFETY * moved)


def _displacement(singularity: Singularity, hidden: Values) -> Values:
    xp = namespace(hidden)
    return xp.hypot(singularity.displacement, singularity.hidden_displacement * xp.sqrt(hidden))


def _splitting(singularity: Singularity, misfit: Values, noise: Noise) -> tuple[Any, Any]:
    """The error if multiple zeros have split: as far as P shows it, and as far as it may hide."""
    if (rings := singularity.rings) is None:
        return 0, 0
    xp = namespace(misfit)
    seen = xp.maximum(
        xp.where(rings.heights > noise.level, rings.heights, 0),
        xp.where(misfit > noise.fitting, misfit, 0),  # a partial split shows only in the misfit
    )
    seen = xp.where(singularity.half_band_defect > noise.limit, rings.displacement(seen), 0)
    return seen, rings.displacement(xp.maximum(rings.heights, 0) + misfit + noise.clearance)
