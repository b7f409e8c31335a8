"""Orthonormal rows `G(z)` that complete the polyphase rows `E(z)` of a lowpass filter.

We take degree-one stages off `E`, complete the constant that remains, and multiply the stages back.
A plain QR of the stacked taps, as in Kolev, Cooklev and Keinert, would not be orthogonal to its
shifts. Taking stages off loses digits where the filter's ends are small, so Newton's method then
restores `G E* = 0` and `G G* = I`. Every solution of those equations, linearized, is

    dG = -(G E*) E - (G G* - I) G / 2 + K G,    for some K(z) with K* = -K.

Such a `dG` is longer than `G`, and least squares finds the `K` for which the excess is least. With
`G dE*` in place of `G E*`, the same formula is the derivative. `K` has no constant term, which
would only mix the rows of `G`. Choosing that mixture is left to `wavelets.py`.

A filter is held here as its r scalar rows `[F_0 F_1 ...]`, so a power of z is a shift by 2 r.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jmsf.backends.dispatch import einsum, matmul, namespace
from jmsf.banks import polyphase
from jmsf.core.arrays import Values
from jmsf.runtime.autodiff import with_rules
from jmsf.runtime.chunks import as_flat, from_flat, map_chunks_anywhere, select_problems

Filters = Float[Values, "batch taps r r"]
Rows = Float[Values, "batch r length"]
Ends = Float[Values, "batch lags r margin"]  # what shifted copies have beyond the filter
Numbers = Float[Values, " batch"]

# One step is usual. Where both ends of a filter are tiny, each step only halves the misfit.
_MOST_STEPS = 60
# The misfit should fall to _GOAL times the lowpass filter's own defect. After many steps, up to
# _MOST_RELAXED times that will do.
_GOAL, _MOST_RELAXED = 8, 8
_LEAST_RANK_GAP, _LARGEST_RANK_GAP = 2e-14, 1e-2  # what in an end block is taken for noise
# The ridge is the excess times each of these in turn. The misfit has a curved valley, along which
# the small ridge moves fast, and the large one then returns to its floor.
_DAMPINGS = np.array([30, 3])
_CPU_ENTRIES = 2**16  # of the work arrays of one chunk, which then stay in the cache


class _Progress(NamedTuple):
    """The state of Newton's method for each filter."""

    latest: Rows
    best: Rows
    misfit: Numbers  # of the best
    running: Values


def complement(lowpass: Float[Values, "*batch taps r r"]) -> tuple[Values, Values]:
    """Highpass filters of the same shape, and the largest entries of `G E*` and `G G* - I`.

    A lowpass filter needs at least two taps.
    """
    return _with_derivative(lowpass, None)


