"""What a solver provides. Scaling, batching, checks and derivatives are shared."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jmsf.arrays import namespace
from jmsf.execution import lanes
from jmsf.execution.chunks import Platform, chunk_size
from jmsf.execution.executors import Cost
from jmsf.execution.lanes import Lanes
from jmsf.factorization.judge import Evidence
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Status
from jmsf.polynomial.products import row_misfit


class Iterate(NamedTuple):
    """Where a solver stopped, and what it measured there, per lane."""

    factor: Lanes
    steps: Array
    evidence: Evidence


class Plan(NamedTuple):
    """Each route gets the problems that those before it left unfinished."""

    routes: tuple["Solver", ...]
    polisher: "Solver | None" = None  # resumes from each factor that is in doubt
    reserves: tuple["Solver", ...] = ()  # further routes, which few batches need


class Router(eqx.Module):
    """What `factorize` takes as its solver."""

    def __hash__(self) -> int:
        """Each call looks its solver up several times, and Equinox's own hash is slow."""
        return hash((type(self), *object.__getattribute__(self, "__dict__").values()))

    @abc.abstractmethod
    def plan(self, count: int, taps: int, r: int, platform: Platform, real: bool) -> Plan:
        """The solvers to run on a batch of this shape."""

    def cost(self, count: int, taps: int, r: int) -> Cost:
        """What compiling would save on a real batch of this shape. By default, as for doubling."""
        width = (taps - 1) * r
        if width <= lanes.LARGEST_UNROLLED:
            return Cost(1e-3 + 1e-6 * count * width**3 / 14, 1 if count == 1 or width <= 2 else 3.5)
        # The cubic part of the work is LAPACK's under either executor.
        return Cost(1e-3 + 1e-6 * count * (600 + width**2 / 6), compiling=4.5)


class Solver(Router):
    """One method, with no callback and no shape that depends on the data."""

    failure: ClassVar[Status] = Status.STALLED  # of a problem that does not converge

    @abc.abstractmethod
    def iterate(self, P: Lanes, noise: Noise) -> Iterate:
        """Factorize product filters whose `P_0` has a unit diagonal."""

    def resume(self, P: Lanes, start: Lanes, noise: Noise) -> Iterate:
        """The same, from an approximate factor if the method can use one."""
        return self.iterate(P, noise)

    def plan(self, count: int, taps: int, r: int, platform: Platform, real: bool) -> Plan:
        return Plan((self,))

    @abc.abstractmethod
    def cpu_lanes(self, taps: int, r: int) -> int:
        """How many problems to solve at once, so that they stay in a CPU's cache."""

    @abc.abstractmethod
    def work_entries(self, taps: int, r: int) -> int:
        """The size of the largest work array for one problem."""

    def chunk_size(self, shape: tuple[int, ...], platform: Platform) -> int:
        taps, r, _ = shape[-3:]
        return chunk_size(platform, self.cpu_lanes(taps, r), self.work_entries(taps, r))


def factor_from_innovations(row: Lanes) -> Lanes:
    """The factor, from the block row `C_0 C_k^H`."""
    return lanes.whiten(row[:, : len(row)], row)


def fits_to_rounding(P: Lanes, factor: Lanes, last_places: int = 100) -> Array:
    """Convergence, for a solver that has no measure of its own."""
    return lanes.largest(row_misfit(P, factor)) <= last_places * np.finfo(P.dtype).eps


def inverse_energy(factor: Lanes, samples: Array | int) -> Array:
    """The energy in the first `samples` of the impulse response of `H^-1`, per lane."""
    xp = namespace(factor)
    r = len(factor)
    inverse = lanes.adjoint(lanes.invert_lower(lanes.adjoint(factor[:, :r])))

    # Long division of the identity by H, one coefficient at a time.
    def divide(_: int, state: tuple[Lanes, Lanes, Array]) -> tuple[Lanes, Lanes, Array]:
        remainder, quotient, total = state
        remainder = lanes.drop_first_block(remainder - lanes.matmul(quotient, factor))
        following = lanes.matmul(remainder[:, :r], inverse)
        return remainder, following, total + lanes.energy(quotient)

    start = lanes.identity_like(factor), inverse, xp.zeros_like(factor[0, 0].real)
    return xp.fori_loop(0, samples, divide, start)[2]
