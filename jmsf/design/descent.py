"""Descend from many points, staying exactly on a set of constraints, and keep the best.

The loop runs in Python around one small compiled function, so it ends and can be interrupted.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jmsf.backends.blas import single_threaded_blas
from jmsf.backends.dispatch import matmul
from jmsf.banks.filter_bank import FilterBank
from jmsf.core.arguments import as_count
from jmsf.core.arrays import AnyArray
from jmsf.core.display import counted, described, numbers, values_of
from jmsf.core.limits import MAX_DESIGN_STEPS, check_size
from jmsf.core.progress import progress_bar
from jmsf.design.loss import one_number
from jmsf.design.methods import MOST_TRIALS, Bfgs, Descent, Optax, Point, method_for
from jmsf.runtime.closures import reusing_code

# A function of the parameters, and of the data that tells one start from another.
Function = Callable[[Array, Any], Array]

FEASIBLE = 2e-13  # the largest violation that counts as rounding
# Five steps are usual. Where the constraints have a double root, each only halves the gap.
_MOST_PROJECTION_STEPS = 100
_LEAST_GRIP = 1e-7  # a direction is free if the constraints change by less than this along it
_MOST_STARTS = 2**16
# Each round keeps a quarter of the starts and takes them four times as far, so all cost alike.
_THINNING = 4
_TIE = 1e-12  # of the loss; among starts this close, the one listed first wins


class Problem:
    """A loss and its constraints, which are zero where they hold, compiled once for all starts."""

    def __init__(
        self, loss: Function, constraints: Function | None = None, tolerance: float = FEASIBLE
    ):
        self.loss, self.constraints, self.tolerance = loss, constraints, tolerance
        self._project = reusing_code(self._projection)
        self._steppers: dict[Optax, Callable[..., Descent]] = {}
        self._evaluate = reusing_code(jax.value_and_grad(lambda *at: one_number(loss(*at))))

    def stepper(self, method: Bfgs | Optax) -> Callable[[Descent, Point, Any], Descent]:
        """BFGS runs in NumPy. Optax has to be compiled, which is done once for all starts."""

        def advance(descent: Descent, point: Point, data: Any) -> Descent:
            return method.advance(descent, point, lambda at: self.loss(at, data))

        if isinstance(method, Bfgs):
            return advance
        jitted = self._steppers.setdefault(method, jax.jit(advance))
        return lambda *arguments: jax.device_get(jitted(*arguments))

    @single_threaded_blas()
    def point_near(self, parameters: AnyArray, data: Any) -> Point:
        """The nearest point on the constraints. Its loss is inf if there is none, or no slope."""
        violation, tangent = 0.0, np.eye(len(parameters))
        if self.constraints is not None:
            found = self._project(parameters, data, np.ones_like(parameters))
            parameters, worst, tangent = map(np.asarray, found)
            violation = float(worst)
        if violation <= self.tolerance:
            loss, slope = map(np.asarray, self._evaluate(parameters, data))
            if np.isfinite(loss) and np.isfinite(slope).all():
                slope = tangent @ slope
                return Point._make((parameters, violation, np.float64(loss), slope, tangent))
        no_slope = np.zeros_like(parameters)
        return Point._make((parameters, violation, np.float64(np.inf), no_slope, tangent))

    @single_threaded_blas()
    def point_after_fitting(self, parameters: np.ndarray, data: Any, fixed: int) -> Point:
        """The constraints' own unknowns, past the `fixed` parameters, are fitted first. So a start
        that meets the constraints does not move."""
        if self.constraints is not None:
            movable = np.arange(len(parameters)) >= fixed
            parameters = np.asarray(self._project(parameters, data, movable.astype(float))[0])
        return self.point_near(parameters, data)

    def _projection(self, start: Array, data: Any, weights: Array) -> tuple[Array, Array, Array]:
        """The nearest point on the constraints, its violation, and the projector on its tangents.

        This is the Levenberg-Marquardt method, which does not mind that some constraints imply
        others.
        """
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
    """One start's descent, which can be taken further at any time."""

    def __init__(self, problem: Problem, point: Point, data: Any, method: Bfgs | Optax):
        self.problem, self.data, self.history = problem, data, list[float]()
        self._advance = problem.stepper(method)
        self.descent = self._advance(method.begin(point.parameters), point, data)

    @property
    def best(self) -> Point:
        return self.descent.best

    def advance(self, until: int) -> Iterator[None]:
        """Yields after each step."""
        while len(self.history) < until and not self.descent.finished:
            self.history.append(float(self.descent.point.loss))
            for _ in range(MOST_TRIALS):
                point = self.problem.point_near(self.descent.trial, self.data)
                self.descent = self._advance(self.descent, point, self.data)
                if self.descent.steps == len(self.history):
                    break
            yield


class BankDesign(eqx.Module):
    """The best start's `bank`, its `loss`, and the `history` of the loss at each step."""

    bank: FilterBank
    loss: Float[Array, ""]
    history: Float[Array, " steps"]

    def __repr__(self) -> str:
        return described(design_title(self), {"bank": self.bank})


def design_title(design: Any) -> str:
    title = f"{type(design).__name__}: loss {numbers(design.loss)}"
    if (history := values_of(design.history)) is None or history.ndim != 1 or not history.size:
        return title
    return f"{title}, from {numbers(history[0])} in {counted(len(history), 'step')}"


class Search(NamedTuple):
    """How many starts and steps a search gets, and with which optimizer."""

    starts: int
    steps: int
    optimizer: Any = None
    seed: int = 0
    progress: bool = False

    @classmethod
    def of(cls, starts: int, steps: int, optimizer: Any, seed: int, progress: bool) -> "Search":
        check_size("the number of starts", as_count(starts, "starts"), _MOST_STARTS)
        check_size("the number of steps", as_count(steps, "steps"), MAX_DESIGN_STEPS)
        return cls(starts, steps, optimizer, seed, progress)


@single_threaded_blas()
def best_run(
    problem: Problem,
    starts: Iterable[tuple[Point, Any]],
    finalists: int,
    search: Search,
) -> Run:
    """Of these points with their data, `finalists` get all the steps. The first is among them."""
    method = method_for(search.optimizer)
    runs = [Run(problem, point, data, method) for point, data in starts if np.isfinite(point.loss)]
    if not runs:
        raise ValueError("The loss or its gradient is NaN or infinite at every start.")
    rounds = int(np.ceil(np.log(max(len(runs) / finalists, 1)) / np.log(_THINNING)))
    with progress_bar(rounds + 1, shown=search.progress) as show:
        for done, left in enumerate(range(rounds, -1, -1)):
            kept = finalists * _THINNING**left
            worst = sorted(run.best.loss for run in runs)[:kept][-1]
            runs = [run for run in runs if run.best.loss <= worst or run is runs[0]]
            steps = search.steps // (2 * _THINNING**left) if left else search.steps
            for index, run in enumerate(runs):
                others = min(other.best.loss for other in runs)
                for _ in run.advance(steps):
                    share = (index + len(run.history) / steps) / len(runs)
                    show(done + share, f"loss {min(others, run.best.loss):.6g}")
    least = min(run.best.loss for run in runs)
    return next(run for run in runs if run.best.loss <= least + _TIE * abs(least))
