"""Factorize a flat batch of spectra, on their own grid and then on finer ones."""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.arrays import is_traced, namespace
from jmsf.execution import lanes
from jmsf.execution.chunks import (
    Platform,
    chunk_size,
    for_platform,
    map_chunks,
    select_problems,
    update_where,
)
from jmsf.execution.executors import Cost
from jmsf.execution.programs import compiled, staged
from jmsf.execution.threads import on_all_cores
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


def _cost(S: Array, *_: object) -> Cost:
    return samples_cost(*S.shape[:3])


@staged(static=2, cost=_cost)
def solve_batch(S: Array, grid: Grid, tolerance: float | None) -> Attempt:
    """A finer grid that no concrete problem needs is neither compiled nor run."""
    if is_traced(S):
        return _solve_traced(S, grid, tolerance)
    return on_all_cores(lambda part: _solve(part, grid, tolerance), S)


def _solve(S: Array, grid: Grid, tolerance: float | None) -> Attempt:
    def on_platform(S: Array, platform: Platform) -> Attempt:
        attempt = _on_own_grid(S, grid, tolerance, platform)
        for level, fine in enumerate(refinement.finer_grids(grid, S.shape[-1]), 1):
            if not is_traced(attempt.refinable) and not np.asarray(attempt.refinable).any():
                break
            attempt = _on_finer_grid(S, attempt, grid, fine, level, tolerance, platform)
        return attempt

    return for_platform(on_platform, S)


_solve_traced = compiled(static=2)(_solve)


@compiled(static=3)
def _on_own_grid(S: Array, grid: Grid, tolerance: float | None, platform: Platform) -> Attempt:
    solve = functools.partial(_solve_chunk, grid=grid, fine=grid, level=0, tolerance=tolerance)
    return map_chunks(solve, _chunk_size(S, grid, platform), S, platform=platform)


@compiled(static=5)
def _on_finer_grid(
    S: Array,
    attempt: Attempt,
    grid: Grid,
    fine: Grid,
    level: int,
    tolerance: float | None,
    platform: Platform,
) -> Attempt:
    def retry(old: Attempt, chunk: Array) -> Attempt:
        new = _solve_chunk(chunk, grid, fine, level, tolerance)
        better = new.solution.error <= old.solution.error
        return select_problems(better, new, old._replace(refinable=new.refinable))

    return update_where(attempt.refinable, retry, _chunk_size(S, fine, platform), attempt, S)


def _chunk_size(S: Array, grid: Grid, platform: Platform) -> int:
    r, frequencies = S.shape[-1], grid.frequencies
    return chunk_size(platform, problems_per_chunk(r, frequencies), 2 * frequencies * r * r)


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
