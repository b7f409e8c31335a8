"""Minimize from several starts at once, with any Optax optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmsf.arrays import as_count
from jmsf.limits import check_size
from jmsf.progress import progress_bar

_STEPS_PER_ROUND = 20
_MOST_STEPS = 10**7
_MOST_STARTS = 2**16


class Minimum(NamedTuple):
    parameters: Array
    start: int  # which start led there
    loss: Array
    history: Array


class _Run(NamedTuple):
    parameters: Array
    state: Any
    best: Array
    best_loss: Array
    best_slope: Array


def count_starts(starts: int) -> int:
    check_size("the number of starts", as_count(starts, "starts"), _MOST_STARTS)
    return int(starts)


def minimize(
    objective: Callable[[Array, Array], Array],
    starts: Array,
    optimizer: Any,
    steps: int,
    progress: bool,
) -> Minimum:
    """Minimize `objective(parameters, index of the start)`, and keep the best iterate of all."""
    import optax  # slow to import, and most uses of the package never need it

    check_size("the number of steps", as_count(steps, "steps"), _MOST_STEPS)
    indices = jnp.arange(len(starts))
    shape = getattr(jax.eval_shape(objective, starts[0], indices[0]), "shape", None)
    if shape != ():
        raise ValueError(f"The loss must return one number, not something of shape {shape}.")
    until_still = optimizer is None
    if until_still:
        # This search goes by the slope where the loss has become flat to rounding.
        search = optax.scale_by_zoom_linesearch(12, initial_guess_strategy="one")
        optimizer = optax.lbfgs(memory_size=min(max(starts[0].size, 5), 30), linesearch=search)
    optimizer = optax.with_extra_args_support(optimizer)
    length = min(_STEPS_PER_ROUND, steps)

    def advance(run: _Run, index: Array, remaining: Array) -> tuple[_Run, Array]:
        def loss_at(parameters: Array) -> Array:
            return objective(parameters, index).astype(starts.dtype)

        def step(run: _Run, counts: Array) -> tuple[_Run, Array]:
            loss, slope = jax.value_and_grad(loss_at)(run.parameters)
            change, state = optimizer.update(
                slope, run.state, run.parameters, value=loss, grad=slope, value_fn=loss_at
            )
            run = _remember(run, jnp.where(counts, loss, jnp.inf), jnp.abs(slope).sum())
            return run._replace(parameters=run.parameters + change, state=state), loss

        return lax.scan(step, run, jnp.arange(length) < remaining)

    def begin(start: Array) -> _Run:
        unknown = jnp.full((), jnp.inf, starts.dtype)
        return _Run(start, optimizer.init(start), start, unknown, unknown)

    run_round = jax.jit(jax.vmap(advance, (0, 0, None)))
    runs = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), jax.vmap(begin)(starts))
    history: list[np.ndarray] = []
    with progress_bar(steps, shown=progress) as report:
        for done in range(0, steps, length):
            before = runs.best
            runs, losses = run_round(runs, indices, jnp.asarray(steps - done))
            history.append(np.asarray(losses)[:, : steps - done])
            report(min(done + length, steps), f"loss {float(runs.best_loss.min()):.6g}")
            if until_still and abs(runs.best - before).max() <= 100 * jnp.finfo(starts.dtype).eps:
                break
    winner = int(runs.best_loss.argmin())
    if not np.isfinite(runs.best_loss[winner]):
        raise ValueError("The loss or its gradient is NaN or infinite at every start.")
    # A start that has converged exactly may step to NaN, which is no part of its history.
    losses = np.concatenate(history, axis=1)[winner]
    return Minimum(
        runs.best[winner], winner, runs.best_loss[winner], jnp.asarray(losses[np.isfinite(losses)])
    )


def _remember(run: _Run, loss: Array, slope: Array) -> _Run:
    """Keep the lowest iterate. Among those that tie to rounding, keep the flattest."""
    rounding = 32 * jnp.finfo(loss.dtype).eps * jnp.abs(loss)
    ties = (loss <= run.best_loss + rounding) & (slope < run.best_slope)
    better = jnp.isfinite(loss + slope) & ((loss < run.best_loss - rounding) | ties)
    return run._replace(
        best=jnp.where(better, run.parameters, run.best),
        best_loss=jnp.where(better, loss, run.best_loss),
        best_slope=jnp.where(better, slope, run.best_slope),
    )
