"""The derivative of the factor, from `dP = dH H* + H dH*` and not from any iteration.

The Gram matrix of the stacked factor changes by `dP`, laid along its first block row and column,
plus `[[S, 0], [0, 0]] - [[0, 0], [0, S]]`, which leaves the sums along its diagonals alone. Its
rank stays r exactly when `S` solves a Stein equation in the companion matrix of H. The work is
that of doubling, and the memory `(n r)^2` whatever the number of steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmsf.arrays import adjoint
from jmsf.execution import lanes
from jmsf.execution.chunks import map_chunks
from jmsf.execution.lanes import Lanes
from jmsf.factorization.solvers.doubling import Doubling
from jmsf.limits import MAX_WIDTH, check_size

_MAX_SQUARINGS = 45


@jax.jit
def factor_tangent(H: Array, dP: Array) -> Array:
    """The change of each minimum-phase factor in a flat batch. It is linear in `dP`."""
    _, taps, r, _ = H.shape
    check_size("degree x channels", (taps - 1) * r, MAX_WIDTH)
    # Recomputing each chunk's companion matrix keeps reverse mode from storing them all.
    return map_chunks(jax.checkpoint(_chunk_tangent), Doubling().chunk_size(taps, r), H, dP)


def _chunk_tangent(H: Array, dP: Array) -> Array:
    r = H.shape[-1]
    scale = lax.stop_gradient(jnp.abs(H).max(axis=(1, 3), keepdims=True))
    factor = lanes.from_polynomials(adjoint(H / scale))
    change = lanes.from_polynomials(dP / scale / scale.swapaxes(-1, -2))
    dP_0 = (change[:, :r] + lanes.adjoint(change[:, :r])) / 2
    change = jnp.concatenate([dP_0, change[:, r:]], axis=1)

    C_0 = lanes.adjoint(factor[:, :r])
    inverse = lanes.invert_lower(C_0)
    if width := factor.shape[1] - r:
        gain = lanes.matmul(lanes.adjoint(factor[:, r:]), inverse)
        half = lanes.matmul(gain, lanes.matmul(dP_0, lanes.adjoint(gain)) / 2 - change[:, r:])
        shift = np.eye(width, width - r, dtype=H.dtype)[..., None]
        companion = jnp.concatenate([-gain, jnp.repeat(shift, len(H), axis=-1)], axis=1)
        S = _solve_stein(companion, half + lanes.adjoint(half))
        change += jnp.pad(S[:r], ((0, 0), (0, r), (0, 0)))

    # What remains is the derivative of the first block column of a Cholesky factor.
    whitened = lanes.matmul(inverse, change)
    corner = lanes.matmul(whitened[:, :r], lanes.adjoint(inverse))
    lower = corner * (np.tri(r) - np.eye(r) / 2).astype(H.dtype)[..., None]
    return scale * adjoint(lanes.to_polynomials(whitened - lanes.matmul(lower, factor)))


def _solve_stein(F: Lanes, right: Lanes) -> Lanes:
    """`S = F S F^H + right`, for a stable `F`."""
    return lax.custom_linear_solve(
        lambda S: S - _sandwich(F, S),
        right,
        solve=lambda _, right: _sum_series(F, right),
        transpose_solve=lambda _, right: _sum_series(F.swapaxes(0, 1), right),
    )


def _sum_series(F: Lanes, first: Lanes) -> Lanes:
    """`sum_k F^k first F^kH`, with twice as many terms at each step."""

    def unfinished(state: tuple[Lanes, Lanes, int]) -> Array:
        power, _, count = state
        return (lanes.energy(power) > jnp.finfo(F.dtype).eps).any() & (count < _MAX_SQUARINGS)

    def double(state: tuple[Lanes, Lanes, int]) -> tuple[Lanes, Lanes, int]:
        power, total, count = state
        return lanes.matmul(power, power), total + _sandwich(power, total), count + 1

    return lax.while_loop(unfinished, double, (F, first, 0))[1]


def _sandwich(F: Lanes, S: Lanes) -> Lanes:
    return lanes.matmul(lanes.matmul(F, S), lanes.adjoint(F))