def _solve(lowpass: Float[Values, "*batch taps r r"], _: None) -> tuple[Values, Values]:
    xp, taps = namespace(lowpass), as_flat(lowpass, lowpass.shape)
    low, noise = polyphase.as_rows(taps), _noise_of(taps)
    (count, r, length), goal = low.shape, _GOAL * noise
    sizes = _chunk_sizes(2 * r * max(length, 2 * r))
    high = map_chunks_anywhere(_by_stages, *sizes, taps, noise, like=low)
    sizes = _chunk_sizes(_entries_of_a_step(low))

    def improve(state: tuple[_Progress, Values]) -> tuple[_Progress, Values]:
        old, steps = state
        given, like = (low, old.latest, noise, xp.full(count, steps)), (low, noise)
        new, misfit = map_chunks_anywhere(_step, *sizes, *given, like=like, where=old.running)
        better = old.running & (misfit < old.misfit)
        best, misfit = select_problems(better, (new, misfit), (old.best, old.misfit))
        has_moved = (abs(new - old.latest).max(axis=(1, 2)) > goal) | (steps == 0)
        # The last digit costs a hard filter more steps than all the others, so its goal is relaxed.
        is_near = misfit <= goal * xp.clip(steps // 2, 1, _MOST_RELAXED).astype(goal.dtype)
        return _Progress(new, best, misfit, old.running & has_moved & ~is_near), steps + 1

    def unfinished(state: tuple[_Progress, Values]) -> Values:
        return state[0].running.any() & (state[1] < _MOST_STEPS)

    # Every filter takes the first step, so that the result is the one which the derivative follows.
    start = _Progress(high, high, xp.full_like(noise, np.inf), xp.ones(count, bool))
    end = xp.while_loop(unfinished, improve, (start, xp.int32(0)))[0]
    return from_flat((_as_taps(end.best), end.misfit), lowpass.shape)


def _tangent(
    found: tuple[Values, Values],
    lowpass: Float[Values, "*batch taps r r"],
    change: Float[Values, "*batch taps r r"],
    _: None,
) -> tuple:
    taps, *others = as_flat((lowpass, found[0], change), lowpass.shape)
    low, high, change = map(polyphase.as_rows, (taps, *others))
    sizes, noise = _chunk_sizes(_entries_of_a_step(low)), _noise_of(jax.lax.stop_gradient(taps))
    moved = map_chunks_anywhere(_derivative, *sizes, low, high, change, noise, like=low)
    return from_flat(_as_taps(moved), lowpass.shape), 0 * found[1]


_with_derivative = with_rules(_solve, _tangent)


def _by_stages(lowpass: Filters, noise: Numbers) -> Rows:
    """A first `G`: the complement of the constant that is left of `E`, times the same stages."""
    xp, (_, taps, r, _) = namespace(lowpass), lowpass.shape
    negligible = xp.clip(_GOAL / 2 * noise, _LEAST_RANK_GAP, _LARGEST_RANK_GAP)
    constant, projectors = polyphase.peel(polyphase.to_polyphase(lowpass), negligible)
    outside = np.eye(2 * r, dtype=lowpass.dtype) - matmul(constant.mT, constant)
    rest = polyphase.pivoted_basis(outside, r, 0.0)[0]
    blocks = polyphase.multiply_stages(rest[:, None], projectors)
    # If the last block is [C 0], the last projector makes that of the highpass filter [D 0].
    return polyphase.as_rows(blocks)[..., : taps * r]


def _step(low: Rows, high: Rows, noise: Numbers, steps: Values) -> tuple[Rows, Numbers]:
    """One more damped Newton step, and the misfit after it. Most filters need only a rough one."""
    xp, shifted_low, shifted_high = namespace(low), _shifts(low), _shifts(high)
    across, within = _misfits(high, shifted_low, shifted_high)
    change = -matmul(across, shifted_low) - matmul(within, shifted_high) / 2
    # At the goal the excess is noise, and must not steer K where K is free.
    at_goal = xp.maximum(_largest(across), _largest(within)) <= _GOAL * noise
    excess = xp.sqrt((_outside(change, low) ** 2).sum(axis=(1, 2)))
    damping = xp.asarray(_DAMPINGS, low.dtype)[steps % len(_DAMPINGS)]
    ridge = xp.where(at_goal, xp.sqrt(noise), damping * excess + np.finfo(low.dtype).eps)
    high = high + _shortened(change, shifted_high, high, ridge, solves=1, rough=steps[0] == 0)
    return high, xp.maximum(*map(_largest, _misfits(high, shifted_low, _shifts(high))))


def _derivative(low: Rows, high: Rows, change: Rows, noise: Numbers) -> Rows:
    across = matmul(high, _inside(_shifts(change), low).mT)
    longer, ridge = -matmul(across, _shifts(low)), namespace(noise).sqrt(noise)
    return _shortened(longer, _shifts(high), high, ridge, solves=2, rough=False)


def _shortened(
    change: Float[Values, "batch r longer"],
    shifted: Float[Values, "batch copies longer"],
    high: Rows,
    ridge: Numbers,
    solves: int,
    rough: Values | bool,
) -> Rows:
    """The part of `change + K G` that lies within `G`, for the `K` that leaves the least outside.

    Entry (a, b) of `K_l` adds row b of `G`, delayed by l, to row a. Since `K_-l = -K_l^T`, it also
    takes row a, advanced by l, from row b. The `ridge` keeps `K` small where it has hardly any
    effect, and each further solve squares the bias that this causes.
    """
    xp, (count, r, length) = namespace(change, shifted), high.shape
    if not (lags := shifted.shape[1] // (2 * r)):
        return _inside(change, high)
    copies, margin = shifted.reshape(count, 2 * lags + 1, r, shifted.shape[-1]), 2 * r * lags
    late, early = copies[:, lags + 1 :, :, margin + length :], copies[:, :lags, :, :margin][:, ::-1]
    if rough is False:
        R = _triangle_by_qr(late, early, ridge)
    else:
        R = xp.cond(rough, _triangle_by_cholesky, _triangle_by_qr, late, early, ridge)

    def through_triangles(R: Values, right: Values) -> Values:
        solve = functools.partial(xp.solve_triangular, R, lower=False)
        return solve(solve(right, adjoint=True))

    for _ in range(solves):
        slope = einsum("nax,nlbx->nlab", change[..., margin + length :], late)
        slope = slope - einsum("nlax,nbx->nlab", early, change[..., :margin])
        K = -xp.for_each_matrix(through_triangles, R, slope.reshape(count, lags * r * r, 1))
        K = K.reshape(slope.shape)
        # K(z) as one block row, from its earliest lag. A sum over lags and rows as two axes
        # would be a product that XLA's GPU compiler cannot tile for every r.
        blocks = xp.concatenate([-K[:, ::-1].mT, xp.zeros_like(K[:, :1]), K], axis=1)
        change = change + matmul(polyphase.as_rows(blocks), shifted)
    return _inside(change, high)


def _triangle_by_qr(late: Ends, early: Ends, ridge: Numbers) -> Values:
    """`R^T R = J^T J + ridge^2 I`, where `J` takes the entries of `K` to the excess.

    Its Q is not formed, which a GPU's library would do for one matrix at a time.
    """
    xp, (count, lags, r, margin) = namespace(late, early), late.shape
    same = np.eye(r, dtype=bool)
    after = xp.where(same[:, None, :, None], late[:, :, None, :, None], 0)
    before = xp.where(same[:, :, None], early[:, :, :, None, None], 0)
    parts = [x.reshape(count, lags * r * r, r * margin) for x in (after, before)]
    damped = ridge[:, None, None] * np.eye(lags * r * r, dtype=ridge.dtype)
    return xp.linalg.qr(xp.concatenate([*parts, damped], axis=2).mT, mode="r")


def _triangle_by_cholesky(late: Ends, early: Ends, ridge: Numbers) -> Values:
    """The same `R` from `J^T J`, in a tenth of the time. The ridge must exceed its rounding."""
    xp, (count, lags, r, _) = namespace(late, early), late.shape
    same, size = np.eye(r, dtype=late.dtype), lags * r * r
    after, before = (einsum("nlax,nmcx->nlamc", x, x) for x in (late, early))
    gram = after[:, :, None, :, :, None, :] * same[:, None, None, :, None]
    gram = gram + before[:, :, :, None, :, :, None] * same[:, None, None, :]
    damping = xp.maximum(ridge**2, 8 * size * np.finfo(ridge.dtype).eps)[:, None, None]
    gram = gram.reshape(count, size, size) + damping * np.eye(size, dtype=late.dtype)
    return xp.for_each_matrix(xp.cholesky, gram).mT


def _misfits(high: Rows, shifted_low: Values, shifted_high: Values) -> tuple[Values, Values]:
    """The coefficients of `G E*` and of `G G* - I`, side by side."""
    across, within = (matmul(high, _inside(x, high).mT) for x in (shifted_low, shifted_high))
    _, r, width = within.shape
    return across, within - np.eye(r, width, (width - r) // 2, dtype=within.dtype)


def _shifts(rows: Rows) -> Float[Values, "batch shifted_rows longer"]:
    """The rows under every shift at which they overlap themselves, the earliest first."""
    xp, (count, r, length) = namespace(rows), rows.shape
    shifts = 2 * ((length - 1) // (2 * r)) + 1
    longer = length + (shifts - 1) * 2 * r
    # Copies that are 2 r longer than the result's rows each come to lie 2 r further to the right.
    padded = xp.pad(rows, ((0, 0), (0, 0), (0, longer + 2 * r - length)))
    copies = xp.tile(padded, (1, 1, shifts))[..., : shifts * longer]
    by_shift = copies.reshape(count, r, shifts, longer).swapaxes(1, 2)
    return by_shift.reshape(count, shifts * r, longer)


def _inside(longer: Values, rows: Rows) -> Values:
    margin = (longer.shape[-1] - rows.shape[-1]) // 2
    return longer[..., margin : margin + rows.shape[-1]]


def _outside(longer: Values, rows: Rows) -> Values:
    margin = (longer.shape[-1] - rows.shape[-1]) // 2
    parts = longer[..., :margin], longer[..., margin + rows.shape[-1] :]
    return namespace(longer).concatenate(parts, axis=-1)


def _as_taps(rows: Rows) -> Filters:
    count, r, length = rows.shape
    return rows.reshape(count, r, length // r, r).swapaxes(1, 2)


def _largest(matrices: Float[Values, "batch _ _"]) -> Numbers:
    return abs(matrices).max(axis=(1, 2))


def _noise_of(lowpass: Filters) -> Numbers:
    defect = polyphase.duality_defect(lowpass, lowpass)
    return namespace(defect).maximum(defect, np.finfo(defect.dtype).eps)


def _entries_of_a_step(rows: Rows) -> int:
    """The entries of a step's least-squares matrix, or for a short filter of its shifted rows."""
    return max(rows.shape[1], 3) * (rows.shape[1] * rows.shape[2] ** 2)


def _chunk_sizes(entries: int) -> tuple[int, int]:
    """The filters in a chunk on a CPU, and the work entries of one, at 32 real numbers for each."""
    return max(_CPU_ENTRIES // entries, 1), -(-entries // 8)
