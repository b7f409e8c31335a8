"""Solve a Riccati equation by the doubling of Anderson (1978), in the form of Chu, Fan, Lin and
Wang (2004).

They start from zero. Here each round starts from a guess and finds its correction, which copes with
a singular `R` or an undetectable mode, and lets the same round refine and measure the error.
"""

import enum
from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes, adjoint, matmul, outer
from jmsf.backends.dispatch import namespace
from jmsf.factorization.stein import sum_series
from jmsf.statespace.equation import Equation, hermitian, on_diagonal

_QUICK_STEPS = 24  # enough for a closed-loop pole 1e-6 from the circle
# A round can multiply X by 1 / sqrt(eps) at most, and the last three are needed to finish.
_MOST_ROUNDS = 16


class Attempt(NamedTuple):
    X: Lanes
    K: Lanes
    bound: Lanes  # a semidefinite matrix, with X's error between about it and its negative
    residual: Array
    steps: Array
    converged: Array
    smooth: Array  # whether the closed loop is clear of the circle, so that X has a derivative

    @property
    def variances(self) -> Array:
        return abs(linalg.diagonal(self.bound))


def solve_quickly(given: Equation) -> Attempt:
    """One round, with no pivoting. Its error follows from its residual and the data's rounding."""
    xp, n = namespace(given.cost), len(given.dynamics)
    start = given.start()
    equation, units = given.scaled(start)
    X = on_diagonal(given.sign * start / units[:n] ** 2, equation.cost[:n, :n])
    K, spread = equation.gain(X)
    change, steps, _ = _correction(equation, K, spread, equation.residual(X, K), careful=False)
    X = X + change

    K = equation.gain(X)[0]
    residual, F = abs(equation.residual(X, K)), equation.closed_loop(K)
    sizes = xp.sqrt(abs(linalg.diagonal(X)) + 1)
    slack = equation.rounding(X, K) + (residual * (1 / sizes)).sum(axis=1) * sizes
    bound, growth = sum_series(adjoint(F), on_diagonal(slack, X), _QUICK_STEPS, rest=0.1)
    stable = growth < np.inf
    return _unscaled(Attempt(X, K, bound, residual, steps, stable, stable), units)


class _Round(enum.IntEnum):
    """The rounds of `solve_carefully`, in order.

    The first two raise the diagonal of Q by the rounding of the data, so that a solution exists.
    """

    SETTLE = 0
    PROBE = 1  # raise it four times as much, and see how far X would move
    FINISH = 2  # do not raise it, which may fail if the closed loop has a pole on the circle
    DONE = 3


class _State(NamedTuple):
    found: Attempt
    task: Array
    rounds: Array


def solve_carefully(given: Equation) -> Attempt:
    """Rounds with a precise residual, each in the units of the `X` before it."""
    xp, n, start = namespace(given.cost), len(given.dynamics), given.start()
    eps = np.finfo(start.dtype).eps

    def advance(state: _State) -> _State:
        old, task = state.found, state.task
        equation, units = given.scaled(abs(linalg.diagonal(old.X)) + eps * start)
        squares = units[:n, None] * units[:n]
        X = old.X * (1 / squares)
        K, spread = equation.gain(X)
        residual = equation.precise_residual(X, K)
        rounding = equation.rounding(X, K) + 16 * eps**2 * start / units[:n] ** 2
        times = xp.where(task == _Round.PROBE.value, 4, task == _Round.SETTLE.value)
        raised = residual + on_diagonal(given.sign * times.astype(eps.dtype) * rounding, X)
        running = task < _Round.DONE.value
        change, steps, converged = _correction(equation, K, spread, raised, True, running)

        size = abs(change).max(axis=0)
        probed = abs(old.bound * (1 / squares)).max(axis=0)
        settles, probes = task == _Round.SETTLE.value, task == _Round.PROBE.value
        # The probe raised Q by 3 units, and the finish lowers it by 1. So a regular X moves a third
        # as far in the finish. With a pole on the circle X goes like a square root, and moves
        # equally far in both.
        is_linear = 2 * size.max(axis=0) <= probed.max(axis=0) * 0.75
        finishes = (task == _Round.FINISH.value) & converged & (size <= 4 * probed + eps).all(0)
        settled = converged & (size.max(axis=0) <= eps**0.5)
        found = old._replace(
            X=xp.where(settles | finishes, (X + change) * squares, old.X),
            bound=xp.where(probes, given.sign * change * squares, old.bound),
            steps=old.steps + steps,
            converged=xp.where(probes, converged, old.converged),
            smooth=old.smooth | (finishes & is_linear),
        )
        moves_on = running & (~settles | settled | (state.rounds >= _MOST_ROUNDS - 3))
        return _State(found, task + moves_on, state.rounds + 1)

    X = on_diagonal(given.sign * start, given.cost[:n, :n])
    none = xp.zeros(X.shape[-1], np.int32)
    first = _State(Attempt(X, X, X, start, none, none > 0, none > 0), none, none)
    end = xp.while_loop(lambda state: (state.task < _Round.DONE.value).any(), advance, first).found
    K = given.gain(end.X)[0]
    residual = linalg.largest(given.residual(end.X, K))
    return end._replace(K=K, bound=2 * end.bound, residual=residual)


