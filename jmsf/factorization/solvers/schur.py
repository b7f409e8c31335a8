"""The Schur recursion, which walks down Bauer's Cholesky factor by columns."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jmsf.arrays import as_count
from jmsf.execution import lanes
from jmsf.execution.lanes import Lanes
from jmsf.factorization.solvers.solver import (
    Iterate,
    Solver,
    factor_from_innovations,
    inverse_energy,
)

State = TypeVar("State")


class _Lattice(NamedTuple):
    """Covariances of a signal with its forward and backward prediction errors."""

    forward: Lanes  # becomes C_0 C_k^H
    backward: Lanes  # dies out; its square is the residual
    backward_variance: Lanes
    # Carried from step to step, since XLA would otherwise recompute them for every entry.
    forward_gain: Lanes
    backward_gain: Lanes


class _Tail(NamedTuple):
    """The lattice once its variances have settled, when a step needs no more solves."""

    forward: Lanes
    whitened_backward: Lanes


class Schur(Solver):
    """Advances Bauer's method by one row in `O(n r^3)`, until it converges.

    Choose it for long filters or many channels. A zero at distance `d` from the unit circle takes
    about `18 / d` steps, and by default it gives up after `200 (n + 20)`. SciPy has no equivalent.
    """

    max_steps: int | None = eqx.field(static=True)

    def __init__(self, *, max_steps: int | None = None):
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps")

    def iterate(self, P: Lanes) -> Iterate:
        r, taps = len(P), P.shape[1] // len(P)
        max_steps = self.max_steps or 200 * (taps + 19)
        stride = min(max(4, taps // 2), max_steps)  # a test for convergence costs about a step
        # Unrolling saves copies, but XLA would recompute the small products that it fuses.
        schedule = _Schedule(max_steps, stride, unroll=4 if r > lanes.LARGEST_UNROLLED else 1)

        start = _with_gains(P, lanes.drop_first_block(P), P[:, :r])
        steps = jnp.zeros(P.shape[-1], jnp.int32)
        lattice, steps, settled = schedule.repeat(_step, _unsettled, start, steps, steps == 0)

        monic = lanes.solve(lattice.forward[:, :r], lattice.forward)
        tail = _Tail(lattice.forward, lanes.whiten(lattice.backward_variance, lattice.backward))
        tail, steps, converged = schedule.repeat(
            lambda tail: _tail_step(tail, monic), _unexplained, tail, steps, settled
        )

        factor = factor_from_innovations(jnp.where(settled, tail.forward, lattice.forward))
        # What dies out to rounding in some number of steps has spent its energy in a sixth.
        sensitivity = inverse_energy(factor, steps.max() // 6 + 2)
        return Iterate(factor, steps, converged, steps, sensitivity)

    def cpu_lanes(self, taps: int, r: int) -> int:
        fitting = 8192 // (taps * r * r)
        return min(fitting // 16 * 16, 128) if r <= lanes.LARGEST_UNROLLED and fitting >= 16 else 1

    def work_entries(self, taps: int, r: int) -> int:
        return taps * r * r


class _Schedule(NamedTuple):
    max_steps: int
    stride: int
    unroll: int

    def repeat(
        self,
        step: Callable[[State], State],
        excess: Callable[[State, Array], Array],
        state: State,
        steps: Array,
        active: Array,
    ) -> tuple[State, Array, Array]:
        """Step until `excess` is at most one in each active lane, and say where it is."""

        def advance(loop: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
            state, steps, running, done = loop
            state = lax.fori_loop(0, self.stride, lambda _, s: step(s), state, unroll=self.unroll)
            steps += self.stride * running
            left = excess(state, steps)
            done |= running & (left <= 1)  # and stays so, though the excess may oscillate
            return state, steps, running & (left > 1) & (steps < self.max_steps), done

        start = state, steps, active, jnp.zeros_like(active)
        state, steps, _, done = lax.while_loop(lambda loop: loop[2].any(), advance, start)
        return state, steps, done


def _with_gains(forward: Lanes, backward: Lanes, backward_variance: Lanes) -> _Lattice:
    r = len(forward)
    overlap = backward[:, :r]
    variances = jnp.stack([backward_variance, forward[:, :r]], axis=2)
    gains = lanes.adjoint(lanes.solve(variances, jnp.stack([overlap, lanes.adjoint(overlap)], 2)))
    return _Lattice(forward, backward, backward_variance, gains[:, :, 0], gains[:, :, 1])


def _step(lattice: _Lattice) -> _Lattice:
    forward, backward, variance, forward_gain, backward_gain = lattice
    return _with_gains(
        forward - lanes.matmul(forward_gain, backward),
        lanes.drop_first_block(backward - lanes.matmul(backward_gain, forward)),
        variance - lanes.matmul(backward_gain, lanes.adjoint(backward[:, : len(forward)])),
    )


def _unsettled(lattice: _Lattice, steps: Array) -> Array:
    """Freezing the variances errs by the square of what remains to be taken from them.

    A zero near the circle makes many terms remain, which at first fall only like `1 / steps^2`.
    """
    variances = abs(lanes.diagonal(lattice.backward_variance))
    term = lanes.energy(lattice.backward) / len(variances) / variances.min(axis=0)
    return term * (steps.astype(term.dtype) / 8) ** 2 / jnp.finfo(term.dtype).eps ** 0.5


def _tail_step(tail: _Tail, monic: Lanes) -> _Tail:
    forward, backward = tail
    overlap = backward[:, : len(forward)]
    return _Tail(
        forward - lanes.matmul(lanes.adjoint(overlap), backward),
        lanes.drop_first_block(backward - lanes.matmul(overlap, monic)),
    )


def _unexplained(tail: _Tail, _steps: Array) -> Array:
    term = lanes.energy(tail.whitened_backward) / len(tail.forward)
    return term / jnp.finfo(term.dtype).eps
