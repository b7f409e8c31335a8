"""Run one solver on one chunk of problems: scale, iterate and judge."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.arrays import adjoint, namespace
from jmsf.execution import lanes
from jmsf.execution.lanes import Lanes
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Solution, Status
from jmsf.factorization.solvers.solver import Iterate, Solver
from jmsf.polynomial.products import row_misfit

IN_DOUBT = -1  # the status of a factor that waits for the plan's polisher, which replaces it

# Both in units of the noise. Past this error it pays to polish a residual that is above rounding.
_ROUGH_ERROR = 1e5
_ROUGH_MISFIT = 20
_LOOSEST_PEAK = 64  # by how much a solver's bound on the peak of P^-1 can overshoot


class Scaled(NamedTuple):
    """Product filters as block rows, with a Hermitian `P_0` of unit diagonal."""

    P: Lanes
    skew: Array  # how far P_0 was from Hermitian
    row_scale: Array
    column_scale: Array

    @classmethod
    def of(cls, given: Lanes) -> "Scaled":
        xp = namespace(given)
        r = len(given)
        variance = lanes.diagonal(given[:, :r])
        scale = xp.sqrt(xp.where(variance > 0, variance, 1)).astype(given.dtype)
        row_scale, column_scale = scale[:, None], xp.tile(scale, (given.shape[1] // r, 1))[None]
        P = given / row_scale.real / column_scale.real
        skew = (P[:, :r] - lanes.adjoint(P[:, :r])) / 2
        P = xp.concatenate([P[:, :r] - skew, P[:, r:]], axis=1)
        return cls(P, lanes.largest(skew), row_scale.real, column_scale.real)

    def factor_row(self, H: Array) -> Lanes:
        """Factors of the given problems, as block rows that belong to the scaled ones."""
        return lanes.from_polynomials(adjoint(H)) / self.column_scale

    def factors(self, row: Lanes) -> Array:
        """The reverse of `factor_row`."""
        return _tidy_triangle(adjoint(lanes.to_polynomials(row * self.column_scale)))


def solve_chunk(
    chunk: Array, solver: Solver, noise: Noise, *, start: Array | None = None, doubts: bool = False
) -> Solution:
    """Solve problems of shape (count, taps, r, r). With `doubts`, some may end `IN_DOUBT`."""
    xp = namespace(chunk)
    count, _, r, _ = chunk.shape
    given = lanes.from_polynomials(chunk)
    scaled = Scaled.of(given)
    if start is None:
        iterate = solver.iterate(scaled.P, noise)
    else:
        iterate = solver.resume(scaled.P, scaled.factor_row(start), noise)

    difference = row_misfit(scaled.P, iterate.factor)
    misfit = lanes.largest(difference)
    stopping = iterate.sensitivity * misfit
    if iterate.truncation is not None:
        stopping = xp.fmin(stopping, iterate.truncation)
    error = xp.fmin(iterate.sensitivity * noise.level + stopping, 1)
    # A maximum may lose a NaN on some backends, but a sum cannot.
    finite = xp.isfinite((0 * given).sum(axis=(0, 1)))
    solved = xp.isfinite(difference.sum(axis=(0, 1)))
    certain, doubtful = _judge(iterate, misfit, error, noise)
    status = xp.select(
        [
            ~finite,
            scaled.skew > noise.limit,
            solved & doubtful & doubts,
            solved & certain,
            solved | (solver.failure == Status.MISMATCH),
        ],
        [Status.NOT_FINITE, Status.NOT_HERMITIAN, IN_DOUBT, Status.SUCCESS, solver.failure],
        Status.STALLED,
    )
    solved = solved & (status < Status.NOT_HERMITIAN.value)
    factor = scaled.factors(iterate.factor)
    residual = lanes.largest(difference * scaled.row_scale * scaled.column_scale)
    return Solution(
        factor=xp.where(solved[:, None, None, None], factor, np.nan),
        residual=xp.where(solved, residual / lanes.largest(given), np.inf),
        error=xp.where(solved, error, np.inf),
        status=status.astype(np.int32),
        steps=iterate.steps.astype(np.int32),
        rank=xp.full(count, r, np.int32),
        zeros_on_circle=xp.where(solved, iterate.zeros_on_circle or 0, 0).astype(np.int32),
    )


def _judge(iterate: Iterate, misfit: Array, error: Array, noise: Noise) -> tuple[Array, Array]:
    """Which factors stand as they are, and which deserve a polisher's closer look."""
    if iterate.memory is None:
        return iterate.converged & (error < 1), namespace(misfit).zeros_like(iterate.converged)
    peak = iterate.sensitivity * iterate.memory
    clear = noise.is_clear_of_circle(peak, misfit)
    rough = (error > _ROUGH_ERROR * noise.level) & (misfit > _ROUGH_MISFIT * noise.level)
    hopeful = noise.is_clear_of_circle(peak / _LOOSEST_PEAK, 0)
    return iterate.converged & clear, iterate.converged & hopeful & (rough | ~clear)


def _tidy_triangle(factor: Array) -> Array:
    """Clear the rounding errors above the diagonal of C_0, and the imaginary ones on it."""
    xp = namespace(factor)
    k, i, j = np.indices(factor.shape[1:], sparse=True)
    return xp.where((k > 0) | (i > j), factor, xp.where(i == j, factor.real, 0))
