"""The stages of a batch of Riccati equations, each of which ends in a status and an error."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import from_cpu, is_traced
from jmsf.factorization.solution import Status
from jmsf.runtime.chunks import Platform, chunk_size
from jmsf.runtime.timing import Work
from jmsf.statespace.doubling import Attempt, solve_carefully, solve_quickly
from jmsf.statespace.equation import Equation
from jmsf.statespace.obstacles import obstacle

LARGEST_ERROR = 1e-2  # past it, an estimate to first order says little
_QUICK_DIGITS = 0.7  # the share of all digits with which the first round's answer is kept
_CAREFUL_LANES = 16  # since few problems come that far, and each takes many steps
_SKEW = 1000  # last places, by which products of a few matrices may miss being Hermitian


class Outcome(NamedTuple):
    """With the batch's axes in front."""

    solution: Array
    gain: Array
    bound: Array  # as in `Attempt`
    error: Array
    residual: Array
    status: Array
    steps: Array
    smooth: Array


class _Stage(NamedTuple):
    n: int
    careful: bool

    def chunk_size(self, shape: tuple[int, ...], platform: Platform) -> int:
        lanes = cpu_lanes(shape[-1], self.n)
        lanes = min(lanes, _CAREFUL_LANES) if self.careful else lanes
        return chunk_size(platform, lanes, work_entries(shape[-1]))

    def takes(self, result: Outcome) -> Array:
        return result.status == Status.STALLED.value

    def solve(self, shared: None, earlier: Outcome | None, chunk: Array) -> Outcome:
        xp, equation = namespace(chunk), Equation.of(chunk, self.n)
        eps = float(np.finfo(chunk.dtype).eps)
        solve = solve_carefully if self.careful else solve_quickly
        in_lanes = self.n <= linalg.LARGEST_UNROLLED
        found = solve(equation) if in_lanes else linalg.one_by_one(solve, equation)
        error, scale = _error(found, equation)
        if self.careful:
            stands = found.converged & (error < LARGEST_ERROR)
            failure = xp.cond(stands.all(), lambda: 0 * found.steps, lambda: obstacle(equation))
        else:  # each state must be accurate in its own units too
            own = found.variances / (abs(linalg.diagonal(found.X)) + equation.start())
            stands = found.converged & (xp.maximum(error, own.max(axis=0)) < eps**_QUICK_DIGITS)
            failure = Status.STALLED.value

        cost = linalg.lanes_last(chunk[:, 1])
        skewed = _relative_skew(cost, self.n) > _SKEW * eps
        finite = xp.isfinite(chunk).all(axis=(1, 2, 3))
        status = xp.select(
            [~finite, skewed, stands], [Status.NOT_FINITE, Status.NOT_HERMITIAN, 0], failure
        )
        ok = status == Status.SUCCESS.value
        return Outcome(
            linalg.lanes_first(xp.where(ok, found.X, np.nan)),
            linalg.lanes_first(xp.where(ok, found.K, np.nan)),
            linalg.lanes_first(found.bound),
            xp.where(ok, error, np.inf),
            xp.where(ok, found.residual / scale, np.inf),
            status.astype(np.int32),
            found.steps.astype(np.int32),
            found.smooth & ok,
        )


def _error(found: Attempt, equation: Equation) -> tuple[Array, Array]:
    """The relative error and its unit, which is `max |X|`, or `max |Q|` if `X` may be zero."""
    xp, n, eps = namespace(found.X), len(found.X), np.finfo(found.X.dtype).eps
    size, miss = linalg.largest(found.X), found.variances.max(axis=0) + 0 * found.variances.sum(0)
    floor = linalg.largest(equation.cost[:n, :n])
    floor = xp.where(floor > 0, floor, eps**0.5 * equation.start().min(axis=0))
    scale = xp.where(miss < size * LARGEST_ERROR, size, floor)
    return miss / scale + eps, scale


def _relative_skew(cost: Array, n: int) -> Array:
    parts = cost[:n, :n], cost[n:, n:]
    ratios = (linalg.largest(A - linalg.adjoint(A)) / linalg.largest(A) for A in parts)
    return namespace(cost).fmax(*ratios)


def cpu_lanes(size: int, n: int) -> int:
    return 2048 // max(n, 4) ** 2 if n <= linalg.LARGEST_UNROLLED else max(2**12 // size**2, 1)


def work_entries(size: int) -> int:
    return 4 * size**2


class Stages(NamedTuple):
    n: int

    def stages(self, shape: tuple[int, ...], dtype: Any, platform: Platform) -> list[_Stage]:
        return [_Stage(self.n, careful=False), _Stage(self.n, careful=True)]

    def work(self, batch: Array) -> Work:
        count = math.prod(batch.shape[:-3])
        if self.n <= linalg.LARGEST_UNROLLED:
            return Work(steps=300, operations=300 * count * self.n**3, kernels=300)
        return Work(steps=100 + 100 * count, operations=200 * count * self.n**2, kernels=250)

    def is_finished(self, result: Outcome) -> bool:
        return not is_traced(result.status) and not from_cpu(result.status).any()
