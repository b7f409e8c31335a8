"""Newton's method on the coefficients of the factor.

Wilson (1969) gave it for scalars. A step here is the same solve as the factor's derivative.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import namespace
from jmsf.core.limits import MAX_LIFTED_TAPS
from jmsf.factorization.judge import Evidence
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers import sizing
from jmsf.factorization.solvers.interface import Iterate, Solver
from jmsf.factorization.tangent import dense_tangent, tangent
from jmsf.polynomial.circle import least_value
from jmsf.polynomial.products import precise_row_misfit, row_misfit
from jmsf.runtime.chunks import Sizes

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
    last_step: Array
    sensitivity: Array
    clear: Array


Solve = Callable[[Lanes, Lanes], Lanes]  # the change of a factor for a change of its product


def converge(
    start: Lanes, misfit_of: Callable[[Lanes], Lanes], solve: Solve, clearance: float, floor: float
) -> tuple[Iterate, Array]:
    """Newton's iterate, and the size of its last step. It stands if `P > clearance` on the circle.

    A step solves `dH H* + H dH* = P - H H*`. Two more solves with `I` on the right then measure how
    far P is from singular. `floor` is a lower bound on the start's own product filter on the
    circle.
    """
    xp, eps = namespace(start), float(np.finfo(start.dtype).eps)

    def advance(state: _State) -> _State:
        factor, lowering, task, steps, previous, last_step, sensitivity, clear = state
        stepping = task == _Task.STEP.value
        change = xp.where(stepping, misfit_of(factor), linalg.identity_like(factor))
        answer = solve(factor - lowering, change)
        size = xp.sqrt(linalg.energy(answer))
        # After a step dH, the misfit P - H H* is -dH dH*. So the steps shrink quadratically until
        # they are down to rounding, and a step that does not shrink is the last.
        settled = (size**2 <= eps / 4) | ((size >= previous) & (size**2 <= eps**0.5))
        broken = ~xp.isfinite(size) | (steps >= _MAX_STEPS)
        measuring = task == _Task.SENSITIVITY.value
        # A step at most halves the factor's modulus. So a small number of steps proves that P
        # is well above zero, and saves the last solve.
        evident = floor * 0.25 ** steps.astype(size.dtype) > clearance
        # The solution for `I` grows as P is lowered, and has doubled once P is singular. So P is
        # clear if it has not. A far larger lowering would shrink the solution again, but that
        # turns a pivot negative.
        definite = (linalg.diagonal((factor - lowering)[:, : len(factor)]) > 0).all(axis=0)
        measured = (task == _Task.CLEARANCE.value) & (size <= 2 * previous) & definite
        clear = clear | (~broken & (measured | (measuring & evident)))
        return _State(
            xp.where(stepping & ~broken, factor + answer, factor),
            xp.where(measuring, clearance * answer, 0),
            xp.where(broken | clear, _Task.DONE.value, task + (settled | ~stepping)),
            steps + stepping,
            size,
            xp.where(stepping, size, last_step),
            xp.where(measuring, linalg.largest(answer) / linalg.largest(factor), sensitivity),
            clear,
        )

    none, unknown = xp.zeros(start.shape[-1], np.int32), xp.full_like(start[0, 0].real, np.inf)
    state = _State(start, xp.zeros_like(start), none, none, unknown, unknown, unknown, none > 0)
    end = xp.while_loop(lambda state: (state.task < _Task.DONE.value).any(), advance, state)
    # Noise at every lag adds up to a few times its level at the frequency that matters.
    return Iterate(end.factor, end.steps, Evidence(end.clear, 4 * end.sensitivity)), end.last_step


class Newton(Solver):
    """Converges from any minimum-phase start, in `O(n^2)` a step for scalars.

    A matrix step costs nearly as much as all of `Doubling`, so there it only polishes. Unlike the
    other solvers it measures how far `P` is from singular, where they can only bound that.
    """

    dense: bool = eqx.field(static=True, default=False)  # whether to take `dense_tangent`

    def iterate(self, P: Lanes, noise: Noise) -> Iterate:
        # Newton's first step from the constant 1 gives the coefficients of P itself.
        start = P
        if len(P) == 1 and P.shape[1] > MAX_LIFTED_TAPS:
            # Nothing can finish a singular problem of this length, so it is spared the steps.
            start = namespace(P).where(least_value(P[0]) > noise.clearance, P, np.nan)
        return self.resume(P, start, noise, floor=1 / 4)

    def resume(self, P: Lanes, start: Lanes, noise: Noise, floor: float = 0) -> Iterate:
        # In single precision the misfit's rounding is as large as the noise, and would decide.
        misfit = precise_row_misfit if np.finfo(P.dtype).bits < 64 else row_misfit
        solve = dense_tangent if self.dense else tangent
        return converge(start, functools.partial(misfit, P), solve, noise.clearance, floor)[0]

    def sizes(self, taps: int, r: int) -> Sizes:
        return sizing.of_newton(taps, r, self.dense)
