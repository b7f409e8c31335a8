"""Follow the minima of `loss + weight * barrier` while the weight falls, round by round.

Like `methods`, this is only the step from one evaluation to the next. So Python can drive one
path, and a compiled loop a batch of them, each at its own weight.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmsf.backends.dispatch import matmul, namespace
from jmsf.core.arrays import Values
from jmsf.design.methods import Bfgs, Descent, Point

MOST_ROUNDS = 56  # the last takes the weight to rounding

_FIRST_WEIGHT = 0.3  # of the barrier, beside a loss whose slope is one
_RATIO = 2  # with a larger one, the first step of each round overshoots the boundary
_STEEPEST = 2  # times the slope with which a round begins
_SETTLED = 3e-7  # a round that gains less, relative to the loss or to its whole fall, is the last
_CENTRED = 1e-6  # of the weight; a round ends once its next step promises less


class Sample(NamedTuple):
    """The loss and the barrier at one point. They are NaN where there is no factor."""

    parameters: Float[Values, " size"]
    values: Float[Values, " 2"]
    slopes: Float[Values, "2 size"]
    details: list[Values]  # the caller's own


class Path(NamedTuple):
    descent: Descent
    lowest: Sample  # of this round
    best: Sample  # of all, by the loss alone
    weights: Float[Values, " 2"]
    steepest: Values
    first_loss: Values
    earlier_loss: Values  # at which the round before this one ended
    rounds: Values
    steps: Values  # in all rounds
    finished: Values

    @classmethod
    def before(cls, blank: Sample) -> "Path":
        """The path before any evaluation. `blank` gives the start, and the shapes of a sample."""
        xp = namespace(start := blank.parameters)
        pair, none = xp.full(2, np.nan, start.dtype), xp.zeros((), np.int32)
        descent, nan = Bfgs().begin(start), pair[0]
        return cls(descent, blank, blank, pair, nan, nan, nan, none - 1, none, none > 0)

    def advance(self, sample: Sample, most_steps: int) -> "Path":
        """The path after one more evaluation, which is the `sample` at `descent.trial`."""
        xp = namespace(sample.parameters)
        path = xp.cond(self.rounds < 0, lambda: self._begun(sample), lambda: self._moved(sample))
        descent, line = path.descent, path.descent.memory
        promise = -matmul(line.direction, descent.point.slope)
        is_centred = line.is_informed & (line.trials == 0) & (promise < _CENTRED * path.weights[1])
        is_stopped = descent.finished | (descent.steps >= most_steps)
        is_over = is_stopped | (is_centred & (descent.steps > 1))
        return xp.cond(is_over | (path.rounds < 0), path._next_round, lambda: path)

    def _begun(self, sample: Sample) -> "Path":
        xp, loss = namespace(sample.parameters), sample.values[0]
        # In this unit the loss starts with a slope of about one.
        size = abs(sample.slopes[0]).max()
        unit = 1 / xp.where(size > 0, size, xp.where(loss != 0, abs(loss), 1))
        weights = xp.stack([unit, xp.full_like(unit, _FIRST_WEIGHT * _RATIO)])
        failed = ~(xp.isfinite(sample.values).all() & xp.isfinite(sample.slopes).all())
        return self._replace(
            lowest=sample, best=sample, weights=weights, first_loss=loss, finished=failed
        )

    def _moved(self, sample: Sample) -> "Path":
        xp, point = namespace(sample.parameters), self._point_at(sample)
        descent = Bfgs(self.steepest).advance(self.descent, point, abs)
        is_kept = (descent.best.parameters == sample.parameters).all() & (point.loss < np.inf)
        lowest = xp.cond(is_kept, lambda: sample, lambda: self.lowest)
        has_stepped = descent.steps > self.descent.steps
        is_best = has_stepped & (lowest.values[0] < self.best.values[0])
        best = xp.cond(is_best, lambda: lowest, lambda: self.best)
        return self._replace(
            descent=descent, lowest=lowest, best=best, steps=self.steps + has_stepped
        )

    def _weight_of_loss(self, sample: Sample) -> Values:
        """The weight that keeps the slope of the loss at about one.

        A concave loss, such as a logarithm, gets steeper as it falls and flatter as it rises. At a
        fixed weight it would jam against the boundary, or let the barrier push it all the way back.
        Where it flattens on the way down to a minimum, the weight stays as it is.
        """
        xp, size = namespace(self.weights), abs(sample.slopes[0]).max()
        has_risen = (sample.values[0] > self.first_loss) & (size > 0)
        is_held = has_risen | (size * self.weights[0] > 1)
        return xp.where(is_held, 1 / xp.where(is_held, size, 1), self.weights[0])

    def _point_at(self, sample: Sample) -> Point:
        """Since the weight of the loss varies, the objective is summed from step to step."""
        xp, weight = namespace(self.weights), self._weight_of_loss(sample)
        mean = xp.sqrt(weight) * xp.sqrt(self._weight_of_loss(self.lowest))
        change = matmul(xp.stack([mean, self.weights[1]]), sample.values - self.lowest.values)
        return _point(sample, self.descent.best.loss + change, xp.stack([weight, self.weights[1]]))

    def _next_round(self) -> "Path":
        xp, line, loss = namespace(self.weights), self.descent.memory, self.lowest.values[0]
        weights = self.weights / np.array([1, _RATIO], self.weights.dtype)
        own = xp.stack([self._weight_of_loss(self.lowest), weights[1]])
        point = _point(self.lowest, matmul(own, self.lowest.values), own)
        # On the path the slopes of the loss and the barrier cancel. A far steeper point is too near
        # the boundary, where a descent gets stuck, so the next round refuses those.
        slopes = xp.stack([point.slope, own[0] * self.lowest.slopes[0]])
        size = xp.minimum(abs(self.first_loss - loss), abs(loss))
        is_settled = (self.rounds > 0) & (abs(loss - self.earlier_loss) <= _SETTLED * size)
        return self._replace(
            descent=Bfgs.resume(point, line.inverse, line.is_informed),
            weights=weights,
            steepest=_STEEPEST * xp.linalg.norm(slopes, axis=1).max(),
            earlier_loss=loss,
            rounds=self.rounds + 1,
            finished=self.finished | is_settled | (self.rounds + 1 >= MOST_ROUNDS),
        )


def _point(sample: Sample, value: Values, weights: Float[Values, " 2"]) -> Point:
    xp, slope = namespace(weights), matmul(weights, sample.slopes)
    valid = xp.isfinite(value) & xp.isfinite(slope).all()
    blank = Point.unevaluated(sample.parameters)
    return blank._replace(loss=xp.where(valid, value, np.inf), slope=xp.where(valid, slope, 0))
