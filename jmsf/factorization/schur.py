"""The Schur recursion, which walks down Bauer's Cholesky factor by columns."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jmsf.arrays import as_count
from jmsf.factorization import lanes
from jmsf.factorization.lanes import Lanes
from jmsf.factorization.solver import Iterate, Solver, factor_from_innovations, inverse_energy


class _Lattice(NamedTuple):
    """Covariances of a signal with its forward and backward prediction errors."""

    forward: Lanes  # becomes C_0 C_k^H
    backward: Lanes  # dies out; its square is the residual
    backward_variance: Lanes
    # Carried from step to step, since XLA would otherwise recompute them for every entry.
    forward_gain: Lanes
    backward_gain: Lanes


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

        def unexplained(lattice: _Lattice) -> Array:
            variance = lanes.diagonal(lattice.backward_variance).min(axis=0)
            return lanes.largest(lattice.backward) ** 2 / abs(variance) / jnp.finfo(P.dtype).eps

        def advance(state: tuple[_Lattice, Array, Array]) -> tuple[_Lattice, Array, Array]:
            lattice, steps, running = state
            lattice = lax.fori_loop(0, stride, lambda _, lattice: _step(lattice), lattice)
            steps += stride * running
            return lattice, steps, (unexplained(lattice) > 1) & running & (steps < max_steps)

        steps = jnp.zeros(P.shape[-1], jnp.int32)
        start = _with_gains(P, lanes.drop_first_block(P), P[:, :r]), steps, steps == 0
        lattice, steps, _ = lax.while_loop(lambda state: state[2].any(), advance, start)

        factor = factor_from_innovations(lattice.forward)
        # What dies out to rounding in some number of steps has spent its energy in a sixth.
        sensitivity = inverse_energy(factor, steps.max() // 6 + 2)
        return Iterate(factor, steps, unexplained(lattice) <= 1, steps, sensitivity)

    def cpu_lanes(self, taps: int, r: int) -> int:
        fitting = 8192 // (taps * r * r)
        return min(fitting // 16 * 16, 128) if r <= lanes.LARGEST_UNROLLED and fitting >= 16 else 1

    def work_entries(self, taps: int, r: int) -> int:
        return taps * r * r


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
