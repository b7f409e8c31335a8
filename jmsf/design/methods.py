"""Methods of descent, as the step from one evaluation of the loss to the next.

They know no loop. So Python can drive one start, and a compiled loop thousands side by side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jmsf.backends.dispatch import matmul, namespace
from jmsf.core.arrays import Values

MOST_TRIALS = 25  # of a line search, each of which halves or doubles the step
_LONGEST_STEP = 0.5  # in radians, about where a linear model of a rotation ends
_SHORTEST_STEP = 1e3  # units of rounding; a shorter step only follows the noise of the slope
# Wolfe's weak conditions, with which BFGS also works where the loss has kinks.
_DECREASE, _FLATTENING = 1e-4, 0.7

OfParameters = Callable[[Values], Values]


class Point(NamedTuple):
    parameters: Values
    violation: Values  # of the constraints
    loss: Values  # infinite where they cannot be met, or where there is no slope
    slope: Values  # along the constraints
    tangent: Values  # the projector onto the directions that keep them

    @classmethod
    def unevaluated(cls, parameters: Values) -> "Point":
        xp = namespace(parameters)
        zero = xp.zeros((), parameters.dtype)
        identity = xp.eye(len(parameters), dtype=parameters.dtype)
        return cls(parameters, zero, zero + np.inf, 0 * parameters, identity)


class Descent(NamedTuple):
    """One start. It begins at step -1, where its `trial` is the start itself."""

    point: Point
    best: Point
    trial: Values  # the parameters to evaluate next
    steps: Values
    finished: Values
    memory: Any  # the method's own

    @classmethod
    def at(cls, parameters: Values, memory: Any) -> "Descent":
        xp, point = namespace(parameters), Point.unevaluated(parameters)
        return cls(point, point, parameters, xp.int32(-1), xp.zeros((), bool), memory)


class _Line(NamedTuple):
    """A search along a direction, and the estimate of the inverse Hessian that gave it."""

    inverse: Values
    is_informed: Values  # false while `inverse` is still the identity
    direction: Values
    length: Values
    too_short: Values
    too_long: Values
    trials: Values


class Bfgs(NamedTuple):
    """BFGS with the bisecting line search of Lewis and Overton (2013), along the constraints."""

    steepest: Values | float = np.inf  # a point with a larger slope is too near a barrier

    def begin(self, parameters: Values) -> Descent:
        point = Point.unevaluated(parameters)
        return Descent.at(parameters, _line_from(point, point.tangent, False))

    @staticmethod
    def resume(point: Point, inverse: Values, is_informed: Values) -> Descent:
        """From a known point, with the `inverse` of the Hessian that a similar loss has shown."""
        xp, line = namespace(point.parameters), _line_from(point, inverse, is_informed)
        trial = point.parameters + line.length * line.direction
        return Descent(point, point, trial, xp.int32(0), xp.zeros((), bool), line)

    def advance(self, descent: Descent, new: Point, _: OfParameters) -> Descent:
        xp, old, line = namespace(new.parameters), descent.point, descent.memory
        eps, size = np.finfo(new.loss.dtype).eps, line.length * xp.linalg.norm(line.direction)
        rate = matmul(line.direction, old.slope)
        rounding = xp.where(descent.steps < 0, 0, 32 * eps * abs(old.loss))
        # Where the loss has become flat to rounding, the slope still shows the way.
        flatter = xp.linalg.norm(new.slope) < xp.linalg.norm(old.slope) / 2
        lower = new.loss < old.loss + _DECREASE * line.length * rate - rounding
        lower = lower | (flatter & (new.loss <= old.loss + rounding))
        lower = lower & ((xp.linalg.norm(new.slope) <= self.steepest) | (descent.steps < 0))
        enough = (matmul(line.direction, new.slope) >= _FLATTENING * rate) | (size >= _LONGEST_STEP)
        futile = (-line.length * rate <= rounding) | (size < eps)
        descent = descent._replace(best=xp.cond(lower, lambda: new, lambda: descent.best))

        def bisect() -> Descent:
            short = xp.where(lower, line.length, line.too_short)
            long = xp.where(lower, line.too_long, line.length)
            length = xp.where(long < np.inf, (short + long) / 2, 2 * line.length)
            memory = line._replace(
                length=length, too_short=short, too_long=long, trials=line.trials + 1
            )
            return descent._replace(trial=old.parameters + length * line.direction, memory=memory)

        over = xp.where(lower, enough, futile) | (line.trials + 1 >= MOST_TRIALS)
        return xp.cond(over, lambda: _turned(descent, lower | (line.too_short > 0)), bisect)


def _turned(descent: Descent, has_moved: Values) -> Descent:
    """The descent with its next direction, once a line search has ended.

    For the step `s` and the change `y` of the slope, the inverse Hessian `B` becomes

        (I - s y^T / s^T y) B (I - y s^T / s^T y) + s s^T / s^T y.

    A failed search is tried again with `B = I`, since a kink in the loss spoils that estimate.
    """
    old, new, line = descent.point, descent.best, descent.memory
    xp, eps = namespace(new.parameters), np.finfo(new.loss.dtype).eps
    identity = xp.eye(len(new.parameters), dtype=new.parameters.dtype)
    step, change = new.parameters - old.parameters, matmul(new.tangent, new.slope - old.slope)
    curvature = xp.where(descent.steps < 0, 0, matmul(step, change))

    def updated() -> Values:
        first = identity * curvature / matmul(change, change)
        shear = identity - xp.outer(step, change) / curvature
        kept = matmul(matmul(shear, xp.where(line.is_informed, line.inverse, first)), shear.T)
        return kept + xp.outer(step, step) / curvature

    inverse = xp.cond(curvature > 0, updated, lambda: xp.where(has_moved, line.inverse, identity))
    following = _line_from(new, inverse, has_moved & (line.is_informed | (curvature > 0)))
    arrived = (xp.linalg.norm(step) < _SHORTEST_STEP * eps) & (descent.steps >= 0)
    return descent._replace(
        point=new,
        trial=new.parameters + following.length * following.direction,
        steps=descent.steps + 1,
        finished=xp.where(has_moved, arrived, ~line.is_informed),
        memory=following,
    )


def _line_from(point: Point, inverse: Values, is_informed: Any) -> _Line:
    xp = namespace(point.parameters)
    direction = -matmul(point.tangent, matmul(inverse, point.slope))
    size = xp.linalg.norm(direction)
    # Without a curvature, the slope's size is in the loss's units and says nothing of the step's.
    blind = _LONGEST_STEP / 5 / xp.where(size > 0, size, 1)
    length = xp.where(is_informed, _LONGEST_STEP / xp.maximum(size, _LONGEST_STEP), blind)
    bounds = 0 * length, 0 * length + np.inf
    return _Line(inverse, xp.asarray(is_informed), direction, length, *bounds, xp.int32(0))


class Optax(NamedTuple):
    """One of Optax's optimizers, each of whose steps is projected onto the constraints."""

    optimizer: Any

    def begin(self, parameters: Values) -> Descent:
        return Descent.at(parameters, _fitting(self.optimizer.init, parameters))

    def advance(self, descent: Descent, new: Point, loss: OfParameters) -> Descent:
        import optax  # slow to import, and most uses of the package never need it

        def along_tangent(parameters: Values) -> Values:
            moved = new.parameters + matmul(new.tangent, parameters - new.parameters)
            return loss(moved).astype(parameters.dtype)

        xp, update = namespace(new.loss), optax.with_extra_args_support(self.optimizer).update
        extras = {"value": new.loss, "grad": new.slope, "value_fn": along_tangent}
        change, state = _fitting(update, new.slope, descent.memory, new.parameters, **extras)
        best = xp.cond(new.loss < descent.best.loss, lambda: new, lambda: descent.best)
        # A compiled loop needs the same types at each step.
        state = jax.tree.map(
            lambda x, old: xp.asarray(x, xp.result_type(old)), state, descent.memory
        )
        failed = ~xp.isfinite(new.loss)
        return Descent(new, best, new.parameters + change, descent.steps + 1, failed, state)


def method_for(optimizer: Any) -> Bfgs | Optax:
    if optimizer is None:
        return Bfgs()
    import optax

    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer must be one from Optax, such as optax.adam(0.01), not {optimizer!r}."
        )
    return Optax(optimizer)


def _fitting(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    try:
        return function(*arguments, **keywords)
    except (TypeError, AttributeError) as error:
        raise ValueError(
            "This optimizer does not fit. It must take a plain array of parameters, and need "
            "no more than the gradient and Optax's value, grad and value_fn. For others, train "
            f"a design.Lattice or design.Postfactor in a loop of your own. ({error})"
        ) from error
