"""One solver's attempt at one chunk of problems: scale them, iterate, and ask the judge."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import namespace
from jmsf.core.overflow import TOLERATED_UNDERFLOW, underflow_error
from jmsf.factorization.judge import judge
from jmsf.factorization.noise import Noise
from jmsf.factorization.scaling import Scaled
from jmsf.factorization.solution import Solution, Status
from jmsf.factorization.solvers.interface import Solver
from jmsf.polynomial.products import row_misfit

IN_DOUBT = -1  # the status of a factor that waits for a second look, which replaces it


class LocatedSolution(Solution):
    """With the angles and frames of the zeros that `Structured` imposed, for its derivative."""

    zeros: Sequence[Array] = ()  # with the problems on the first axis

    def plain(self) -> Solution:
        return Solution(**{name: x for name, x in vars(self).items() if name != "zeros"})


def solve_chunk(
    chunk: Array,
    solver: Solver,
    noise: Noise,
    *,
    start: Array | None = None,
    doubts: bool = False,
) -> Solution:
    """Solve problems of shape (count, taps, r, r). With `doubts`, some may end `IN_DOUBT`.

    A solver that imposes zeros on the circle gives a `LocatedSolution`.
    """
    xp = namespace(chunk)
    count, _, r, _ = chunk.shape
    given = linalg.from_polynomials(chunk)
    scaled = Scaled.of(given)
    if start is None:
        row, steps, evidence, places = solver.iterate(scaled.P, noise)
    else:
        row, steps, evidence, places = solver.resume(scaled.P, scaled.factor_row(start), noise)

    difference = row_misfit(scaled.P, row)
    flushed = underflow_error(scaled.row_scale).max(axis=(0, 1))
    verdict = judge(evidence, linalg.largest(difference) + flushed, noise, solver.failure)
    # A maximum may lose a NaN on some backends, but a sum cannot.
    finite = xp.isfinite((0 * given).sum(axis=(0, 1)))
    solved = xp.isfinite(difference.sum(axis=(0, 1))) & (flushed <= TOLERATED_UNDERFLOW)
    broken = Status.STALLED if solver.failure == Status.TRUNCATED else solver.failure
    status = xp.select(
        [~finite, scaled.skew > noise.limit, ~solved, verdict.in_doubt & doubts],
        [Status.NOT_FINITE, Status.NOT_HERMITIAN, broken, IN_DOUBT],
        verdict.status,
    )
    solved = solved & (status < Status.NOT_HERMITIAN.value)
    residual = linalg.largest(difference * scaled.row_scale * scaled.column_scale)
    zeros = evidence.singularity.zeros if evidence.singularity else 0
    solution = Solution(
        factor=xp.where(solved[:, None, None, None], scaled.factors(row), np.nan),
        residual=xp.where(solved, residual / linalg.largest(given), np.inf),
        error=xp.where(solved, verdict.error, np.inf),
        status=status.astype(np.int32),
        steps=steps.astype(np.int32),
        rank=xp.full(count, r, np.int32),
        zeros_on_circle=xp.where(solved, zeros, 0).astype(np.int32),
        worst_error=xp.where(solved, verdict.worst_error, np.inf),
    )
    if not places:
        return solution
    return LocatedSolution(**vars(solution), zeros=[xp.moveaxis(x, -1, 0) for x in places])
