"""Finish the problems that the device's routes could not, starting on the host.

Finding a structure needs the host, but imposing one does not. So the pattern of each problem that
the host solves may be tried on all the others, and only those left over come back here.
"""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jmsf.arrays import is_traced
from jmsf.execution.callbacks import on_host_if
from jmsf.execution.chunks import platform_of
from jmsf.execution.programs import staged
from jmsf.execution.threads import map_blocks
from jmsf.factorization.batch import batch_cost, solve_batch
from jmsf.factorization.degenerate.resolve import Outcome, confirms, may_be_coincidence, resolve
from jmsf.factorization.failures import find_failures
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Solution, Status
from jmsf.factorization.solvers.doubling import Doubling
from jmsf.factorization.solvers.solver import Solver
from jmsf.factorization.solvers.structured.solver import Structured
from jmsf.polynomial.products import product_of
from jmsf.progress import report

# A try goes through every waiting problem, and under XLA compiles for seconds. The search takes a
# hundredth of a second for each, so from this many expected matches on a script gets that back.
_FEWEST_MATCHES = 64
_WEIGHT_OF_A_TRY = 16  # as so many problems of the sample; it bounds the tries on a motley batch


def resolve_hard_problems(P: Array, solution: Solution, noise: Noise) -> Solution:
    """Solve again, with structure imposed, each problem of a flat batch that needs it."""
    # A callback cannot compile for a pattern, so there each problem has its own search.
    shares_patterns = not is_traced(solution.status)

    def solve_each(solution: Any, P: np.ndarray) -> Solution:
        solution = jax.tree.map(np.array, solution)
        waiting = solution.status == Status.STALLED
        seen: collections.Counter = collections.Counter()
        sampled = 0
        # In a random order, the problems so far are a fair sample of the rest.
        for index in np.random.default_rng(0).permutation(np.flatnonzero(waiting)).tolist():
            if not waiting[index]:
                continue
            waiting[index], sampled = False, sampled + 1
            if waiting.any():
                report(f"{waiting.sum() + 1} degenerate problems to go")
            solver = _resolve_one(P, solution, index, noise)
            if solver is None or not shares_patterns:
                continue
            seen[solver] += 1
            if seen[solver] * waiting.sum() >= _FEWEST_MATCHES * sampled:
                waiting[_try_pattern(P, solution, np.flatnonzero(waiting), solver, noise)] = False
                seen[solver], sampled = -len(P), sampled + _WEIGHT_OF_A_TRY
        return solution

    device = next(iter(P.devices())) if isinstance(P, Array) and not is_traced(P) else None
    with jax.default_device(device or jax.default_device.value):
        return on_host_if(lambda s: s.status == Status.STALLED.value, solve_each, solution, P)


def flag_indefinite(P: Array, solution: Solution, noise: Noise) -> Solution:
    """A row of Bauer's method may be unconverged, but fails if `P` has no factor at all."""

    def flag(solution: Any, P: np.ndarray) -> Solution:
        failed = find_failures(solution, P, noise) & (solution.status == Status.TRUNCATED)
        status = np.where(failed, Status.INDEFINITE, solution.status).astype(np.int32)
        return dataclasses.replace(solution, status=status)

    return on_host_if(lambda s: s.status == Status.TRUNCATED.value, flag, solution, P)


def _resolve_one(P: np.ndarray, solution: Any, index: int, noise: Noise) -> Structured | None:
    """Store one problem's answer, and give the solver for others like it if there is one."""
    problem = P[index].astype(np.result_type(P, float))
    if confirms(problem, solution.factor[index], noise):
        solution.status[index] = Status.SUCCESS
        return None
    outcome = resolve(problem, noise)
    _store(solution, index, problem, outcome)
    if outcome.zeros and outcome.factor.shape == problem.shape and outcome.status == Status.SUCCESS:
        return Structured(
            (zero.angle, zero.multiplicity, tuple(map(len, zero.chains))) for zero in outcome.zeros
        )
    return None


def _try_pattern(
    P: np.ndarray, solution: Any, places: np.ndarray, solver: Structured, noise: Noise
) -> np.ndarray:
    """Store the answers of the problems at these `places` that fit, and give their places."""
    problems = P[places].astype(np.result_type(P, float))
    try:
        found = _in_double(problems, solver, noise)
    except ValueError:  # a pattern that `Structured` does not take
        return places[:0]
    if (unsure := found.ok & may_be_coincidence(found.error)).any():
        lifted = problems[unsure]
        lifted[:, 0] *= 1 + noise.clearance * np.eye(P.shape[-1])
        near = _in_double(lifted, Doubling(), noise).factor
        doubt = np.abs(near - found.factor[unsure]).max((1, 2, 3)) / np.abs(near).max((1, 2, 3))
        found.error[unsure] = np.fmin(np.maximum(found.error[unsure], doubt), 1)
    for old, new in zip(jax.tree.leaves(solution), jax.tree.leaves(found), strict=True):
        old[places[found.ok]] = new[found.ok]
    return places[found.ok]


def _in_double(problems: np.ndarray, solver: Solver, noise: Noise) -> Any:
    """In double precision, as on the host, so that both give one answer."""
    with jax.enable_x64(True):
        return _in_blocks(problems, solver, noise)


@staged(static=2, cost=batch_cost)
def _in_blocks(problems: np.ndarray, solver: Solver, noise: Noise) -> Any:
    size = solver.chunk_size(problems.shape, platform_of(problems))
    return map_blocks(lambda block: solve_batch(block, solver, noise), size, problems)


def _store(solution: Any, index: int, P: np.ndarray, outcome: Outcome) -> None:
    solution.status[index] = outcome.status
    factor = outcome.square_factor()
    if outcome.status == Status.UNRESOLVED and not np.isfinite(factor).all():
        return  # too large for the host, so the device's iterate is the best there is
    solution.factor[index] = factor
    misfit = np.abs(P - product_of(solution.factor[index].astype(P.dtype))).max()
    solution.residual[index] = misfit / (np.abs(P).max() or 1) if np.isfinite(misfit) else np.inf
    solution.error[index] = max(outcome.error, outcome.doubt)
    solution.steps[index] = outcome.steps
    solution.rank[index] = outcome.factor.shape[-1]
    solution.zeros_on_circle[index] = sum(zero.multiplicity for zero in outcome.zeros)
