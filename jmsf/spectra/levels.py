"""The stages for spectra: each is factorized on its own grid, and then on finer ones."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jmsf.core.arrays import is_traced
from jmsf.factorization.solvers.wilson import problems_per_chunk, samples_work
from jmsf.polynomial.grid import Grid
from jmsf.runtime.chunks import Platform, chunk_size, select_problems
from jmsf.runtime.stages import solve_in_stages
from jmsf.runtime.timing import Work
from jmsf.spectra import upsampling
from jmsf.spectra.on_grid import Attempt, solve_on_grid

# An answer from a guessed spectrum is kept even if its estimated error is this many times larger.
# That estimate is the more cautious, and a guess has no false peaks.
_PREFERENCE = 4


def solve_batch(S: Array, grid: Grid, tolerance: float | None) -> Attempt:
    """Solve spectra of shape (count, frequencies, r, r)."""
    return solve_in_stages(S, None, Levels(grid, tolerance))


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
        new = solve_on_grid(chunk, *self)
        if earlier is None:
            return new
        handicap = 1 + (_PREFERENCE - 1) * new.guessed.astype(new.solution.error.dtype)
        better = new.solution.error <= handicap * earlier.solution.error
        return select_problems(better, new, earlier._replace(refinable=new.refinable))


class Levels(NamedTuple):
    grid: Grid
    tolerance: float | None

    def stages(self, shape: tuple[int, ...], dtype: Any, platform: Platform) -> list[_Level]:
        grids = [self.grid, *upsampling.finer_grids(self.grid, shape[-1])]
        return [_Level(self.grid, fine, level, self.tolerance) for level, fine in enumerate(grids)]

    def work(self, batch: Array) -> Work:
        return samples_work(*batch.shape[:3])

    def is_finished(self, result: Attempt) -> bool:
        return not is_traced(result.refinable) and not np.asarray(result.refinable).any()
