"""Take a batch through a solver's plan, one stage after another.

Each stage is a compiled program of its own. On concrete arrays, one that no problem needs is
neither compiled nor run.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jmsf.arrays import is_traced
from jmsf.execution.chunks import (
    Platform,
    flatten,
    for_platform,
    map_chunks,
    platform_of,
    select_problems,
    update_where,
)
from jmsf.execution.executors import Cost
from jmsf.execution.programs import compiled, staged
from jmsf.execution.threads import on_all_cores
from jmsf.factorization.chunk import IN_DOUBT, solve_chunk
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Solution, Status, is_known_to_succeed
from jmsf.factorization.solvers.solver import Router, Solver
from jmsf.limits import MAX_ENTRIES, check_size


class _Stage(NamedTuple):
    takes: int  # the status of the problems that it gets, unless it is first and gets them all
    solver: Solver
    noise: Noise
    doubts: bool  # whether a polisher follows
    platform: Platform


def batch_cost(P: Array, solver: Router, noise: Noise) -> Cost:
    saving, compiling = solver.cost(math.prod(P.shape[:-3]), *_taps_and_channels(P.shape))
    # Complex arithmetic takes about twice as long in NumPy, and half as long again to compile.
    return Cost(2 * saving, 1.5 * compiling) if P.dtype.kind == "c" else Cost(saving, compiling)


@staged(static=2, cost=batch_cost)
def solve_batch(P: Array, solver: Router, noise: Noise) -> Solution:
    """Solve problems of shape (..., taps, r, r), or one of shape (taps,)."""
    if is_traced(P):
        return _solve_traced(P, solver, noise)
    return on_all_cores(lambda part: run_stages(part, solver, noise, platform_of(part)), P)


@compiled(static=2)
def _solve_traced(P: Array, solver: Router, noise: Noise) -> Solution:
    return for_platform(functools.partial(run_stages, solver=solver, noise=noise), P)


def run_stages(P: Array, solver: Router, noise: Noise, platform: Platform) -> Solution:
    first, *later = _stages(solver, noise, P.shape, platform, P.dtype.kind != "c")
    solution = _run_first(P, first)
    for stage in later:
        if is_known_to_succeed(solution):
            break
        if not is_traced(solution.status) and stage.takes not in np.asarray(solution.status):
            continue
        solution = _run_later(P, solution, stage)
    return solution


def reshaped(solution: Solution, shape: tuple[int, ...]) -> Solution:
    """The solution that goes with the same problems in another `shape`."""
    return jax.tree.map(
        lambda x: x.reshape(shape if x is solution.factor else shape[:-3]), solution
    )


@functools.lru_cache(maxsize=256)
def _stages(
    solver: Router, noise: Noise, shape: tuple[int, ...], platform: Platform, real: bool
) -> list[_Stage]:
    taps, r = _taps_and_channels(shape)
    count = math.prod(shape[:-3])  # which is not a number if an exported shape is symbolic
    routes, polisher = solver.plan(
        count if isinstance(count, int) else MAX_ENTRIES, taps, r, platform, real
    )
    for route in routes:
        check_size("the solver's work array", route.work_entries(taps, r))
    stages = [
        _Stage(Status.STALLED.value, route, noise, bool(polisher), platform) for route in routes
    ]
    return [*stages, _Stage(IN_DOUBT, polisher, noise, False, platform)] if polisher else stages


@compiled(static=1)
def _run_first(P: Array, stage: _Stage) -> Solution:
    flat, (_, solver, noise, doubts, platform) = _flat(P), stage
    solve = functools.partial(solve_chunk, solver=solver, noise=noise, doubts=doubts)
    size = solver.chunk_size(flat.shape, platform)
    return reshaped(map_chunks(solve, size, flat, platform=platform), P.shape)


@compiled(static=1)
def _run_later(P: Array, solution: Solution, stage: _Stage) -> Solution:
    flat, (takes, solver, noise, doubts, platform) = _flat(P), stage

    def retry(earlier: Solution, chunk: Array) -> Solution:
        return _better(solve_chunk(chunk, solver, noise, doubts=doubts), earlier)

    def polish(earlier: Solution, chunk: Array) -> Solution:
        new = solve_chunk(chunk, solver, noise, start=earlier.factor)
        new = dataclasses.replace(new, steps=earlier.steps + new.steps)
        return _better(new, dataclasses.replace(earlier, status=new.status))

    solution, update = reshaped(solution, flat.shape), polish if takes == IN_DOUBT else retry
    size = solver.chunk_size(flat.shape, platform)
    return reshaped(update_where(solution.status == takes, update, size, solution, flat), P.shape)


def _flat(P: Array) -> Array:
    return P[None, :, None, None] if P.ndim == 1 else flatten(P)


def _taps_and_channels(shape: tuple[int, ...]) -> tuple[int, int]:
    return (shape[0], 1) if len(shape) == 1 else (shape[-3], shape[-1])


def _better(new: Solution, old: Solution) -> Solution:
    """A route that fails too does not replace an iterate that fitted better."""
    newer = (new.status != Status.STALLED.value) | (new.residual <= old.residual)
    return select_problems(newer, new, old)
