"""What a solver provides. Scaling, batching, checks and derivatives are shared."""

import abc
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import namespace
from jmsf.factorization.judge import Evidence
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Status
from jmsf.factorization.solvers import sizing
from jmsf.polynomial.products import row_misfit
from jmsf.runtime.chunks import Platform, Sizes
from jmsf.runtime.timing import Effort, Work


class Iterate(NamedTuple):
    """Where a solver stopped, and what it measured there, per lane."""

    factor: Lanes
    steps: Array
    evidence: Evidence
    zeros: Sequence[Array] = ()  # the angles and frames of those that `Structured` has imposed


class Plan(NamedTuple):
    """Each route gets the problems that those before it left unfinished."""

    routes: tuple["Solver", ...]
    polisher: "Solver | None" = None  # resumes from each factor that is in doubt
    fallbacks: tuple["Solver", ...] = ()  # further routes, which few batches need


class Router(eqx.Module):
    """What `factorize` takes as its solver."""

    def __hash__(self) -> int:
        """Each call looks its solver up several times, and Equinox's own hash is slow."""
        return hash((type(self), *object.__getattribute__(self, "__dict__").values()))

    @abc.abstractmethod
    def plan(self, count: int, taps: int, r: int, platform: Platform, real: bool) -> Plan:
        """The solvers to run on a batch of this shape."""

    def work(self, count: int, taps: int, r: int) -> Work:
        """For a real batch of this shape. By default, as for doubling."""
        return sizing.doubling_work(count, taps, r)


class Solver(Router):
    """One method, with no callback and no shape that depends on the data."""

    failure: ClassVar[Status] = Status.STALLED  # of a problem that does not converge
    effort: ClassVar[Effort | None] = None  # on each of its `work_entries`

    @abc.abstractmethod
    def iterate(self, P: Lanes, noise: Noise) -> Iterate:
        """Factorize product filters whose `P_0` has a unit diagonal."""

    def resume(self, P: Lanes, start: Lanes, noise: Noise) -> Iterate:
        """The same, from an approximate factor if the method can use one."""
        return self.iterate(P, noise)

    def plan(self, count: int, taps: int, r: int, platform: Platform, real: bool) -> Plan:
        return Plan((self,))

    def work(self, count: int, taps: int, r: int) -> Work:
        if self.effort is None:
            return super().work(count, taps, r)
        return self.effort.on(count * self.sizes(taps, r).work_entries)

    @abc.abstractmethod
    def sizes(self, taps: int, r: int) -> Sizes:
        """The lanes for a CPU's cache, and the memory that one problem needs."""


def factor_from_innovations(row: Lanes) -> Lanes:
    """The factor, from the block row `C_0 C_k^H`."""
    return linalg.whiten(row[:, : len(row)], row)


def fits_to_rounding(P: Lanes, factor: Lanes, last_places: int = 100) -> Array:
    """Convergence, for a solver that has no measure of its own."""
    return linalg.largest(row_misfit(P, factor)) <= last_places * np.finfo(P.dtype).eps


def inverse_energy(factor: Lanes, samples: Array | int) -> Array:
    """The energy in the first `samples` of the impulse response of `H^-1`, per lane."""
    xp = namespace(factor)
    r = len(factor)
    inverse = linalg.adjoint(linalg.invert_lower(linalg.adjoint(factor[:, :r])))

    # Long division of the identity by H, one coefficient at a time.
    def divide(_: int, state: tuple[Lanes, Lanes, Array]) -> tuple[Lanes, Lanes, Array]:
        remainder, quotient, total = state
        remainder = linalg.drop_first_block(remainder - linalg.matmul(quotient, factor))
        following = linalg.matmul(remainder[:, :r], inverse)
        return remainder, following, total + linalg.energy(quotient)

    start = linalg.identity_like(factor), inverse, xp.zeros_like(factor[0, 0].real)
    return xp.fori_loop(0, samples, divide, start)[2]
