"""Descend from one point, staying exactly on a set of constraints.

The loop runs in Python around one small compiled function, so it ends and can be interrupted.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jmsf.arrays import matmul

# Of the parameters, and of whatever else tells one start from another.
Function = Callable[[Array, Any], Array]

FEASIBLE = 2e-13  # the largest violation that counts as rounding
_MOST_PROJECTION_STEPS = 100  # a regular set takes five, and one that touches itself halves the gap
_LEAST_GRIP = 1e-7  # a direction is free if the constraints change by less than this along it
_LONGEST_STEP = 0.5  # in radians, about where a linear model of a rotation ends
_MOST_TRIALS = 25  # of a line search, each of which halves or doubles the step
# Wolfe's weak conditions, with which BFGS also works where the loss has kinks.
_DECREASE, _FLATTENING = 1e-4, 0.7


class Point(NamedTuple):
    parameters: np.ndarray
    violation: float
    loss: float
    slope: np.ndarray  # along the constraints
    tangent: np.ndarray  # the projector onto the directions that keep them


class Problem:
    """A loss and its constraints, which are zero where they hold, compiled once for all starts."""

    def __init__(
        self, loss: Function, constraints: Function | None = None, tolerance: float = FEASIBLE
    ):
        self.loss, self.constraints, self.tolerance = loss, constraints, tolerance
        self._project = jax.jit(self._projection)
        self._evaluate = jax.jit(jax.value_and_grad(self._one_number))

    def _one_number(self, parameters: Array, data: Any) -> Array:
        if (value := self.loss(parameters, data)).shape:
            raise ValueError(
                f"The loss must return one number, not an array of shape {value.shape}."
            )
        return value

    def point_near(self, parameters: np.ndarray, data: Any) -> Point:
        """The loss is infinite if the constraints cannot be met, or if it has no slope there."""
        violation, tangent = 0.0, np.eye(len(parameters))
        if self.constraints is not None:
            found = self._project(parameters, data, np.ones_like(parameters))
            parameters, worst, tangent = map(np.asarray, found)
            violation = float(worst)
        if violation <= self.tolerance:
            loss, slope = map(np.asarray, self._evaluate(parameters, data))
            if np.isfinite(loss) and np.isfinite(slope).all():
                return Point(parameters, violation, float(loss), tangent @ slope, tangent)
        return Point(parameters, violation, np.inf, np.zeros_like(parameters), tangent)

    def point_after_fitting(self, parameters: np.ndarray, data: Any, fixed: int) -> Point:
        """The constraints' own unknowns, past the `fixed` parameters, are fitted first. So a start
        that meets the constraints does not move."""
        if self.constraints is not None:
            movable = np.arange(len(parameters)) >= fixed
            parameters = np.asarray(self._project(parameters, data, movable.astype(float))[0])
        return self.point_near(parameters, data)

    def _projection(self, start: Array, data: Any, weights: Array) -> tuple[Array, Array, Array]:
        """Levenberg-Marquardt, which does not mind that some constraints imply others."""
        assert self.constraints is not None
        constraints, identity = self.constraints, jnp.eye(len(start), dtype=start.dtype)

        def misfit(parameters: Array) -> Array:
            return constraints(parameters, data)

        def triangle(system: Array, ridge: Array | float) -> Array:
            damped = jnp.concatenate([system, ridge * jnp.pad(identity, ((0, 0), (0, 1)))])
            return jnp.linalg.qr(damped, mode="r")[:-1]

        def improve(state: _Projection) -> _Projection:
            jacobian, values = jax.jacfwd(lambda x: (misfit(x),) * 2, has_aux=True)(state.trial)
            size = jnp.linalg.norm(values)
            better = size < state.size
            best = jnp.where(better, state.trial, state.best)
            system = jnp.where(better, jnp.c_[jacobian * weights[None], values], state.system)
            boldness = jnp.where(better, state.boldness * 3, state.boldness / 4)
            least = jnp.fmin(size, state.size)
            R = triangle(system, least / boldness + _LEAST_GRIP**2)
            trial = best - solve_triangular(R[:, :-1], R[:, -1])
            stuck = (size > 0.8 * state.size) & (least < FEASIBLE / 4) | (boldness < 1e-3)
            running = ~stuck & (least > 2 * jnp.finfo(start.dtype).eps)
            return _Projection(best, trial, system, least, boldness, state.steps + 1, running)

        system = jnp.zeros((jax.eval_shape(misfit, start).size, len(start) + 1), start.dtype)
        first = _Projection(start, start, system, jnp.inf, 1.0, 0, True)  # type: ignore[arg-type]
        end = lax.while_loop(
            lambda s: s.running & (s.steps < _MOST_PROJECTION_STEPS), improve, first
        )
        root = solve_triangular(triangle(end.system, _LEAST_GRIP)[:, :-1], _LEAST_GRIP * identity)
        return end.best, abs(end.system[:, -1]).max() + 0 * end.size, matmul(root, root.T)


class _Projection(NamedTuple):
    best: Array
    trial: Array
    system: Array  # the Jacobian at the best point, beside the violations
    size: Array
    boldness: Array
    steps: Array
    running: Array


class Run:
    """One start's descent by BFGS, which can be taken further at any time."""

    def __init__(self, problem: Problem, point: Point, data: Any):
        self.problem, self.data, self.point, self.best = problem, data, point, point
        self.history: list[float] = []
        self.finished = not np.isfinite(point.loss)
        self._inverse: np.ndarray | None = None  # of the Hessian

    def advance(self, until: int) -> Iterator[None]:
        """Yields after each step."""
        while len(self.history) < until and not self.finished:
            self.history.append(self.point.loss)
            self._step()
            yield

    def _step(self) -> None:
        old = self.point
        direction = -old.tangent @ (
            old.slope if self._inverse is None else self._inverse @ old.slope
        )
        new = self._search_along(direction)
        if new is None:
            # Try once more without the curvature learnt so far, which a kink can spoil.
            self.finished, self._inverse = self._inverse is None, None
            return
        step, change = new.parameters - old.parameters, new.tangent @ (new.slope - old.slope)
        if (curvature := step @ change) > 0:
            if self._inverse is None:
                self._inverse = np.eye(len(step)) * curvature / (change @ change)
            shear = np.eye(len(step)) - np.outer(step, change) / curvature
            self._inverse = shear @ self._inverse @ shear.T + np.outer(step, step) / curvature
        self.point = self.best = new
        self.finished = bool(np.linalg.norm(step) < 1e3 * np.finfo(float).eps)

    def _search_along(self, direction: np.ndarray) -> Point | None:
        old, size = self.point, float(np.linalg.norm(direction))
        if not (rate := direction @ old.slope) < 0:
            return None
        rounding = 32 * np.finfo(float).eps * abs(old.loss)
        low, high, found = 0.0, np.inf, None
        length = min(1, _LONGEST_STEP / size / (5 if self._inverse is None else 1))
        for _ in range(_MOST_TRIALS):
            new = self.problem.point_near(old.parameters + length * direction, self.data)
            # Where the loss has become flat to rounding, the slope still shows the way.
            flatter = np.linalg.norm(new.slope) < np.linalg.norm(old.slope) / 2
            if new.loss < old.loss + _DECREASE * length * rate - rounding or (
                flatter and new.loss <= old.loss + rounding
            ):
                low, found = length, new
                if direction @ new.slope >= _FLATTENING * rate or length * size >= _LONGEST_STEP:
                    break
            elif -length * rate < rounding:
                break
            else:
                high = length
            length = (low + high) / 2 if high < np.inf else 2 * length
        return found


