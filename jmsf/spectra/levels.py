"""The stages for spectra: each is factorized on its own grid, and then on finer ones."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jmsf.arrays import is_traced, namespace
from jmsf.execution import lanes
from jmsf.execution.chunks import (
    Platform,
    chunk_size,
    select_problems,
)
from jmsf.execution.executors import Cost
from jmsf.execution.stages import solve_in_stages
from jmsf.factorization.solution import Status
from jmsf.factorization.solvers.wilson import factorize_samples, problems_per_chunk, samples_cost
from jmsf.polynomial.grid import Grid
from jmsf.spectra import refinement
from jmsf.spectra.checks import judge, peak
from jmsf.spectra.solution import SpectrumSolution

_GOAL = 1e-7  # of refinement: far below any estimate's noise, and a step of the grid above rounding


class Attempt(NamedTuple):
    solution: SpectrumSolution
    level: Array  # 0 for the caller's grid, 1 for the first finer one, and so on
    refinable: Array


def solve_batch(S: Array, grid: Grid, tolerance: float | None) -> Attempt:
    """Solve spectra of shape (count, frequencies, r, r)."""
    return solve_in_stages(S, None, _Levels(grid, tolerance))


class _Level(NamedTuple):
    grid: Grid
    fine: Grid
    level: int
    tolerance: float | None

    def chunk_size(self, shape: tuple[int, ...], platform: Platform) -> int:
        r, frequencies = shape[-1], self.fine.frequencies
        return chunk_size(platform, problems_per_chunk(r, frequencies), 2 * frequencies * r * r)

    def takes(self, result: Attempt) -> Array:
        return result.refinable

    def solve(self, shared: None, earlier: Attempt | None, chunk: Array) -> Attempt:
        new = _solve_chunk(chunk, *self)
        if earlier is None:
            return new
        better = new.solution.error <= earlier.solution.error
        return select_problems(better, new, earlier._replace(refinable=new.refinable))


class _Levels(NamedTuple):
    grid: Grid
    tolerance: float | None

    def stages(self, shape: tuple[int, ...], dtype: Any, platform: Platform) -> list[_Level]:
        grids = [self.grid, *refinement.finer_grids(self.grid, shape[-1])]
        return [_Level(self.grid, fine, level, self.tolerance) for level, fine in enumerate(grids)]

    def cost(self, batch: Array) -> Cost:
        return samples_cost(*batch.shape[:3])

    def is_finished(self, result: Attempt) -> bool:
        return not is_traced(result.refinable) and not np.asarray(result.refinable).any()


def _solve_chunk(
    chunk: Array, grid: Grid, fine: Grid, level: int, tolerance: float | None
) -> Attempt:
    xp = namespace(chunk)
    given = lanes.lanes_last(chunk).astype(xp.result_type(chunk.dtype, 1j))
    power = lanes.diagonal(given).mean(axis=-1, keepdims=True)
    scale = xp.sqrt(xp.where(power > 0, power, 1))
    both_scales = (scale[:, None] * scale[None]).astype(given.dtype)
    scaled, rounding = refinement.refined(given * (1 / both_scales), grid, fine)
    S = (scaled + lanes.adjoint(scaled)) / 2
    sampled = factorize_samples(S, fine)

    leading = fine.to_lags(sampled.samples)[..., :1]
    covariance = lanes.outer(leading, leading)
    status, error = judge(
        scaled, sampled, covariance, rounding, fine, tolerance, excuses_noise=level == 0
    )
    factor = refinement.coarsened(sampled.samples, fine, grid)
    transfer = lanes.outer(factor, lanes.solve(covariance, leading).astype(factor.dtype))
    difference = given - lanes.outer(factor, factor) * both_scales

    solved = (status == Status.SUCCESS.value) | (status == Status.COARSE_GRID.value)
    blank = xp.where(solved, 1, np.nan)[None, None, :, None].astype(scale.dtype)
    ratios = (scale[:, None] / scale[None] * blank).astype(transfer.dtype)
    solution = SpectrumSolution(
        transfer=lanes.lanes_first(transfer * ratios),
        covariance=lanes.lanes_first(
            covariance * (both_scales.real * blank).astype(covariance.dtype)
        )[:, 0],
        residual=xp.where(solved, peak(difference) / peak(given), np.inf),
        error=xp.where(solved, error, np.inf),
        status=status,
        steps=sampled.steps,
    )
    goal = max(min(_GOAL, tolerance or _GOAL), 1e3 * float(np.finfo(S.dtype).eps))
    refinable = (solved & (error > goal)) | (status == Status.STALLED.value)
    if level == 0:
        refinable = refinable & refinement.is_determined(S, grid)
    return Attempt(solution, xp.full_like(status, level), refinable)
