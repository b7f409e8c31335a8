"""Descend from several postfactors at once, for a chunk of factors, in one compiled loop.

A point is a stack of orthogonal *frames*, and angles that turn them. The first frame is `U`. Of
each later one only the first row counts, which is the direction of a delay.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmsf.backends import loops
from jmsf.backends.dispatch import matmul
from jmsf.design.judged import completed_prefilter
from jmsf.design.lattice import rotations
from jmsf.design.methods import MOST_TRIALS, Bfgs, Descent, Optax, Point
from jmsf.design.postfactor import averaged
from jmsf.runtime.chunks import select_problems
from jmsf.runtime.closures import Closure

_AVERAGING_WEIGHT = 100  # so that a loss of ordinary size hardly buys anything with asymmetry
_APART = 1e-3  # two approaches to the same optimum differ by less, in roughness and in `U`


class Task(NamedTuple):
    judge: Closure  # gives the loss of a lowpass filter, and then its terms that should vanish
    method: Bfgs | Optax
    steps: int
    starts: int
    delays: int
    average: bool | tuple[int, ...]
    seed: int


class Outcome(NamedTuple):
    """Where a descent ended."""

    frames: Array
    history: Array
    steps: Array
    loss: Array
    roughness: Array

    @classmethod
    def none(cls, task: Task, count: int, r: int, dtype: Any) -> "Outcome":
        frames = jnp.full((count, 1 + task.delays, r, r), np.nan, dtype)
        history, worst = (
            jnp.full((count, task.steps), np.nan, dtype),
            jnp.full(count, np.inf, dtype),
        )
        return cls(frames, history, jnp.ones(count, np.int32), worst, worst)


def count_angles(frames: Array) -> int:
    """For r = 1 there is only the sign to choose, but an optimizer needs something to move."""
    stages, r, _ = frames.shape[-3:]
    return max(math.comb(r, 2) + (stages - 1) * (r - 1), 1)


def turned(frames: Array, angles: Array) -> Array:
    stages, r, _ = frames.shape
    planes = math.comb(r, 2)
    later = angles[planes : planes + (stages - 1) * (r - 1)].reshape(stages - 1, r - 1)
    each = jnp.concatenate([angles[None, :planes], jnp.pad(later, ((0, 0), (0, planes - r + 1)))])
    return matmul(rotations(each, r), frames)


def applied(frames: Array, H: Array) -> Array:
    """`H`, times a stage `I - v v^T + v v^T z^-1` for each direction `v`, times `U`."""
    for v in frames[1:, 0]:
        H = H + matmul(jnp.roll(H, 1, axis=0) - H, jnp.outer(v, v))
    return matmul(H, frames[0])


def objective(task: Task, angles: Array, frames: Array, H: Array, captured: Any) -> Array:
    """The loss sees a true factor. An averaged one would look symmetric at any angle."""
    factor = applied(turned(frames, angles), H)
    loss = task.judge(captured, factor)[0]
    if task.average is False:
        return loss
    return loss + _AVERAGING_WEIGHT * ((factor - averaged(factor, task.average)) ** 2).sum()


def best_outcomes(task: Task, H: Array, *captured: Array) -> Outcome:
    """Later rounds start from the best `U` so far, with some of its columns negated.

    That is how the valleys of symmetry and the sum rules differ, and there are 2^r of them.
    """
    count, r, eps = H.shape[0], H.shape[-1], float(np.finfo(H.dtype).eps)
    rng = np.random.default_rng(task.seed)
    first = _starting_frames(task, r, rng).astype(H.dtype)
    rounds = 1 if r <= 2 else r
    signs = _negations(task, r, rounds, rng).astype(H.dtype)
    H, *each = (jnp.repeat(x, task.starts, axis=0) for x in (H, *captured))

    def search(state: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        best, done, improving = state
        negated = best.frames[:, None] * jnp.asarray(signs)[done]
        found = _descend(task, lax.collapse(jnp.where(done == 0, first, negated), 0, 2), H, each)
        new, tie = _best_of(jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[1:]), found), eps)
        smoother = (new.loss <= best.loss + tie) & (new.roughness < best.roughness - _APART)
        improving = improving & ((new.loss < best.loss - tie) | smoother)
        return select_problems(improving, new, best), done + 1, improving

    start = Outcome.none(task, count, r, H.dtype), jnp.int32(0), jnp.ones(count, bool)
    return loops.while_loop(lambda state: (state[1] < rounds) & state[2].any(), search, start)[0]


def _best_of(found: Outcome, eps: float) -> tuple[Outcome, Array]:
    """Along the second axis, the smoothest of those that tie; and the width of a tie."""
    least, first = found.loss.min(axis=1, keepdims=True), found.history[..., 0]
    spread = jnp.where(jnp.isfinite(first), first - least, 0).max(axis=1, keepdims=True)
    # Two approaches to an optimum differ by rounding, or if the loss is zero there by its square.
    tie = eps**0.75 * spread + 32 * eps * abs(least)
    roughness = jnp.where(found.loss <= least + tie, found.roughness, np.inf)
    smooth = roughness <= roughness.min(axis=1, keepdims=True) + _APART
    # Between exact twins the order of the starts decides. Rounding would make the result jump.
    members = jnp.arange(least.shape[0])
    U, leader = found.frames[:, :, 0], found.frames[members, smooth.argmax(axis=1), :1]
    same = smooth & (abs(U - leader).max(axis=(2, 3)) < _APART)
    chosen = members, jnp.where(same, found.loss, np.inf).argmin(axis=1)
    return jax.tree.map(lambda x: x[chosen], found), tie[:, 0]


def _descend(task: Task, frames: Array, H: Array, captured: Any) -> Outcome:
    def advance(descent: Descent, *data: Any) -> Descent:
        def loss(angles: Array) -> Array:
            return objective(task, angles, *data)

        value, slope = jax.value_and_grad(loss)(descent.trial)
        valid = jnp.isfinite(value) & jnp.isfinite(slope).all()
        point = Point.unevaluated(descent.trial)._replace(
            loss=jnp.where(valid, value, np.inf), slope=jnp.where(valid, slope, 0)
        )
        return task.method.advance(descent, point, loss)

    def is_running(descents: Descent) -> Array:
        return ~descents.finished & (descents.steps < task.steps)

    def step(state: tuple[Descent, Array, Array]) -> tuple[Descent, Array, Array]:
        old, history, trials = state
        new = select_problems(is_running(old), jax.vmap(advance)(old, frames, H, captured), old)
        places = jnp.arange(H.shape[0]), new.steps
        return new, history.at[places].set(new.point.loss, mode="drop"), trials + 1

    def unfinished(state: tuple[Descent, Array, Array]) -> Array:
        return is_running(state[0]).any() & (state[2] <= task.steps * MOST_TRIALS)

    descents = jax.vmap(task.method.begin)(jnp.zeros((H.shape[0], count_angles(frames)), H.dtype))
    start = descents, jnp.zeros((H.shape[0], task.steps), H.dtype), jnp.int32(0)
    ends, history, _ = loops.while_loop(unfinished, step, start)
    steps, frames = jnp.maximum(ends.steps, 1), jax.vmap(turned)(frames, ends.best.parameters)
    history = jnp.where(np.arange(task.steps) < steps[:, None], history, ends.point.loss[:, None])
    return Outcome(frames, history, steps, ends.best.loss, jax.vmap(_roughness)(frames, H))


def _starting_frames(task: Task, r: int, rng: np.random.Generator) -> np.ndarray:
    """Random, except that for r = 2 the postfactors are evenly spaced, and so miss no valley."""
    Q, R = np.linalg.qr(rng.normal(size=(task.starts, 1 + task.delays, r, r)))
    frames = Q * np.sign(R.diagonal(0, -2, -1))[..., None, :]
    if r == 2:
        angles = 2 * np.pi * (np.arange(task.starts) / task.starts + rng.uniform())
        cos, sin = np.cos(angles), np.sin(angles)
        frames[:, 0] = np.moveaxis(np.array([[cos, sin], [-sin, cos]]), -1, 0)
    wanted = (-1) ** np.arange(task.starts)
    frames[:, 0, -1] *= (wanted * np.sign(np.linalg.det(frames[:, 0])))[:, None]
    return frames


def _negations(task: Task, r: int, rounds: int, rng: np.random.Generator) -> np.ndarray:
    """Signs for the frames of each round's starts: one column of `U`, all from one on, or any."""
    signs = np.ones((rounds, task.starts, 1 + task.delays, 1, r))
    signs[:, :, 0, 0] = rng.choice([-1, 1], (rounds, task.starts, r))
    simple = np.vstack([1 - 2 * np.eye(r), 1 - 2 * np.triu(np.ones((r, r)))[:-1]])[: task.starts]
    signs[:, : len(simple), 0, 0] = simple
    return signs


def _roughness(frames: Array, H: Array) -> Array:
    """Of the scalar filters that the bank will amount to, less their gain for a constant."""
    lowpass = applied(frames, H) * lax.rsqrt((H**2).sum() / H.shape[-1])
    turn = completed_prefilter(lowpass).pre[0]
    rows = matmul(turn.T, matmul(lowpass, turn)).swapaxes(0, 1).reshape(len(turn), -1)
    return jnp.nan_to_num((jnp.diff(jnp.pad(rows, ((0, 0), (1, 1)))) ** 2).sum() - rows.sum())
