"""Take a batch through a solver's plan, one stage after another, in pure XLA.

A stage is a compiled program of its own. On concrete arrays, one that no problem needs is neither
compiled nor run.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jmsf.arrays import is_traced
from jmsf.execution.chunks import flatten, for_platform, map_chunks, select_problems, update_where
from jmsf.factorization.chunk import IN_DOUBT, solve_chunk
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Solution, Status
from jmsf.factorization.solvers.solver import Router, Solver
from jmsf.limits import MAX_ENTRIES, check_size

Stage = Callable[..., Solution]


def solve_batch(P: Array, solver: Router, noise: Noise) -> Solution:
    """Solve problems of shape (..., taps, r, r), or one of shape (taps,)."""
    return (_solve_traced if is_traced(P) else _solve)(P, solver, noise)


def _solve(P: Array, solver: Router, noise: Noise) -> Solution:
    return for_platform(functools.partial(run_stages, solver=solver, noise=noise), P)


_solve_traced = jax.jit(_solve, static_argnums=(1, 2))


def run_stages(P: Array, solver: Router, noise: Noise, on_cpu: bool) -> Solution:
    first, later = _stages(solver, noise, P.shape, on_cpu, P.dtype.kind != "c")
    solution = first(P)
    for wanted, stage in later:
        if not is_traced(solution.status):
            status = np.asarray(solution.status)
            if not status.any():
                break
            if not (status == wanted).any():
                continue
        solution = stage(P, solution)
    return solution


@functools.lru_cache(maxsize=256)
def _stages(
    solver: Router, noise: Noise, shape: tuple[int, ...], on_cpu: bool, real: bool
) -> tuple[Stage, list[tuple[int, Stage]]]:
    """The first stage, and the later ones with the status of the problems that each takes."""
    taps, r = (shape[0], 1) if len(shape) == 1 else shape[-3:-1]
    count = math.prod(shape[:-3])  # which is not a number if an exported shape is symbolic
    routes, polisher = solver.plan(
        count if isinstance(count, int) else MAX_ENTRIES, taps, r, on_cpu, real
    )
    for route in routes:
        check_size("the solver's work array", route.work_entries(taps, r))
    doubts = polisher is not None
    later = [
        (Status.STALLED.value, _later_stage(route, noise, doubts, on_cpu)) for route in routes[1:]
    ]
    if polisher is not None:
        later.append((IN_DOUBT, _polishing_stage(polisher, noise, on_cpu)))
    return _first_stage(routes[0], noise, doubts, on_cpu), later


def _stage(solve_flat: Stage) -> Stage:
    """Compile a function of flat batches, so that it takes and gives the caller's own shapes."""

    def solve(P: Array, *earlier: Solution) -> Solution:
        flat = P[None, :, None, None] if P.ndim == 1 else flatten(P)
        solution = solve_flat(flat, *(reshaped(solution, flat.shape) for solution in earlier))
        return reshaped(solution, P.shape)

    return jax.jit(solve)


def reshaped(solution: Solution, shape: tuple[int, ...]) -> Solution:
    """The solution that goes with the same problems in another `shape`."""
    return jax.tree.map(
        lambda x: x.reshape(shape if x is solution.factor else shape[:-3]), solution
    )


@functools.lru_cache(maxsize=256)
def _first_stage(solver: Solver, noise: Noise, doubts: bool, on_cpu: bool) -> Stage:
    solve = functools.partial(solve_chunk, solver=solver, noise=noise, doubts=doubts)
    return _stage(lambda P: map_chunks(solve, solver.chunk_size(P.shape, on_cpu), P, on_cpu=on_cpu))


@functools.lru_cache(maxsize=256)
def _later_stage(solver: Solver, noise: Noise, doubts: bool, on_cpu: bool) -> Stage:
    def retry(earlier: Solution, chunk: Array) -> Solution:
        return _better(solve_chunk(chunk, solver, noise, doubts=doubts), earlier)

    return _updating_stage(Status.STALLED.value, retry, solver, on_cpu)


@functools.lru_cache(maxsize=256)
def _polishing_stage(solver: Solver, noise: Noise, on_cpu: bool) -> Stage:
    def polish(earlier: Solution, chunk: Array) -> Solution:
        solution = solve_chunk(chunk, solver, noise, start=earlier.factor)
        solution = dataclasses.replace(solution, steps=earlier.steps + solution.steps)
        return _better(solution, dataclasses.replace(earlier, status=solution.status))

    return _updating_stage(IN_DOUBT, polish, solver, on_cpu)


def _updating_stage(wanted: int, update: Stage, solver: Solver, on_cpu: bool) -> Stage:
    def solve_flat(P: Array, solution: Solution) -> Solution:
        size = solver.chunk_size(P.shape, on_cpu)
        return update_where(solution.status == wanted, update, size, solution, P)

    return _stage(solve_flat)


def _better(new: Solution, old: Solution) -> Solution:
    """A route that fails too does not replace an iterate that fitted better."""
    newer = (new.status != Status.STALLED.value) | (new.residual <= old.residual)
    return select_problems(newer, new, old)
