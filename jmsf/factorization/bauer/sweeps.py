"""Run a recursion down the rows of some bands, in the order and the form that suit each platform.

A recursion sees the upper triangle, a group of block rows at a time, with the bands side by side
in lanes. An accelerator takes microseconds over a step however small it is, so there a long band
is cut into stretches, which are further lanes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Inexact

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import Values
from jmsf.factorization.bauer import sizing

Bands: TypeAlias = Inexact[Values, "count size taps r r"]
Rows: TypeAlias = Inexact[Values, "steps _ _ lanes"]
# From the state and one row of each input, to the next state and a row of the result.
Step: TypeAlias = Callable[[Lanes, tuple[Lanes, ...]], tuple[Lanes, Lanes]]

_JOINT_TOLERANCE = 4  # units of rounding


def upper_rows(bands: Bands, first: Any, length: int, group: int, diagonal: float = 1) -> Rows:
    """Rows of the upper triangle, as (groups, group * r, (group + n) * r, lanes).

    Rows that nothing is coupled to, with this `diagonal`, stand before and after the matrix.
    """
    xp, (count, size, taps, r, _) = namespace(bands), bands.shape
    blocks = bands.reshape(count, size * taps, r, r)
    row = first + xp.arange(length, dtype=np.int32).reshape(-1, group, 1)
    lag = np.arange(group + taps - 1, dtype=np.int32) - np.arange(group, dtype=np.int32)[:, None]
    inside = (row >= 0) & (row + lag < size) & (lag >= 0) & (lag < taps)
    filler = (lag == 0)[..., None, None] * (diagonal * np.eye(r, dtype=bands.dtype))
    found = xp.take_clipped(blocks, (row + lag) * taps + lag, 1)
    adjoints = xp.where(inside[..., None, None], found.conj(), filler)
    shape = length // group, group * r, lag.shape[1] * r, count
    return adjoints.transpose(1, 2, 5, 3, 4, 0).reshape(shape)


def lower_rows(upper: Rows, first: Any, length: int, group: int, r: int) -> Inexact[Values, "..."]:
    """Rows of the lower band, from those of the upper triangle that reach them."""
    xp, (groups, _, width, count) = namespace(upper), upper.shape
    blocks = upper.reshape(groups * group, r, width // r, r, count).transpose(0, 2, 3, 1, 4)
    lag = np.arange(width // r - group + 1, dtype=np.int32)
    row = first + xp.arange(length, dtype=np.int32)[:, None] - lag
    flat = blocks.reshape(groups * group * width // r, r, r, count)
    found = xp.take_clipped(flat, row * (width // r) + row % group + lag, 0)
    return xp.moveaxis(found.conj(), -1, 0)


def sweep(passes: Sequence[tuple[Step, bool]], state: Lanes, *inputs: Rows, r: int) -> Rows:
    """The result's rows, for recursions that are linear in their state and start from zero.

    Each of the `passes` is a step, and whether it runs upward. Its result is the last input of the
    next one. On a CPU they share a kernel, since XLA would copy the inputs for each.
    """
    xp = namespace(state)

    def on_cpu(state: Lanes, *inputs: Rows) -> Rows:
        # With axes of length one XLA picks another layout for the loop, and copies the input.
        flat = [x.reshape(x.shape[0], math.prod(x.shape[1:])) for x in inputs[:-1]]
        shapes = [x.shape[1:] for x in inputs]

        def shaped(step: Step, state: Lanes, rows: tuple[Values, ...]) -> tuple[Lanes, Lanes]:
            return step(state, tuple(map(xp.reshape, rows, shapes)))

        rows = inputs[-1]
        for step, reverse in passes:
            body = functools.partial(shaped, step)
            rows = xp.scan(body, state, (*flat, rows), reverse=reverse)[1]
        return rows

    def merged(step: Step, reverse: bool, state: Lanes, *inputs: Rows) -> tuple[Lanes, Rows]:
        unroll = max(linalg.LARGEST_UNROLLED // r, 1)
        return xp.scan(step, state, inputs, reverse=reverse, unroll=unroll)

    def elsewhere(state: Lanes, *inputs: Rows) -> Rows:
        *fixed, rows = inputs
        for step, reverse in passes:
            scan = functools.partial(merged, step, reverse)
            rows = in_stretches(scan, state, *fixed, rows, scale=abs, reverse=reverse)[0]
        return rows

    return xp.platform_dependent(state, *inputs, cpu=on_cpu, default=elsewhere)


def in_stretches(
    scan: Callable[..., tuple[Lanes, Rows]],
    start: Lanes,
    *inputs: Rows,
    scale: Callable[[Lanes], Lanes],
    reverse: bool = False,
) -> tuple[Rows, Any]:
    """The rows of `scan(start, *inputs)`, and how many passes they took.

    These recursions forget their start. So all stretches run at once from a guess, and then again,
    each from where the one before it ended, until every joint agrees to within the rounding of
    `scale(state)`. A joint is then no worse than one more rounding error in the plain recursion.
    Stretch k is exact after k passes, so no band takes more steps than that recursion does.
    """
    xp, steps, lanes = namespace(start), len(inputs[0]), start.shape[-1]
    if (count := sizing.count_stretches(steps, start.size)) == 1:
        return scan(start, *inputs)[1], 1
    length = -(-steps // count)
    count, order = -(-steps // length), slice(None, None, -1 if reverse else 1)

    def side_by_side(rows: Rows) -> Inexact[Values, "shorter _ _ more_lanes"]:
        # The last stretch is filled up with zeros. Its end, and what they give, are never read.
        whole = xp.pad(rows[order], [(0, count * length - steps)] + [(0, 0)] * 3)
        stretches = whole.reshape(count, length, *rows.shape[1:]).transpose(1, 2, 3, 0, 4)
        return stretches.reshape(length, *rows.shape[1:3], count * lanes)[order]

    def run(state: tuple[Lanes, Rows, Any, Any]) -> tuple[Lanes, Rows, Any, Any]:
        starts, _, passes, _ = state
        ends, rows = scan(starts, *stretches)
        wanted = xp.concatenate([start, ends[..., :-lanes]], axis=-1)
        limit = _JOINT_TOLERANCE * np.finfo(start.dtype).eps * scale(wanted)
        is_lost = ~xp.isfinite(wanted) & ~xp.isfinite(starts)
        agrees = ((abs(wanted - starts) <= limit) & xp.isfinite(wanted) | is_lost).all(axis=(0, 1))
        # A stretch whose start already agrees keeps that start, and so gives the same rows again.
        return xp.where(agrees, starts, wanted), rows, passes + 1, agrees.all() | (passes >= count)

    stretches = [side_by_side(rows) for rows in inputs]
    blank = xp.zeros((length, *inputs[-1].shape[1:3], count * lanes), start.dtype)
    untried = xp.tile(start, count), blank, xp.zeros((), np.int32), xp.zeros((), bool)
    _, rows, passes, _ = xp.while_loop(lambda state: ~state[3], run, untried)
    joined = rows[order].reshape(*rows.shape[:3], count, lanes).transpose(3, 0, 1, 2, 4)
    return joined.reshape(count * length, *rows.shape[1:3], lanes)[:steps][order], passes
