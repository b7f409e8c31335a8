"""The derivative of the factor, from `dP = dH H* + H dH*` and not from any iteration."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmsf.arrays import adjoint
from jmsf.execution import lanes
from jmsf.execution.chunks import map_chunks
from jmsf.factorization.solvers.newton import Newton
from jmsf.factorization.tangent import tangent
from jmsf.limits import MAX_WIDTH, check_size


@jax.jit
def factor_tangent(H: Array, dP: Array) -> Array:
    """The change of each minimum-phase factor in a flat batch. It is linear in `dP`."""
    _, taps, r, _ = H.shape
    check_size("degree x channels", (taps - 1) * r, MAX_WIDTH)
    # Recomputing each chunk's work arrays keeps reverse mode from storing them all.
    return map_chunks(jax.checkpoint(_chunk_tangent), Newton().chunk_size(taps, r), H, dP)


def _chunk_tangent(H: Array, dP: Array) -> Array:
    scale = lax.stop_gradient(jnp.abs(H).max(axis=(1, 3), keepdims=True))
    factor = lanes.from_polynomials(adjoint(H / scale))
    change = lanes.from_polynomials(dP / scale / scale.swapaxes(-1, -2))
    return scale * adjoint(lanes.to_polynomials(tangent(factor, change)))
