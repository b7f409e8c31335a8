"""The derivative of the factor, from `dP = dH H* + H dH*` and not from any iteration."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmsf.backends import batched_linalg as linalg
from jmsf.backends import loops
from jmsf.backends.dispatch import adjoint
from jmsf.core.limits import MAX_WIDTH, check_size
from jmsf.factorization.bauer.sizing import of_bauer_derivative
from jmsf.factorization.bauer.solver import Bauer
from jmsf.factorization.scaling import Scaled
from jmsf.factorization.solvers.interface import Solver
from jmsf.factorization.solvers.newton import Newton
from jmsf.factorization.solvers.sizing import of_tangent
from jmsf.factorization.solvers.structured.solver import Structured
from jmsf.factorization.tangent import dense_tangent, suits_dense_tangent, tangent
from jmsf.runtime.chunks import map_chunks_anywhere
from jmsf.runtime.compilation import compiled


@compiled()
def factor_tangent(H: Array, dP: Array) -> Array:
    """The change of each minimum-phase factor in a flat batch. It is linear in `dP`."""
    _, taps, r, _ = H.shape
    check_size("degree x channels", (taps - 1) * r, MAX_WIDTH)
    return _in_chunks(_chunk_tangent, Newton(), H, dP)


def _chunk_tangent(H: Array, dP: Array) -> Array:
    scale = lax.stop_gradient(jnp.abs(H).max(axis=(1, 3), keepdims=True))
    factor = linalg.from_polynomials(adjoint(H / scale))
    change = linalg.from_polynomials(dP / scale / scale.swapaxes(-1, -2))
    if suits_dense_tangent(H.shape[1], H.shape[2], real=not jnp.iscomplexobj(H)):
        row = loops.platform_dependent(factor, change, cpu=tangent, default=dense_tangent)
    else:
        row = tangent(factor, change, careful=True)
    return scale * adjoint(linalg.to_polynomials(row))


@compiled(static=1)
def structured_tangent(flat: tuple[Array, ...], solver: Structured) -> Array:
    """The same for factors that keep their zeros on the circle.

    `flat` is `P`, `dP`, the factor, and the arrays that locate its zeros.
    """

    def change(P: Array, dP: Array, H: Array, *zeros: Array) -> Array:
        def factor(P: Array) -> Array:
            scaled = Scaled.of(linalg.from_polynomials(P))
            found = scaled.factor_row(H), [jnp.moveaxis(x, 0, -1) for x in zeros]
            return scaled.factors(solver.differentiable_factor(scaled.P, *found))

        return jax.jvp(factor, (P,), (dP,))[1]

    return _in_chunks(change, solver, *flat)


@compiled(static=1)
def truncated_tangent(P: Array, dP: Array, solver: Bauer) -> Array:
    """Bauer's row at a fixed size is a smooth function in its own right, converged or not."""

    def last_rows(P: Array) -> Array:
        hermitian = P.at[:, 0].set((P[:, 0] + adjoint(P[:, 0])) / 2)
        _, taps, r, _ = P.shape
        sizes = of_bauer_derivative(solver.size, taps, r)
        return map_chunks_anywhere(solver.differentiable_factor, *sizes, hermitian, like=P)

    return jax.jvp(last_rows, (P,), (dP,))[1]


def _in_chunks(function: Callable[..., Array], solver: Solver, *batches: Array) -> Array:
    _, taps, r, _ = batches[0].shape
    sizes = of_tangent(solver.sizes(taps, r), taps, r)
    return map_chunks_anywhere(function, *sizes, *batches, like=batches[0])
