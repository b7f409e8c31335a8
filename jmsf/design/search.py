"""Find the best of many local minima, by giving more steps to ever fewer starts."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from jmsf.backends.blas import single_threaded_blas
from jmsf.banks.filter_bank import FilterBank
from jmsf.core.arguments import as_count
from jmsf.core.display import counted, described, numbers, values_of
from jmsf.core.limits import MAX_DESIGN_STEPS, check_size
from jmsf.core.progress import progress_bar
from jmsf.design.descent import Problem, Run
from jmsf.design.methods import Point, method_for

_MOST_STARTS = 2**16
# Each round keeps a quarter of the starts and takes them four times as far, so all cost alike.
_THINNING = 4
_TIE = 1e-12  # of the loss; among starts this close, the one listed first wins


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


class Effort(NamedTuple):
    starts: int
    steps: int
    optimizer: Any = None
    seed: int = 0
    progress: bool = False

    @classmethod
    def of(cls, starts: int, steps: int, optimizer: Any, seed: int, progress: bool) -> "Effort":
        check_size("the number of starts", as_count(starts, "starts"), _MOST_STARTS)
        check_size("the number of steps", as_count(steps, "steps"), MAX_DESIGN_STEPS)
        return cls(starts, steps, optimizer, seed, progress)


@single_threaded_blas()
def best_run(
    problem: Problem,
    starts: Iterable[tuple[Point, Any]],
    finalists: int,
    effort: Effort,
) -> Run:
    """Of these points with their data, `finalists` get all the steps. The first is among them."""
    method = method_for(effort.optimizer)
    runs = [Run(problem, point, data, method) for point, data in starts if np.isfinite(point.loss)]
    if not runs:
        raise ValueError("The loss or its gradient is NaN or infinite at every start.")
    rounds = int(np.ceil(np.log(max(len(runs) / finalists, 1)) / np.log(_THINNING)))
    with progress_bar(rounds + 1, shown=effort.progress) as show:
        for done, left in enumerate(range(rounds, -1, -1)):
            kept = finalists * _THINNING**left
            worst = sorted(run.best.loss for run in runs)[:kept][-1]
            runs = [run for run in runs if run.best.loss <= worst or run is runs[0]]
            steps = effort.steps // (2 * _THINNING**left) if left else effort.steps
            for index, run in enumerate(runs):
                others = min(other.best.loss for other in runs)
                for _ in run.advance(steps):
                    share = (index + len(run.history) / steps) / len(runs)
                    show(done + share, f"loss {min(others, run.best.loss):.6g}")
    least = min(run.best.loss for run in runs)
    return next(run for run in runs if run.best.loss <= least + _TIE * abs(least))
