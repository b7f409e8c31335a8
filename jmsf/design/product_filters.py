"""Design a product filter by descent, without ever leaving the semidefinite ones.

This is an interior point method (Fiacco and McCormick, 1968) whose barrier comes for nothing. By
Kolmogorov's formula, the mean of `log det P` on the circle is `2 log |det C_0|`. It stays finite at
the boundary of the semidefinite set, but its slope there grows without bound.
"""

import functools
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

from jmsf.backends import loops
from jmsf.backends.blas import single_threaded_blas
from jmsf.backends.dispatch import matmul, namespace
from jmsf.core.arguments import as_array, as_count, check_finite
from jmsf.core.arrays import (
    AnyArray,
    Values,
    as_values,
    from_cpu,
    is_traced,
    x64_enabled,
)
from jmsf.core.display import described, polynomial
from jmsf.core.jax_details import is_outermost
from jmsf.core.limits import MAX_DESIGN_STEPS
from jmsf.core.progress import progress_bar
from jmsf.design.barrier_path import MOST_ROUNDS, Path, Sample
from jmsf.design.descent import design_title
from jmsf.design.judged import as_if_completed
from jmsf.design.loss import one_number
from jmsf.factorization.factorize import factorize
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers.auto import AUTO
from jmsf.factorization.solvers.interface import Router
from jmsf.polynomial.shapes import as_polynomial
from jmsf.runtime.autodiff import nan_unless, refusing_derivatives
from jmsf.runtime.closures import Closure, reusing_code
from jmsf.runtime.executors import executor

_NO_DERIVATIVE = (
    "optimize_product_filter has no derivative. Use jax.lax.stop_gradient on what its family and "
    "its loss depend on."
)

Measures = Callable[[Array], list[Array]]  # the loss beside the barrier, the parameters, P and H


class ProductFilterDesign(eqx.Module):
    """The best product filter that was found.

    Attributes:
        parameters: Its parameters, in the form of the start.
        product_filter: `family(parameters)`.
        factor: Its minimum-phase factor.
        loss: The loss of `factor`, without the barrier.
        history: The same at each step. It rises where the barrier pushes `P` inward. Under `jit`
            and `vmap` it has `steps` entries: the last repeats, or stands for all the later steps.
    """

    parameters: Any
    product_filter: Inexact[Array, "..."]
    factor: Inexact[Array, "..."]
    loss: Float[Array, ""]
    history: Float[Array, " steps"]

    def __repr__(self) -> str:
        return described(design_title(self), {"factor": polynomial(self.factor)})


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

    It finds a local minimum, and is never worse than the start. The work is in double precision,
    except under a `jit` without x64 mode. Under `jit` and `vmap` the family and the loss may depend
    on traced values, so each member of a batch can have its own. One that fails gets NaN.

    Args:
        family: A differentiable function from parameters to one `P`, of shape (n + 1, r, r), or
            (n + 1,) if scalar, such as a `HalfBand`.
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
    dtype = np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(start)))
    with jax.enable_x64(x64_enabled() or is_outermost()), as_if_completed(), executor("xla"):
        first, unflatten = ravel_pytree(jax.tree.map(lambda x: x.astype(float), start))
        if (P := as_polynomial(given := family(unflatten(first)), "The family's P")[0]).ndim != 3:
            raise ValueError(f"The family must give one P, not a batch of shape {P.shape}.")
        if not first.size:
            raise ValueError("The family has no parameters. Allow it more taps.")
        axes = _natural_axes(lambda x: family(unflatten(x)), first, P)
        tolerance = _tolerated_residual(given, solver)

        def measures(at: Array) -> list[Array]:
            P = jnp.asarray(family(unflatten(x := first + matmul(axes, at))))
            # The default's search for zeros on the circle would find factors with no derivative.
            solution = factorize(P, solver or AUTO, throw=False)
            fits = (solution.zeros_on_circle == 0) | (solution.residual <= tolerance)
            H = solution.factor * jnp.where(solution.ok & fits, 1, np.nan)
            return [jnp.stack([one_number(loss(H)), _barrier(P, H)]).astype(at.dtype), x, P, H]

        if is_outermost():
            best, history = _follow_on_host(measures, np.zeros_like(first), steps, progress)
        else:
            like = jax.ShapeDtypeStruct(first.shape, first.dtype)
            closure, captured = Closure.of(measures, like, loss, frees=False)
            captured = refusing_derivatives(captured, _NO_DERIVATIVE)
            best, history = _follow_traced(closure, captured, jnp.zeros_like(first), steps)
        x, P, H = best.details
        parameters = jax.tree.map(lambda new, old: new.astype(old.dtype), unflatten(x), start)
    P, H = (x.astype(np.result_type(dtype, x.dtype.type(0).item())) for x in (P, H))
    least, history = (as_array(x.astype(dtype), "The loss") for x in (best.values[0], history))
    return ProductFilterDesign(parameters, P, H, least, history)


