"""The stages of a factorization: each route of the solver in turn, and then its polisher."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

from jax import Array

from jmsf.core.arrays import AnyArray, known_size
from jmsf.core.limits import check_size
from jmsf.factorization.attempt import IN_DOUBT, solve_chunk
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Solution, Status, is_known_to_succeed
from jmsf.factorization.solvers.interface import Router, Solver
from jmsf.runtime.chunks import Platform, chunk_size, select_problems
from jmsf.runtime.stages import run_later, solve_in_stages
from jmsf.runtime.timing import Work


def solve_batch(
    P: Array,
    solver: Router,
    noise: Noise,
    skips_rare: bool = False,
    doubts: bool = False,
) -> Solution:
    """Solve problems of shape (..., taps, r, r), or one of shape (taps,).

    A caller's `jit` compiles every stage, needed or not. With `skips_rare`, those that few batches
    need are left for `finish_batch`. With `doubts`, the caller takes the factors `IN_DOUBT`.
    """
    return solve_in_stages(P, noise, Routes(solver, skips_rare, doubts))


def finish_batch(P: AnyArray, solution: Solution, solver: Router, noise: Noise) -> Solution:
    """Run on the host the fallback stages that are skipped under `jit`."""
    for stage in Routes(solver).stages(P.shape, P.dtype, Platform.CPU):
        if stage.is_rare and stage.takes(solution).any():
            solution = run_later(P, noise, solution, stage, Platform.NUMPY)
    return solution


class _Route(NamedTuple):
    solver: Solver
    doubts: bool = False  # whether a second look follows
    polishes: bool = False
    is_rare: bool = False

    def chunk_size(self, shape: tuple[int, ...], platform: Platform) -> int:
        return chunk_size(platform, *self.solver.sizes(shape[-3], shape[-1]))

    def takes(self, result: Solution) -> Array:
        return result.status == (IN_DOUBT if self.polishes else Status.STALLED.value)

    def solve(self, shared: Noise, earlier: Solution | None, chunk: Array) -> Solution:
        start = earlier.factor if earlier and self.polishes else None
        new = solve_chunk(chunk, self.solver, shared, start=start, doubts=self.doubts)
        if earlier is None:
            return new
        if self.polishes:
            new = dataclasses.replace(new, steps=earlier.steps + new.steps)
            earlier = dataclasses.replace(earlier, status=new.status)
        # A route that fails too does not replace an iterate that fitted better.
        newer = (new.status != Status.STALLED.value) | (new.residual <= earlier.residual)
        return select_problems(newer, new, earlier)


class Routes(NamedTuple):
    router: Router
    skips_rare: bool = False
    doubts: bool = False

    def stages(self, shape: tuple[int, ...], dtype: Any, platform: Platform) -> list[_Route]:
        stages = _stages(self.router, shape, dtype.kind != "c", platform)
        if self.doubts:
            stages = [stage._replace(doubts=True) for stage in stages]
        return [stage for stage in stages if not stage.is_rare] if self.skips_rare else stages

    def work(self, batch: Array) -> Work:
        real = self.router.work(*_sizes(batch.shape))
        return real.times(2, programs=1.5) if batch.dtype.kind == "c" else real

    def is_finished(self, result: Solution) -> bool:
        return is_known_to_succeed(result)


@functools.lru_cache(maxsize=256)
def _stages(router: Router, shape: tuple[int, ...], real: bool, platform: Platform) -> list[_Route]:
    count, taps, r = _sizes(shape)
    routes, polisher, fallbacks = router.plan(known_size(count), taps, r, platform, real)
    for route in routes:
        check_size("the solver's work array", route.sizes(taps, r).work_entries)
    stages = [_Route(route, bool(polisher)) for route in routes]
    stages += [_Route(route, bool(polisher), is_rare=True) for route in fallbacks]
    return [*stages, _Route(polisher, polishes=True, is_rare=True)] if polisher else stages


def _sizes(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """The number of problems, of taps and of channels."""
    return (1, shape[0], 1) if len(shape) == 1 else (math.prod(shape[:-3]), shape[-3], shape[-1])
