"""Finish on the host the problems that the device could not."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jmsf.execution.callbacks import on_host_if
from jmsf.factorization.degenerate.resolve import Outcome, confirms, resolve
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Solution, Status
from jmsf.polynomial.products import host_product


def resolve_hard_problems(P: Array, solution: Solution, noise: Noise) -> Solution:
    """Solve again, with structure imposed, each problem of a flat batch that needs it."""

    def is_hard(solution: Any) -> Any:
        return solution.status == Status.STALLED.value

    def solve_each(solution: Any, P: np.ndarray) -> Solution:
        solution = jax.tree.map(np.array, solution)
        for index in np.flatnonzero(is_hard(solution)).tolist():
            problem = P[index].astype(np.result_type(P, float))
            if confirms(problem, solution.factor[index], noise):
                solution.status[index] = Status.SUCCESS
                continue
            with np.errstate(all="ignore"):
                outcome = resolve(problem, noise)
            _store(solution, index, problem, outcome)
        return solution

    return on_host_if(is_hard, solve_each, solution, P)


def _store(solution: Any, index: int, P: np.ndarray, outcome: Outcome) -> None:
    rank = outcome.factor.shape[-1]
    factor = np.pad(outcome.factor, ((0, 0), (0, 0), (0, P.shape[-1] - rank)))
    if np.isfinite(factor).all():
        factor[0] = np.tril(factor[0], -1) + np.diag(np.diagonal(factor[0]).real)
    solution.factor[index] = factor
    misfit = np.abs(P - host_product(solution.factor[index].astype(P.dtype))).max()
    solution.residual[index] = misfit / (np.abs(P).max() or 1) if np.isfinite(misfit) else np.inf
    solution.error[index] = max(outcome.error, outcome.doubt)
    solution.status[index] = outcome.status
    solution.steps[index] = outcome.steps
    solution.rank[index] = rank
    solution.zeros_on_circle[index] = sum(zero.multiplicity for zero in outcome.zeros)
