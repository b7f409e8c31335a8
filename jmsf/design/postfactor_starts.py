"""Descend from several postfactors at once, for a chunk of factors, in one compiled loop.

A point is a stack of orthogonal *frames*, and angles that turn them. The first frame is `U`. Of
each later one only the first row counts, which is the direction of a delay.

The loss is first taken at many candidates, which costs little. Those that lie lower than all their
neighbours each stand for a valley, and the descents start from the lowest of them.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jmsf.backends import loops
from jmsf.backends.dispatch import matmul
from jmsf.core.arrays import AnyArray, Values, as_values
from jmsf.design.judged import completed_prefilter
from jmsf.design.lattice import rotations
from jmsf.design.methods import MOST_TRIALS, Bfgs, Descent, Optax, Point
from jmsf.design.postfactor import averaged
from jmsf.runtime.chunks import select_problems

Factor = Float[Values, "taps r r"]
Frames = Float[Values, "stages r r"]
Angles = Float[Values, " angles"]

# The penalty for asymmetry, in units of the loss's spread. It is so large that the loss hardly
# gains by it.
_AVERAGING_WEIGHT = 100
_MOST_COMPARED = 1024  # candidates, among which each one's neighbours are found
_FEW = 8  # candidates, which are enough to give the loss a unit
_APART = 1e-3  # two approaches to the same optimum differ by less, in roughness and in `U`


class Task(NamedTuple):
    # Gives the loss of a lowpass filter, and then its terms that should vanish.
    judge: Callable[[Any, Array], list[Array]]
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
    origin: Array  # the number of its start among the candidates

    @classmethod
    def none(cls, task: Task, count: int, r: int, dtype: Any) -> "Outcome":
        frames = jnp.full((count, 1 + task.delays, r, r), np.nan, dtype)
        history = jnp.full((count, task.steps), np.nan, dtype)
        worst, steps = jnp.full(count, np.inf, dtype), jnp.ones(count, np.int32)
        return cls(frames, history, steps, worst, worst, jnp.zeros_like(steps))


def count_angles(frames: Float[AnyArray, "... stages r r"]) -> int:
    """The number of angles. For r = 1 there is none, but an optimizer needs one to move."""
    stages, r, _ = frames.shape[-3:]
    return max(math.comb(r, 2) + (stages - 1) * (r - 1), 1)


def turned(frames: Frames, angles: Angles) -> Frames:
    stages, r, _ = frames.shape
    planes = math.comb(r, 2)
    later = angles[planes : planes + (stages - 1) * (r - 1)].reshape(stages - 1, r - 1)
    each = jnp.concatenate([angles[None, :planes], jnp.pad(later, ((0, 0), (0, planes - r + 1)))])
    return matmul(rotations(each, r), frames)


def applied(frames: Frames, H: Factor) -> Factor:
    """`H`, times a stage `I - v v^T + v v^T z^-1` for each direction `v`, times `U`."""
    for v in frames[1:, 0]:
        H = H + matmul(jnp.roll(H, 1, axis=0) - H, jnp.outer(v, v))
    return matmul(H, frames[0])


def objective(
    task: Task, angles: Angles, frames: Frames, H: Factor, captured: Any, spread: Float[Values, ""]
) -> Array:
    """The loss of the turned factor, plus a penalty for what averaging would take from it.

    The loss sees the factor before averaging, since afterwards it would look symmetric at any
    angle.
    """
    loss, asymmetry = _terms(task, captured, H, turned(frames, angles))
    return loss + spread * asymmetry


def _terms(task: Task, captured: Any, H: Factor, frames: Frames) -> tuple[Array, Array]:
    loss = task.judge(captured, factor := applied(frames, H))[0]
    if task.average is False:
        return loss, jnp.zeros_like(loss)
    lost = ((factor - averaged(factor, task.average)) ** 2).sum() / (H**2).mean(axis=1).sum()
    return loss, _AVERAGING_WEIGHT * lost


def survey(task: Task, H: Factor, captured: Any, few: bool = False) -> tuple[Array, Array]:
    """The objective at each candidate, and the loss's spread, which is its unit.

    The spread comes from a `few` of them, since a derivative of the optimum needs theirs too.
    """
    frames = _candidates(task.starts, task.delays, H.shape[-1], task.seed)[0].astype(H.dtype)
    chosen = slice(None, None, len(frames) // _FEW | 1)  # an odd step takes reflections too
    terms = jax.vmap(functools.partial(_terms, task, captured, H))
    losses, asymmetries = terms(as_values(frames[chosen] if few else frames))
    some = losses if few else losses[chosen]
    valid = jnp.isfinite(some)
    mean = jnp.where(valid, some, 0).sum() / valid.sum()
    spread = jnp.where(valid, abs(some - mean), 0).sum() / valid.sum()
    spread = jnp.where(spread > 0, spread, jnp.where(abs(mean) > 0, abs(mean), 1))
    return jnp.where(jnp.isfinite(losses), losses + spread * asymmetries, np.inf), spread


def width_of(task: Task, r: int) -> int:
    """The descents for each factor in one round. A single angle has few valleys worth one."""
    return -(-task.starts // 4) if r <= 2 and not task.delays else task.starts


def best_outcomes(task: Task, H: Float[Values, "count taps r r"], *captured: Array) -> Outcome:
    """The best outcome for each factor, from rounds of descents.

    The first rounds take the candidates in turn, while one of them may still win. For r > 2, later
    rounds start from the best `U` so far with some of its columns negated. That is how the valleys
    of symmetry and the sum rules differ, and there are 2^r of them.
    """
    count, r, eps = H.shape[0], H.shape[-1], float(np.finfo(H.dtype).eps)
    frames, neighbours = _candidates(task.starts, task.delays, r, task.seed)
    values, spread = jax.vmap(functools.partial(survey, task))(H, captured)
    around = values[:, neighbours]
    is_valley = (values[..., None] <= around).all(axis=-1) & (values < np.inf)
    order = jnp.lexsort((values, ~is_valley)).astype(np.int32)
    # A valley's floor is taken to lie no further below its candidate than its rim lies above.
    floors = jnp.where(is_valley, 2 * values - around.max(axis=-1), np.inf)
    floors = jnp.take_along_axis(floors, order, axis=1)

    width = width_of(task, r)
    turns, rounds = -(-task.starts // width), r if r > 2 else -(-task.starts // width)
    signs = _negations(task, r, rounds, width).astype(H.dtype)
    each = [jnp.repeat(x, width, axis=0) for x in (H, spread, *captured)]

    def search(state: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        best, done, is_open = state
        origins = lax.dynamic_slice_in_dim(order, done * width, width, axis=1)
        starts = jnp.asarray(frames, H.dtype)[origins]
        if rounds > turns:
            starts = jnp.where(done == 0, starts, best.frames[:, None] * jnp.asarray(signs)[done])
            origins = jnp.where(done == 0, origins, np.arange(width, dtype=np.int32))
        found = _descend(task, lax.collapse(starts, 0, 2), origins.ravel(), *each)
        found = jax.tree.map(lambda x: x.reshape(count, width, *x.shape[1:]), found)
        # Two approaches to an optimum differ by rounding, or at a loss of zero by its square.
        tie = 4 * eps**0.75 * spread + 32 * eps * abs(found.loss.min(axis=1))
        new = _best_of(found, tie[:, None])
        smoother = (new.loss <= best.loss + tie) & (new.roughness < best.roughness - _APART)
        improved = is_open & ((new.loss < best.loss - tie) | smoother | (done == 0))
        best = select_problems(improved, new, best)
        is_waiting = np.arange(floors.shape[1]) >= (done + 1) * width
        may_win = (is_waiting & (floors <= (best.loss + tie)[:, None])).any(axis=1)
        return best, done + 1, improved if rounds > turns else is_open & may_win

    start = Outcome.none(task, count, r, H.dtype), jnp.int32(0), jnp.ones(count, bool)
    return loops.while_loop(lambda state: (state[1] < rounds) & state[2].any(), search, start)[0]


def _best_of(found: Outcome, tie: Float[Values, "count 1"]) -> Outcome:
    """Along the second axis, the smoothest of those that tie."""
    least = found.loss.min(axis=1, keepdims=True)
    roughness = jnp.where(found.loss <= least + tie, found.roughness, np.inf)
    smooth = roughness <= roughness.min(axis=1, keepdims=True) + _APART
    # Between exact twins the order of the candidates decides. Rounding would make the result jump.
    members = jnp.arange(least.shape[0])
    first = jnp.where(smooth, found.origin, 2**30).argmin(axis=1)
    U, leader = found.frames[:, :, 0], found.frames[members, first, :1]
    same = smooth & (abs(U - leader).max(axis=(2, 3)) < _APART)
    chosen = members, jnp.where(same, found.loss, np.inf).argmin(axis=1)
    return jax.tree.map(lambda x: x[chosen], found)


def _descend(
    task: Task,
    frames: Float[Values, "count stages r r"],
    origins: Int[Values, " count"],
    H: Float[Values, "count taps r r"],
    spread: Float[Values, " count"],
    *captured: Array,
) -> Outcome:
    # BFGS squares the slope, which must not underflow. Optax's rates are for the loss as it is.
    units = spread if isinstance(task.method, Bfgs) else jnp.ones_like(spread)

    def advance(descent: Descent, unit: Array, *data: Any) -> Descent:
        def loss(angles: Array) -> Array:
            return objective(task, angles, *data) / unit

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
        moved = jax.vmap(advance)(old, units, frames, H, captured, spread)
        new = select_problems(is_running(old), moved, old)
        places = jnp.arange(H.shape[0]), new.steps
        return new, history.at[places].set(new.point.loss, mode="drop"), trials + 1

    def unfinished(state: tuple[Descent, Array, Array]) -> Array:
        return is_running(state[0]).any() & (state[2] <= task.steps * MOST_TRIALS)

    descents = jax.vmap(task.method.begin)(jnp.zeros((H.shape[0], count_angles(frames)), H.dtype))
    start = descents, jnp.zeros((H.shape[0], task.steps), H.dtype), jnp.int32(0)
    ends, history, _ = loops.while_loop(unfinished, step, start)
    steps, frames = jnp.maximum(ends.steps, 1), jax.vmap(turned)(frames, ends.best.parameters)
    history = jnp.where(np.arange(task.steps) < steps[:, None], history, ends.point.loss[:, None])
    roughness = jax.vmap(_roughness)(frames, H)
    history, loss = history * units[:, None], ends.best.loss * units
    return Outcome(frames, history, steps, loss, roughness, origins)


@functools.lru_cache(16)
def _candidates(starts: int, delays: int, r: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The candidates' frames, and each one's nearest neighbours. Every other `U` is a reflection.

    They are random, except that for r = 2 the postfactors are evenly spaced, and so miss no valley.
    """
    rng, angles = np.random.default_rng(seed), count_angles(np.empty((1 + delays, r, r)))
    count = max(min(starts * (4 if angles == 1 else 32), _MOST_COMPARED), starts + 3) // 2 * 2
    Q, R = np.linalg.qr(rng.normal(size=(count, 1 + delays, r, r)))
    frames = Q * np.sign(R.diagonal(0, -2, -1))[..., None, :]
    if r == 2:
        turns = 2 * np.pi * (np.arange(count) / count + rng.uniform())
        cos, sin = np.cos(turns), np.sin(turns)
        frames[:, 0] = np.moveaxis(np.array([[cos, sin], [-sin, cos]]), -1, 0)
    wanted = (-1) ** np.arange(count)
    frames[:, 0, -1] *= (wanted * np.sign(np.linalg.det(frames[:, 0])))[:, None]
    if count > _MOST_COMPARED:
        return frames, np.arange(count)[:, None]
    projectors = frames[:, 1:, 0, :, None] * frames[:, 1:, 0, None]
    places = np.concatenate([frames[:, :1], projectors], axis=1).reshape(count, -1)
    closeness = np.where(wanted[:, None] == wanted, places @ places.T, -np.inf)
    return frames, np.argsort(-closeness, axis=1)[:, : min(1 + 2 * angles, count // 2)]


def _negations(task: Task, r: int, rounds: int, width: int) -> np.ndarray:
    """Signs for the frames of each round's starts: one column of `U`, all from one on, or any."""
    signs = np.ones((rounds, width, 1 + task.delays, 1, r))
    signs[:, :, 0, 0] = np.random.default_rng(task.seed).choice([-1, 1], (rounds, width, r))
    simple = np.vstack([1 - 2 * np.eye(r), 1 - 2 * np.triu(np.ones((r, r)))[:-1]])[:width]
    signs[:, : len(simple), 0, 0] = simple
    return signs


def _roughness(frames: Frames, H: Factor) -> Array:
    """The squared differences of the bank's scalar filters, less their gain for a constant."""
    lowpass = applied(frames, H) * lax.rsqrt((H**2).sum() / H.shape[-1])
    turn = completed_prefilter(lowpass).pre[0]
    rows = matmul(turn.T, matmul(lowpass, turn)).swapaxes(0, 1).reshape(len(turn), -1)
    return jnp.nan_to_num((jnp.diff(jnp.pad(rows, ((0, 0), (1, 1)))) ** 2).sum() - rows.sum())