class _Doubled(NamedTuple):
    F: Lanes
    G: Lanes
    H: Lanes
    kept: Lanes  # the last H that was sound
    steps: Array
    running: Array
    converged: Array


def _correction(
    equation: Equation,
    K: Lanes,
    spread: Lanes,
    H: Lanes,
    careful: bool,
    running: Array | bool = True,
) -> tuple[Lanes, Array, Array]:
    """The correction to a scaled `X` with this gain and residual, its steps, and if they converged.

    From the closed loop `F`, `G = B W^-1 B^H` and the residual `H`, with `M = (I + G H)^-1`, a step
    is

        F <- F M F,    G <- G + F M G F^H,    H <- H + F^H H M F.

    After k steps `H` is where `2^k` steps of the Riccati recursion lead, and `F` their closed loop.
    """
    xp, eps = namespace(H), np.finfo(H.dtype).eps
    # With a closed-loop pole on the circle, each step gains only one bit.
    most = np.finfo(H.dtype).nmant + 20 if careful else _QUICK_STEPS

    # A step is examined after it has been stored, or XLA would compute it once more for that.
    def examined(state: _Doubled) -> _Doubled:
        # A correction that dwarfs X has lost X's own digits. The next round goes on from before it.
        sound = state.running & (linalg.energy(state.H) < 1 / eps)
        dies_out = sound & (linalg.energy(state.F) <= eps)
        return state._replace(
            kept=xp.where(sound, state.H, state.kept),
            running=sound & ~dies_out & (state.steps < most),
            converged=state.converged | dies_out,
        )

    def double(state: _Doubled) -> _Doubled:
        F, G, H, kept, steps, running, converged = examined(state)
        system = linalg.identity_like(G) + matmul(G, H)
        solved = linalg.solve_general(system, xp.concatenate([F, G], axis=1), pivoting=careful)
        MF, MG = xp.split(solved, 2, axis=1)
        new = matmul(F, MF), G + outer(matmul(F, MG), F), H + matmul(adjoint(F), matmul(H, MF))
        return _Doubled(*new, kept, steps + running, running, converged)

    none = xp.zeros(H.shape[-1], np.int32)
    F, G = equation.closed_loop(K), matmul(equation.B, spread)
    start = _Doubled(F, G, H, H, none, (none == 0) & running, none > 0)
    end = examined(xp.while_loop(lambda state: examined(state).running.any(), double, start))
    return hermitian(end.kept), end.steps, end.converged


def _unscaled(found: Attempt, units: Array) -> Attempt:
    states, inputs = units[: len(found.X)], units[len(found.X) :]
    return found._replace(
        X=found.X * (states[:, None] * states),
        K=found.K * (states / inputs[:, None]),
        bound=found.bound * (states[:, None] * states),
        residual=linalg.largest(found.residual * (states[:, None] * states)),
    )
