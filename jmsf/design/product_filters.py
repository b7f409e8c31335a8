"""Design a product filter by descent, without ever leaving the semidefinite ones.

This is an interior point method (Fiacco and McCormick, 1968) whose barrier comes for nothing. By
Kolmogorov's formula, the mean of `log det P` on the circle is `2 log |det C_0|`. It stays finite at
the boundary of the semidefinite set, but its slope there grows without bound.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact, PyTree

from jmsf.backends.blas import single_threaded_blas
from jmsf.backends.dispatch import matmul
from jmsf.core.arguments import as_array, as_count, as_numpy, check_finite
from jmsf.core.display import described, polynomial
from jmsf.core.limits import MAX_DESIGN_STEPS
from jmsf.core.progress import progress_bar
from jmsf.design import search
from jmsf.design.descent import Problem, Run
from jmsf.design.judged import as_if_completed
from jmsf.design.loss import one_number
from jmsf.design.methods import Bfgs
from jmsf.factorization.factorize import factorize
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers.auto import AUTO
from jmsf.factorization.solvers.interface import Router
from jmsf.polynomial.shapes import as_polynomial

_FIRST_WEIGHT = 0.1  # of the barrier, beside a loss whose slope is one
_RATIO, _MOST_ROUNDS = 10, 18  # each round divides the weight, and the last takes it to rounding
_STEEPEST = 3  # times the slope with which a round begins
_SETTLED = 1e-7  # a round that gains less, relative to the loss, is the last


class ProductFilterDesign(eqx.Module):
    """The best product filter that was found.

    Attributes:
        parameters: Its parameters, in the form of the start.
        product_filter: `family(parameters)`.
        factor: Its minimum-phase factor.
        loss: The loss of `factor`, without the barrier.
        history: The same at each step. It rises where the barrier pushes `P` inward.
    """

    parameters: Any
    product_filter: Inexact[Array, "..."]
    factor: Inexact[Array, "..."]
    loss: Float[Array, ""]
    history: Float[Array, " steps"]

    def __repr__(self) -> str:
        return described(search.design_title(self), {"factor": polynomial(self.factor)})


def optimize_product_filter(
    family: Callable[[Any], Array],
    start: ArrayLike | PyTree,
    loss: Callable[[Array], Array | float],
    solver: Router | None = None,
    *,
    steps: int = 200,
    progress: bool = False,
) -> ProductFilterDesign:
    """The semidefinite member of a family of product filters whose factor has the least `loss`.

    It finds a local minimum, and is never worse than the start. The work is in double precision.

    Args:
        family: A differentiable function from parameters to one `P`, of shape (n + 1, r, r), or
            (n + 1,) if scalar.
        start: Real parameters, as an array or a pytree. Their `P` must be definite on the unit
            circle, apart from zeros that `solver` imposes.
        loss: A differentiable function of the minimum-phase factor, such as those in `losses`.
        solver: As in `factorize`. If every member has certain zeros on the circle, such as those
            that give vanishing moments, it must be `Structured`.
        steps: The most steps to take for each weight of the barrier.
        progress: Whether to show a progress bar.

    Returns:
        A `ProductFilterDesign`.

    Example:
        >>> family = lambda odd: np.eye(4)[0] + odd @ np.eye(4)[1::2]
        >>> loss = jmsf.design.losses.coding_gain(1)
        >>> found = jmsf.design.optimize_product_filter(family, np.array([0.4, 0]), loss)
        >>> round(float(found.loss), 2)
        -5.63
    """
    steps = as_count(steps, "steps", most=MAX_DESIGN_STEPS)
    start = _as_parameters(start)
    with jax.enable_x64(True), as_if_completed():
        first, unflatten = ravel_pytree(jax.tree.map(lambda x: x.astype(float), start))
        if (P := as_polynomial(family(unflatten(first)), "The family's P")[0]).ndim != 3:
            raise ValueError(f"The family must give one P, not a batch of shape {P.shape}.")
        axes = _natural_axes(lambda x: family(unflatten(x)), first)
        tolerance = _tolerated_residual(family(unflatten(first)), solver)

        def member(at: Array) -> tuple[Any, Array, Array]:
            P = jnp.asarray(family(parameters := unflatten(first + matmul(axes, at))))
            # The default's search for zeros on the circle would find factors with no derivative.
            solution = factorize(P, solver or AUTO, throw=False)
            fits = (solution.zeros_on_circle == 0) | (solution.residual <= tolerance)
            return parameters, P, solution.factor * jnp.where(solution.ok & fits, 1, np.nan)

        def objective(at: Array, weights: Array) -> Array:
            _, P, H = member(at)
            return weights[0] * one_number(loss(H)) + weights[1] * _barrier(P, H)

        best, history = _follow_path(Problem(objective), axes.shape[1], steps, progress)
        parameters, P, H = jax.device_get(jax.jit(member)(best.parameters))
    dtype = np.result_type(*jax.tree.leaves(start))
    P, H = (x.astype(np.result_type(dtype, x.dtype.type(0).item())) for x in (P, H))
    parameters = jax.tree.map(lambda new, old: new.astype(old.dtype), parameters, start)
    least, history = (as_array(np.array(x, dtype), "The loss") for x in (best.loss, history))
    return ProductFilterDesign(parameters, P, H, least, history)


def _as_parameters(start: Any) -> Any:
    is_list = isinstance(start, list | tuple) and all(map(np.isscalar, start))

    def checked(leaf: Any) -> np.ndarray:
        is_plain = isinstance(leaf, list | tuple | float)
        array = as_numpy(as_array(jnp.asarray(leaf) if is_plain else leaf, "start"), "start")
        if np.iscomplexobj(array):
            raise ValueError("start must be real. Give real and imaginary parts separately.")
        check_finite(array, "start")
        return array

    return checked(start) if is_list else jax.tree.map(checked, start)


def _natural_axes(family: Callable[[Array], Array], start: Array) -> np.ndarray:
    """Columns along which `P` changes by its own size, so that no unit of a parameter matters."""

    def coefficients(x: Array) -> Array:
        P = as_polynomial(family(x), "P")[0] / sizes[:, None] / sizes
        return jnp.append(P.real, P.imag)

    variances = abs(np.diagonal(as_polynomial(family(start), "P")[0][0]))
    sizes = np.sqrt(np.where(variances > 0, variances, 1))
    slopes = np.asarray(jax.jacrev(coefficients)(start)) if len(start) else np.zeros((1, 0))
    check_finite(slopes, "The derivative of the family at the start")
    if not (lengths := np.linalg.norm(slopes, axis=0)).any():
        raise ValueError("The family's P does not change with its parameters at the start.")
    units = np.where(lengths > 0, lengths, 1)
    _, gains, directions = np.linalg.svd(slopes / units, full_matrices=len(start) > len(slopes))
    # A parameter that does nothing yet may still matter later, so it keeps its own scale.
    gains = np.pad(gains, (0, len(start) - len(gains)))
    return directions.T / np.where(gains > 1e-8, gains, 1) / units[:, None]


def _tolerated_residual(start: Array, solver: Router | None) -> float:
    """Rounding, or as many digits as the family has shown at its start.

    `Structured` allows any P twelve digits, and a descent would use that room to turn P negative.
    """
    try:
        solution = factorize(start, solver)
    except ValueError as error:
        raise ValueError(f"The start has no factor. {error}") from error
    return max(Noise.of(None, solution.factor.dtype).fitting, 10 * float(solution.residual))


def _barrier(P: Array, H: Array) -> Array:
    """Relative to the variances, or it would reward a family that can grow."""
    P_0, C_0 = (jnp.diagonal(jnp.atleast_2d(x[0])) for x in (P, H))
    return (jnp.log(P_0.real) - 2 * jnp.log(C_0.real)).sum()


@single_threaded_blas()
def _follow_path(problem: Problem, size: int, steps: int, progress: bool) -> tuple[Any, list]:
    """The best point, and the history. The problem's data weigh the loss and the barrier."""
    loss_alone = np.array([1.0, 0])
    best = point = problem.point_near(np.zeros(size), loss_alone)
    if not np.isfinite(best.loss):
        raise ValueError(
            "At the start, the loss or its gradient is NaN or infinite. If P has zeros on the unit "
            "circle there, its factor has no derivative: start further inside, or if the whole "
            "family has those zeros, pass solver=jmsf.Structured(jmsf.circle_zeros(P))."
        )
    # In these units the loss starts with a slope of one.
    unit = 1 / (np.linalg.norm(point.slope) or abs(point.loss) or 1)
    history, inverse = [point.loss], None
    with progress_bar(_MOST_ROUNDS, shown=progress) as show:
        for done in range(_MOST_ROUNDS):
            weights, before = np.array([unit, _FIRST_WEIGHT / _RATIO**done]), point
            begin = problem.point_near(point.parameters, weights)
            # On the path the two slopes cancel. Much nearer the boundary, a descent gets stuck.
            scale = max(np.linalg.norm(begin.slope), unit * np.linalg.norm(point.slope))
            run = Run(problem, begin, weights, Bfgs(_STEEPEST * scale, inverse))
            for _ in run.advance(steps):
                point = problem.point_near(run.best.parameters, loss_alone)
                best = min(best, point, key=lambda point: point.loss)
                history.append(point.loss)
                inverse = run.descent.memory.inverse if run.descent.memory.is_informed else inverse
                show(done, f"loss {best.loss:.6g}")
            if done and abs(point.loss - before.loss) <= _SETTLED * abs(point.loss):
                break
    return best, history
