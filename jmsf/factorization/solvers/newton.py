"""Newton's method on the coefficients of the factor."""

import enum
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import namespace
from jmsf.factorization.judge import Evidence
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers.doubling import Doubling
from jmsf.factorization.solvers.interface import Iterate, Solver
from jmsf.factorization.tangent import dense_tangent, tangent
from jmsf.polynomial.products import precise_row_misfit, row_misfit

_MAX_STEPS = 60  # until it is close, a step halves the distance of a zero from its place


class _Task(enum.IntEnum):
    """What a lane uses the next linear solve for. One loop serves all, and is compiled once."""

    STEP = 0
    SENSITIVITY = 1  # find how the factor moves when P is lifted
    CLEARANCE = 2  # and how that changes when P is lowered by its noise
    DONE = 3


class _State(NamedTuple):
    factor: Lanes
    lowering: Lanes
    task: Array
    steps: Array
    size: Array  # of the last solve's answer
    sensitivity: Array
    clear: Array


class Newton(Solver):
    """Converges from any minimum-phase start, in `O(n^2)` a step for scalars.

    A matrix step costs nearly as much as all of `Doubling`, so there it only polishes. Unlike the
    other solvers it measures how far `P` is from singular, where they can only bound that.
    """

    dense: bool = eqx.field(static=True, default=False)  # whether to take `dense_tangent`

    def iterate(self, P: Lanes, noise: Noise) -> Iterate:
        # Newton's first step from the constant 1 gives the coefficients of P itself.
        return self._converge(P, P, noise, floor=1 / 4)

    def resume(self, P: Lanes, start: Lanes, noise: Noise) -> Iterate:
        return self._converge(P, start, noise, floor=0)

    def _converge(self, P: Lanes, start: Lanes, noise: Noise, floor: float) -> Iterate:
        """`floor` is a lower bound on the start's own product filter, around the circle."""
        xp = namespace(P)
        eps = float(np.finfo(P.dtype).eps)
        # In single precision the misfit's rounding is as large as the noise, and would decide.
        misfit = precise_row_misfit if eps > 1e-10 else row_misfit

        def advance(state: _State) -> _State:
            factor, lowering, task, steps, previous, sensitivity, clear = state
            stepping = task == _Task.STEP.value
            change = xp.where(stepping, misfit(P, factor), linalg.identity_like(P))
            answer = (dense_tangent if self.dense else tangent)(factor - lowering, change)
            size = xp.sqrt(linalg.energy(answer))
            # A step leaves its own square as the misfit. Once rounding rules, steps stop shrinking.
            settled = (size**2 <= eps / 4) | ((size >= previous) & (size**2 <= eps**0.5))
            broken = ~xp.isfinite(size) | (steps >= _MAX_STEPS)
            measuring = task == _Task.SENSITIVITY.value
            # A step at most halves the factor's modulus. So a small number of steps proves that P
            # is well above zero, and saves the last solve.
            evident = floor * 0.25 ** steps.astype(size.dtype) > noise.clearance
            # The answer doubles when the lowering equals the smallest eigenvalue of P.
            measured = (task == _Task.CLEARANCE.value) & (size <= 2 * previous)
            clear = clear | (~broken & (measured | (measuring & evident)))
            return _State(
                xp.where(stepping & ~broken, factor + answer, factor),
                xp.where(measuring, noise.clearance * answer, 0),
                xp.where(broken | clear, _Task.DONE.value, task + (settled | ~stepping)),
                steps + stepping,
                size,
                xp.where(measuring, linalg.largest(answer) / linalg.largest(factor), sensitivity),
                clear,
            )

        none = xp.zeros(P.shape[-1], np.int32)
        unknown = xp.full_like(P[0, 0].real, np.inf)
        state = _State(start, xp.zeros_like(P), none, none, unknown, unknown, none > 0)
        end = xp.while_loop(lambda state: (state.task < _Task.DONE.value).any(), advance, state)
        # Noise at every lag adds up to a few times its level at the frequency that matters.
        return Iterate(end.factor, end.steps, Evidence(end.clear, 4 * end.sensitivity))

    def cpu_lanes(self, taps: int, r: int) -> int:
        if r > 1:
            return Doubling().cpu_lanes(taps, r) if (taps - 1) * r <= linalg.LARGEST_UNROLLED else 1
        return 128 if taps <= 8 else 32 if taps <= 160 else 16 if taps <= 400 else 1

    def work_entries(self, taps: int, r: int) -> int:
        return (taps * r) ** 2 if r > 1 or self.dense else 4 * taps