class OptaxRun(Run):
    """The same with an Optax optimizer, each of whose steps is projected onto the constraints."""

    def __init__(self, problem: Problem, point: Point, data: Any, optimizer: "CompiledOptax"):
        super().__init__(problem, point, data)
        self._update, self._state = optimizer.update, optimizer.init(point.parameters)

    def _step(self) -> None:
        change, self._state = self._update(self.point, self._state, self.data)
        new = self.problem.point_near(self.point.parameters + np.asarray(change), self.data)
        self.point, self.finished = new, not np.isfinite(new.loss)
        self.best = new if new.loss < self.best.loss else self.best


class CompiledOptax:
    def __init__(self, optimizer: Any, problem: Problem):
        import optax  # slow to import, and most uses of the package never need it

        if not isinstance(optimizer, optax.GradientTransformation):
            raise ValueError(
                f"optimizer must be one from Optax, such as optax.adam(0.01), not {optimizer!r}."
            )
        self._optimizer, self._problem = optax.with_extra_args_support(optimizer), problem
        self._compiled = jax.jit(self._traced_update)

    def init(self, parameters: np.ndarray) -> Any:
        return self._fitting(self._optimizer.init, jnp.asarray(parameters))

    def update(self, point: Point, state: Any, data: Any) -> tuple[Array, Any]:
        return self._fitting(self._compiled, point, state, data)

    def _traced_update(self, point: Point, state: Any, data: Any) -> tuple[Array, Any]:
        def along_tangent(parameters: Array) -> Array:
            moved = point.parameters + matmul(point.tangent, parameters - point.parameters)
            return self._problem.loss(moved, data).astype(parameters.dtype)

        extras = {"value": point.loss, "grad": point.slope, "value_fn": along_tangent}
        return self._optimizer.update(point.slope, state, point.parameters, **extras)

    def _fitting(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except (TypeError, AttributeError) as error:
            raise ValueError(
                "This optimizer does not fit. It must take a plain array of parameters, and need "
                "no more than the gradient and Optax's value, grad and value_fn. For others, train "
                f"a design.Lattice or design.Postfactor in a loop of your own. ({error})"
            ) from error
