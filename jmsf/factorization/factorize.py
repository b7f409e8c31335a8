"""The entry point, and how it behaves under JAX's transformations."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.arrays import as_operand, is_traced
from jmsf.execution.callbacks import batched_natively, on_host_if
from jmsf.execution.chunks import flatten, map_batch
from jmsf.execution.tangents import nan_unless, zero_tangent
from jmsf.execution.threads import is_worth_threads, on_all_cores
from jmsf.factorization.batch import reshaped, solve_batch
from jmsf.factorization.derivative import factor_tangent, structured_tangent, truncated_tangent
from jmsf.factorization.failures import describe_failure, find_failures, raise_first
from jmsf.factorization.host import resolve_hard_problems
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Solution
from jmsf.factorization.solvers.auto import Auto
from jmsf.factorization.solvers.bauer import Bauer
from jmsf.factorization.solvers.solver import Router
from jmsf.factorization.solvers.structured.solver import Structured
from jmsf.polynomial.shapes import block_shape, check_degree

_AUTO = Auto()


class _Options(NamedTuple):
    solver: Router
    noise: Noise
    resolves: bool  # whether what the solver cannot do goes to the host
    throw: bool


def factorize(
    P: ArrayLike, solver: Router | None = None, noise: float | None = None, throw: bool = True
) -> Solution:
    """The minimum-phase spectral factor `H` of `P = H H*`.

    Works under `jit`, `vmap` and `grad`. Where `det P` has zeros on the unit circle, only the
    `Structured` solver has a derivative. The others raise, or with `throw=False` give NaN.

    Args:
        P: `P_0 ... P_n`, of shape (..., n + 1, r, r), or (n + 1,) if scalar.
        solver: `Auto`, `Structured`, `Bauer`, `Doubling`, `Schur` or `Wilson`, all pure XLA. The
            default runs `Auto`, and then finds the structure of what is singular on the circle.
        noise: The error in the entries of `P`, relative to the diagonal of `P_0`. The default
            suits values rounded to the dtype or typed to 15 decimals.
        throw: Whether a failed problem raises. Otherwise it is flagged in the solution.

    Raises:
        FactorizationError: For the first failed problem. Under `jit`, JAX wraps it in its own
            runtime error.
    """
    product = as_operand(P, "P")
    check_degree(block_shape(product.shape, "P"))
    if not (solver is None or isinstance(solver, Router)):
        raise ValueError(f"solver must be a solver such as jmsf.Doubling(), not {solver!r}.")
    uncertainty = Noise.of(noise, product.dtype)
    options = _Options(
        _AUTO if solver is None else solver, uncertainty, solver is None, bool(throw)
    )
    # JAX's wrappers take longer than a small problem does, so concrete arrays go round them.
    return (_solve if is_traced(product) else _solve_any_batch)(product, options)


def raise_on_failure(solution: Solution, P: Any, noise: Noise) -> Solution:
    """Pass a solution through, unless one of its problems has failed."""

    def inspect(solution: Any, P: np.ndarray) -> Solution:
        raise_first(
            find_failures(solution, P, noise),
            lambda at: describe_failure(P[at], solution.status[at], solution.error[at], noise),
        )
        return solution

    return on_host_if(lambda solution: ~solution.ok, inspect, solution, P)


def _solve(P: Array, options: _Options) -> Solution:
    return reshaped(_solve_differentiably(P.reshape(block_shape(P.shape, "P")), options), P.shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _solve_differentiably(P: Array, options: _Options) -> Solution:
    return batched_natively(lambda P: _solve_any_batch(P, options), P)


def _solve_any_batch(P: Array, options: _Options) -> Solution:
    solver, noise, resolves, throw = options
    if P.ndim > 1 and is_worth_threads(P):
        solve = functools.partial(solve_batch, solver=solver, noise=noise)
        solution = map_batch(lambda flat: on_all_cores(solve, flat), P)
    else:
        solution = solve_batch(P, solver, noise)
    if not is_traced(solution.status) and not np.asarray(solution.status).any():
        return solution
    blocks = P.reshape(block_shape(P.shape, "P"))
    if resolves:
        flat = flatten(blocks)
        solution = resolve_hard_problems(flat, reshaped(solution, flat.shape), noise)
    if throw:
        solution = raise_on_failure(reshaped(solution, blocks.shape), blocks, noise)
    return reshaped(solution, P.shape)


@_solve_differentiably.defjvp
def _solve_jvp(
    options: _Options, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Solution, Solution]:
    (P,), (dP,) = primals, tangents
    solution = _solve_differentiably(P, options)
    solver, flat, change = options.solver, flatten(P), flatten(dP)
    if isinstance(solver, Bauer):
        valid, dH = solution.error < jnp.inf, truncated_tangent(flat, change, solver)
    elif isinstance(solver, Structured):
        valid, dH = solution.ok, structured_tangent(flat, change, solver, options.noise)
    else:
        valid = solution.ok & (solution.zeros_on_circle == 0) & (solution.rank == P.shape[-1])
        if options.throw:
            valid = batched_natively(_require_smooth, valid)
        dH = factor_tangent(flatten(solution.factor), change)
    dH = nan_unless(valid, dH.reshape(P.shape))
    constant = jax.tree.map(zero_tangent, solution)
    return solution, eqx.tree_at(lambda s: s.factor, constant, dH)


def _require_smooth(smooth: Array) -> Array:
    def refuse(smooth: Any) -> Any:
        raise_first(
            ~smooth,
            lambda _: (
                "The factor has no derivative here, because P is degenerate: det P has "
                "zeros on the unit circle. If your changes of P keep them there, pass the solver "
                "jmsf.Structured(jmsf.circle_zeros(P)), which differentiates along such changes."
            ),
        )
        return smooth

    return on_host_if(lambda smooth: ~smooth, refuse, smooth)
