"""Factorize a batch whose noise is far above double precision, with the diagonal of `P_0` raised.

That makes a P which is singular to its noise definite, so doubling solves it. A second solve at
four times the lift shows how far the lift has moved the factor.
"""

import equinox as eqx

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import namespace
from jmsf.factorization.judge import Evidence, Singularity
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers import sizing
from jmsf.factorization.solvers.doubling import Doubling
from jmsf.factorization.solvers.interface import Iterate, Plan, Solver
from jmsf.polynomial.shapes import half_band_defect
from jmsf.runtime.chunks import Platform, Sizes

LEAST_NOISE = 1e-10  # a smaller lift would be lost in doubling's own rounding
WIDEST = 512  # degree x channels, at which this takes seconds
_LIFTS = 2, 8  # times the noise. Rounding seldom takes P further below zero than the first.
_LARGEST_ERROR = 0.05  # as for a structure that is imposed on a noisy P
# A displacement of more than this many roots of the noise is the mark of a multiple zero.
_ACCIDENT = 100
# If P is singular on more than this share of the circle, a source is lost in the noise. The lift
# replaces it by a white one, whose factor is no guide to the true one.
_ISOLATED = 0.1


class Coarse(Solver):
    """Doubling with a lift. With `accidents`, it leaves out a half-band P or a multiple zero."""

    accidents: bool = eqx.field(static=True)
    lift: float = eqx.field(static=True, default=_LIFTS[0])

    def plan(self, count: int, taps: int, r: int, platform: Platform, real: bool) -> Plan:
        return Plan(tuple(Coarse(self.accidents, lift) for lift in _LIFTS))

    def iterate(self, P: Lanes, noise: Noise) -> Iterate:
        xp, r, count, lift = namespace(P), len(P), P.shape[-1], self.lift * noise.level
        identity = linalg.identity_like(P)
        doubling = Doubling().plan(count, P.shape[1] // r, r, Platform.NUMPY, True).routes[0]
        both = xp.concatenate([P + lift * identity, P + 4 * lift * identity], axis=-1)
        rows, steps, found, _ = doubling.iterate(both, noise)
        near, far = xp.split(rows, 2, axis=-1)
        # At a zero of order m, the displacement and `lift * sensitivity` both grow like
        # lift^(1/2m). So the second shows by what share the first grew, and the difference of the
        # factors gives its size.
        growth = xp.clip(4 * found.sensitivity[count:] / found.sensitivity[:count] - 1, 0.1, 1)
        displacement = linalg.largest(far - near) / linalg.largest(near) / growth

        is_isolated = lift * found.sensitivity[:count] < _ISOLATED
        stands = found.converged[:count] & is_isolated & (2 * displacement < _LARGEST_ERROR)
        if self.accidents:
            defect = half_band_defect(linalg.from_row(P))
            stands = stands & (defect > noise.limit) & (displacement < _ACCIDENT * noise.level**0.5)
        singularity = Singularity(displacement=displacement, zeros=1)
        evidence = Evidence(stands, xp.ones_like(displacement), singularity=singularity)
        return Iterate(near, steps[:count], evidence)

    def sizes(self, taps: int, r: int) -> Sizes:
        lanes, entries = sizing.of_doubling(taps, r)
        return Sizes(lanes, 2 * entries)
