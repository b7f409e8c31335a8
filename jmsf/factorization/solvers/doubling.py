"""Cyclic reduction, which doubles the size of Bauer's matrix at each step."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jmsf.arrays import as_count
from jmsf.execution import lanes
from jmsf.execution.lanes import Lanes
from jmsf.factorization.solvers.solver import Iterate, Solver, factor_from_innovations
from jmsf.factorization.solvers.toeplitz import dense_toeplitz


class _Reduction(NamedTuple):
    """A block tridiagonal Toeplitz matrix whose last diagonal block differs from the rest."""

    last: Lanes  # only its first block row, which becomes C_0 C_k^H
    inner: Lanes
    coupling: Lanes
    steps: Array
    running: Array


class Doubling(Solver):
    """Reaches row `n 2^k` of Bauer's method in `k` steps of `O(n^3 r^3)` each.

    Choose it for short filters, or for zeros close to the unit circle. With zeros on the circle
    it stalls, and says so. The nearest SciPy equivalent is `solve_discrete_are`.
    """

    max_steps: int = eqx.field(static=True)

    def __init__(self, *, max_steps: int = 40):
        self.max_steps = as_count(max_steps, "max_steps")

    def iterate(self, P: Lanes) -> Iterate:
        r, taps = len(P), P.shape[1] // len(P)
        degree = max(taps - 1, 1)
        width = degree * r
        # Convergence is quadratic, so a step that starts below this would change nothing.
        negligible = float(jnp.finfo(P.dtype).eps) ** 1.15

        def reduce(state: _Reduction) -> _Reduction:
            last, inner, coupling, steps, running = state
            both = lanes.whiten(inner, jnp.concatenate([coupling, lanes.adjoint(coupling)], 1))
            forward, backward = both[:, :width], both[:, width:]
            from_past = lanes.matmul(lanes.adjoint(forward), forward)
            from_future = lanes.matmul(lanes.adjoint(backward), backward)
            coupling = -lanes.matmul(lanes.adjoint(backward), forward)
            # After a breakdown a lane keeps its last iterate, which is the best there is.
            advance = running & jnp.isfinite(coupling[0, 0])
            return _Reduction(
                jnp.where(advance, last - from_past[:r], last),
                inner - from_past - from_future,
                coupling,
                steps + advance,
                advance & (lanes.energy(coupling) > negligible) & (steps + 1 < self.max_steps),
            )

        matrix = lanes.lanes_last(dense_toeplitz(lanes.to_polynomials(P), 2 * degree))
        inner, coupling = matrix[:width, :width], matrix[:width, width:]
        steps = jnp.zeros(P.shape[-1], jnp.int32)
        start = _Reduction(inner[:r], inner, coupling, steps, steps == 0)
        end = lax.while_loop(lambda state: state.running.any(), reduce, start)

        innovations = jnp.concatenate([end.last, coupling[:r, :r]], axis=1)[:, : taps * r]
        # The inner block tends to the inverse of a central block of T^-1.
        central = lanes.energy(lanes.whiten(end.inner, lanes.identity_like(end.inner[:, :r])))
        return Iterate(
            factor_from_innovations(innovations),
            end.steps,
            lanes.energy(end.coupling) <= negligible,
            degree * 2 ** end.steps.astype(central.dtype),
            central,
        )

    def cpu_lanes(self, taps: int, r: int) -> int:
        width = (taps - 1) * r
        return 128 if width <= 6 else 64 if width <= lanes.LARGEST_UNROLLED else 1

    def work_entries(self, taps: int, r: int) -> int:
        return (2 * taps * r) ** 2