def _as_parameters(start: Any) -> Any:
    is_list = isinstance(start, list | tuple) and all(map(np.isscalar, start))

    def checked(leaf: Any) -> Array:
        is_plain = isinstance(leaf, list | tuple | float)
        array = as_array(jnp.asarray(leaf) if is_plain else leaf, "start")
        if np.iscomplexobj(array):
            raise ValueError("start must be real. Give real and imaginary parts separately.")
        check_finite(array, "start")
        return array

    return checked(start) if is_list else jax.tree.map(checked, start)


def _natural_axes(family: Callable[[Array], Array], start: Array, P: Array) -> Array:
    """Columns along which `P` changes by its own size, so that no unit of a parameter matters."""

    def coefficients(x: Array) -> Array:
        scaled = as_polynomial(family(x), "P")[0] / sizes[:, None] / sizes
        return jnp.append(scaled.real, scaled.imag)

    variances = abs(P[0].diagonal())
    sizes = namespace(P).sqrt(namespace(P).where(variances > 0, variances, 1))
    slopes = from_cpu(jax.lax.stop_gradient(jax.jacrev(coefficients)(start)))
    check_finite(slopes, "The derivative of the family at the start")
    xp, lengths = namespace(slopes), (slopes**2).sum(axis=0) ** 0.5
    if not is_traced(lengths) and not lengths.any():
        raise ValueError("The family's P does not change with its parameters at the start.")
    units = xp.where(lengths > 0, lengths, 1)
    tall = xp.pad(slopes / units, ((0, max(len(start) - len(slopes), 0)), (0, 0)))
    _, gains, directions = xp.linalg.svd(tall, full_matrices=False)
    # A parameter that does nothing yet may still matter later, so it keeps its own scale.
    gains = xp.where(gains > np.finfo(gains.dtype).eps ** 0.5, gains, 1)
    return directions.T / gains / units[:, None]


def _tolerated_residual(start: Array, solver: Router | None) -> Array | float:
    """Rounding, or as many digits as the family has shown at its start.

    `Structured` allows any P twelve digits, and a descent would use that room to turn P negative.
    """
    rounding = Noise.of(None, jnp.asarray(start).dtype).fitting
    if is_traced(start):  # where a second copy of the solver would double the time to compile
        return rounding
    try:
        with executor("numpy"):
            return max(rounding, 10 * float(factorize(start, solver).residual))
    except ValueError as error:
        raise ValueError(f"The start has no factor. {error}") from error


def _barrier(P: Array, H: Array) -> Array:
    """`sum_i log(P_0[i, i] / C_0[i, i]^2)`. Without the variances it would reward a growing P."""
    P_0, C_0 = (jnp.diagonal(jnp.atleast_2d(x[0])) for x in (P, H))
    return (jnp.log(P_0.real) - 2 * jnp.log(C_0.real)).sum()


def _sample(measures: Measures, at: Array) -> Sample:
    def values(at: Array) -> tuple[Array, list[Array]]:
        found = measures(at)
        return found[0], found

    slopes, (both, *details) = jax.jacrev(values, has_aux=True)(at)
    return Sample(at, both, slopes, details)


@single_threaded_blas()
def _follow_on_host(
    measures: Measures, start: np.ndarray, steps: int, progress: bool
) -> tuple[Sample, Values]:
    """The best sample and the history, in Python's loop, which can be interrupted."""
    evaluate = reusing_code(functools.partial(_sample, measures))

    def sample(at: AnyArray) -> Sample:
        return jax.device_get(evaluate(at))

    path = Path.before(first := sample(start)).advance(first, steps)
    if path.finished:
        raise ValueError(
            "At the start, the loss or its gradient is NaN or infinite. If P has zeros on the unit "
            "circle there, its factor has no derivative: start further inside, or if the whole "
            "family has those zeros, pass solver=jmsf.Structured(jmsf.circle_zeros(P))."
        )
    history = [path.first_loss]
    with progress_bar(MOST_ROUNDS, shown=progress) as show:
        while not path.finished:
            path = path.advance(sample(path.descent.trial), steps)
            history += [path.lowest.values[0]] * (path.steps + 1 - len(history))
            show(int(path.rounds), f"loss {path.best.values[0]:.6g}")
    return path.best, as_values(np.array(history))


def _follow_traced(
    measures: Closure, captured: list[Array], start: Array, steps: int
) -> tuple[Sample, Array]:
    sample = jax.jit(functools.partial(_sample, functools.partial(measures, captured)))

    def advance(state: tuple[Path, Array]) -> tuple[Path, Array]:
        path, history = state
        # Under vmap a path that has ended is still evaluated, so it waits where that is quick.
        at = jnp.where(path.finished, start, path.descent.trial)
        path = path.advance(sample(at), steps)
        is_later = np.arange(steps) >= jnp.minimum(path.steps, steps - 1)
        return path, jnp.where(is_later, path.lowest.values[0], history)

    shapes = jax.eval_shape(sample, start)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    untried = Path.before(blank), jnp.zeros(steps, start.dtype)
    path, history = loops.while_loop(lambda state: ~state[0].finished, advance, untried)
    return jax.tree.map(functools.partial(nan_unless, path.rounds > 0), (path.best, history))
