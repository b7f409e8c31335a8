"""The entry points, and the path of a batch through the devices, the host and the checks."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jmsf.core.arguments import as_numpy, as_operand, precision_of
from jmsf.core.arrays import from_cpu, is_traced
from jmsf.core.overflow import check_variances
from jmsf.factorization.attempt import LocatedSolution
from jmsf.factorization.bauer.solver import Bauer
from jmsf.factorization.derivative import factor_tangent, structured_tangent, truncated_tangent
from jmsf.factorization.failures import describe_failure, refusal
from jmsf.factorization.host import flag_indefinite, resolve_hard_problems
from jmsf.factorization.noise import Noise
from jmsf.factorization.resolve import resolve
from jmsf.factorization.routes import solve_batch
from jmsf.factorization.solution import (
    CircleZero,
    FactorizationError,
    Solution,
    Status,
    is_known_to_succeed,
)
from jmsf.factorization.solvers.auto import AUTO
from jmsf.factorization.solvers.interface import Router
from jmsf.factorization.solvers.structured.solver import Structured
from jmsf.polynomial import circle
from jmsf.polynomial.shapes import as_host_polynomial, block_shape, check_degree
from jmsf.runtime.autodiff import nan_unless, with_rules, zero_tangent
from jmsf.runtime.chunks import as_flat, from_flat, map_batch
from jmsf.runtime.devices import mesh_of, on_shards, spread_over
from jmsf.runtime.raising import checked, unless_any

Result = TypeVar("Result")

_NO_DERIVATIVE = (
    "The factor has no derivative here, because P is degenerate: det P has zeros on the unit "
    "circle. If your changes of P keep them there, pass the solver "
    "jmsf.Structured(jmsf.circle_zeros(P)), which differentiates along such changes."
)
_WIDEST_SLACK = 1e-2  # far less than the spacing of any zeros that the search tells apart


class _Options(NamedTuple):
    solver: Router | None
    noise: Noise
    throw: bool
    mesh: Mesh | None  # to spread the batch over, in place of the one that it is on


def factorize(
    P: ArrayLike, solver: Router | None = None, noise: float | None = None, throw: bool = True
) -> Solution:
    """The minimum-phase spectral factor `H` of `P = H H*`.

    Works under `jit`, `vmap` and `grad`, and on sharded arrays. Where `det P` has zeros on the unit
    circle, `Structured` gives a derivative, and `Bauer` that of its truncated result. The others
    raise, or give NaN.

    Args:
        P: `P_0 ... P_n`, of shape (..., n + 1, r, r), or (n + 1,) if scalar.
        solver: `Auto`, `Structured`, `Bauer`, `Doubling`, `Schur` or `Wilson`. The
            default runs `Auto`, and then finds the structure of what is singular on the circle.
        noise: The error in the entries of `P`, relative to the diagonal of `P_0`. The default
            suits values rounded to the dtype or typed to 15 decimals.
        throw: Whether a failed problem raises. Otherwise it is flagged in the solution.

    Returns:
        A `Solution`, whose `factor` has the shape of `P`. Its other fields have shape (...).

    Raises:
        FactorizationError: For the first failed problem. Under `jit`, JAX wraps it in its own
            runtime error.

    Example:
        >>> print(jmsf.factorize([5, 2]).factor.round(12))
        [2. 1.]
    """
    product = as_operand(P, "P")
    return _factorize(product, solver, Noise.of(noise, precision_of(P, product)), throw, None)


def factorize_sharded(
    P: ArrayLike,
    solver: Router | None = None,
    noise: float | None = None,
    throw: bool = True,
    *,
    devices: Sequence[jax.Device] | None = None,
) -> Solution:
    """`factorize`, with a batch of any length split evenly over several devices.

    Under `jax.distributed`, every process passes the same batch and gets the whole solution.

    Args:
        P: As in `factorize`, and so are `solver`, `noise` and `throw`.
        devices: By default all, unless `P` is on a mesh already and stays as it is.

    Returns:
        A `Solution` on those devices.

    Example:
        >>> P = np.array([[5, 2], [10, 3]])[..., None, None]
        >>> jmsf.factorize_sharded(P).ok.tolist()
        [True, True]
    """
    product = as_operand(P, "P")
    uncertainty = Noise.of(noise, precision_of(P, product))
    if devices is not None and not len(devices):
        raise ValueError("devices is empty.")
    has_mesh = not jax.sharding.get_abstract_mesh().empty or (devices is None and mesh_of(product))
    if product.ndim <= 3 or has_mesh:
        return _factorize(product, solver, uncertainty, throw, None)
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("problems",))
    return _factorize(product, solver, uncertainty, throw, mesh)


def _factorize(
    P: Array, solver: Router | None, noise: Noise, throw: bool, mesh: Mesh | None
) -> Solution:
    shape = block_shape(P.shape, "P")
    check_degree(shape)
    if not (solver is None or isinstance(solver, Router)):
        raise ValueError(f"solver must be a solver such as jmsf.Doubling(), not {solver!r}.")
    options = _Options(solver, noise, bool(throw), mesh)
    # Without a batch axis, vmap could not tell its own from the lags, nor could the zeros have one.
    if P.ndim == 1 and (is_traced(P) or isinstance(solver, Structured)):
        found = _factorize(as_flat(from_cpu(P), P.shape), solver, noise, throw, mesh)
        return from_flat(from_cpu(found), P.shape)
    solution = _transformable(P, options)
    return solution.plain() if isinstance(solution, LocatedSolution) else solution


def _solve(P: Array, options: _Options) -> Solution:
    solution = _where_it_lives(_solve_share, (P,), options, options.noise)
    if not options.throw or is_known_to_succeed(solution):
        return solution
    status = solution.status

    def describe(P: np.ndarray, status: int, error: float) -> str:
        return describe_failure(P.reshape(block_shape(P.shape, "P")), status, error, options.noise)

    failed = from_cpu(status) > Status.TRUNCATED.value
    return unless_any(failed, solution, refusal(describe), P, status, solution.error)


def _where_it_lives(
    function: Callable[..., Result], batches: tuple[Array, ...], options: _Options, *shared: Any
) -> Result:
    """Run `function(*batches, *shared, solver, throw)` on the devices that have the batch."""
    static = options.solver, options.throw
    if (mesh := options.mesh) is None:
        return on_shards(function, batches, range(batches[0].ndim - 3), static, shared)
    return map_batch(lambda *flat: spread_over(mesh, function, flat, static, shared), *batches)


def _solve_share(P: Array, noise: Noise, solver: Router | None, throw: bool) -> Solution:
    screens = throw and isinstance(solver, Bauer)
    skips_rare = solver is None and is_traced(P)
    solution = solve_batch(P, solver or AUTO, noise, skips_rare, screens)
    if is_known_to_succeed(solution) or not (solver is None or screens):
        return solution
    flat, solution = as_flat(from_cpu((P, solution)), P.shape)
    on_host = resolve_hard_problems if solver is None else flag_indefinite
    return from_flat(on_host(flat, solution, noise), P.shape)


def _tangent(solution: Solution, P: Array, dP: Array, options: _Options) -> Solution:
    if isinstance(options.solver, Bauer):
        valid = solution.error < jnp.inf
    elif isinstance(options.solver, Structured):
        valid = solution.ok
    else:
        valid = solution.ok & (solution.zeros_on_circle == 0) & (solution.rank == P.shape[-1])
        if options.throw:
            valid = ~checked(~valid, refusal(lambda: _NO_DERIVATIVE))
    zeros = solution.zeros if isinstance(solution, LocatedSolution) else ()
    dH = _where_it_lives(_tangent_of_share, (P, solution.factor, dP, *zeros), options)
    # XLA would drop the checks from a program that returns only the tangent. Multiplying by
    # `valid` makes the tangent depend on them.
    return dataclasses.replace(jax.tree.map(zero_tangent, solution), factor=nan_unless(valid, dH))


def _tangent_of_share(*given: Any) -> Array:
    P, H, dP, *zeros, solver, _ = given
    if isinstance(solver, Bauer):
        return map_batch(lambda P, dP: truncated_tangent(P, dP, solver), P, dP)
    if isinstance(solver, Structured):
        return map_batch(lambda *flat: structured_tangent(flat, solver), P, dP, H, *zeros)
    return map_batch(factor_tangent, H, dP)


_transformable = with_rules(_solve, _tangent)


def circle_zeros(P: ArrayLike, *, noise: float | None = None) -> list[CircleZero]:
    """The zeros on the unit circle of the factor of one product filter, by rising angle.

    If `P` is rank deficient, these are the points where its rank drops further. `noise` is as in
    `factorize`. Runs on the host.

    Args:
        P: One product filter, of shape (n + 1, r, r), or (n + 1,) if scalar.
        noise: As in `factorize`.

    Returns:
        For each zero its `angle`, its `multiplicity` and the lengths of its `chains`.

    Example:
        >>> [(round(zero.angle, 4), zero.multiplicity) for zero in jmsf.circle_zeros([6, 4, 1])]
        [(3.1416, 2)]
    """
    given = as_numpy(P, "P")
    product = as_host_polynomial(given, "P")
    if given.dtype in (np.float32, np.complex64, np.float64, np.complex128):
        check_variances(given, "P")
    uncertainty = Noise.of(noise, given.dtype)
    outcome = resolve(product, uncertainty)
    status = outcome.status if outcome.zeros or not outcome.zeros_on_circle else Status.UNRESOLVED
    if status != Status.SUCCESS:
        raise FactorizationError(describe_failure(product, status, outcome.error, uncertainty))
    # Within the factor's error of -pi, an angle is reported as pi.
    slack = min(100 * outcome.error, _WIDEST_SLACK)
    return sorted(
        zero._replace(angle=min(float(circle.wrap(zero.angle - slack)) + slack, np.pi))
        for zero in outcome.zeros
    )
