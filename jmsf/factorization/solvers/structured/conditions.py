"""What a group of zeros asks of the factor, as linear conditions that depend on their parameters.

At a zero, turn the channels so that the rows of H that vanish come first, and divide those rows by
the distance from the zero. Repeat while some chain is longer. The turns are the zero's `frames`,
and with its angle they are its parameters. Arrays end in the axes (zeros, lanes).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes, adjoint, matmul, outer
from jmsf.backends.dispatch import einsum, namespace
from jmsf.core.arrays import Values
from jmsf.factorization.solvers.structured.deflation import null_vectors
from jmsf.factorization.solvers.structured.pattern import Group
from jmsf.polynomial.chebyshev import centred_lags, chebyshev_basis, taylor_in_chebyshev


class Zeros(NamedTuple):
    angles: Values
    frames: list[Lanes]  # one unitary matrix for each level at which some row does not vanish


class Conditions(NamedTuple):
    rows: Array  # orthonormal, (multiplicity, r, taps, ...); they annihilate each column of H
    # Gives the derivatives of `rows @ H` by each real parameter.
    # Their shape is (parameters, multiplicity, r, ...).
    slopes: Callable[[], Array]


def find_frames(
    H: Lanes, zeros: Zeros, group: Group, find: Callable[[Array, int], Lanes] | None = None
) -> Zeros:
    """The zeros with all their frames. A missing one comes from `find(series, nullity)`."""
    frames = list(zeros.frames)

    def turn(at: int, nullity: int, series: Array) -> Array:
        if at == len(frames):
            frames.append((find or _frame_of)(series, nullity))
        return _in_frame(frames[at], series)

    if _turning(group, len(H)):
        _descend(_series(H, _basis(zeros.angles, group, H), group), group.nullities, turn)
    return Zeros(zeros.angles, frames)


def regrouped(arrays: Sequence[Array], groups: list[Group], r: int) -> list[Zeros]:
    """The `Zeros` of each group, from a flat list of all their angles and frames."""
    rest = iter(arrays)
    return [Zeros(next(rest), [next(rest) for _ in _turning(group, r)]) for group in groups]


def vanishing_rows(series: np.ndarray, frames: list[Lanes], group: Group) -> Lanes:
    """The rows that vanish at each level, from Taylor coefficients (r, columns, order)."""
    xp = namespace(*frames)
    lanes = xp.broadcast_to(series[..., None, None], series.shape + frames[0].shape[2:])
    return _descend(lanes, group.nullities, lambda at, _, own: _in_frame(frames[at], own))


def conditions_at(H: Lanes, zeros: Zeros, group: Group) -> Conditions:
    """The linear conditions under which a polynomial like `H` has this group of zeros."""
    xp = namespace(H)
    r, _, taps, _ = H.shape
    basis = _basis(zeros.angles, group, H)
    degrees, tail = len(basis), basis.shape[2:]
    if turns := _turning(group, r):
        unit = np.einsum("da,ij->ijda", _taylor(taps, group), np.eye(r)).astype(basis.dtype)
        moments = vanishing_rows(unit.reshape(r, r * degrees, -1), zeros.frames, group)
        mix = linalg.whitener_of(outer(moments, moments))
        moments = matmul(mix, moments).reshape(-1, r, degrees, 1, *tail)
        rows = (moments * basis[None, None]).sum(axis=2)
    else:  # whole derivatives vanish, and the basis itself is the most accurate way to say so
        rows = np.eye(r, dtype=basis.dtype)[None, :, :, None, None, None] * basis[:, None, None]
        rows = rows.reshape(-1, r, taps, *tail)

    def slopes() -> Array:
        parts = [apply_rows(rows, H)[None][:0]]
        if turns:
            changes = _frame_slopes(_series(H, basis, group), zeros.frames, group)
            parts.append(xp.moveaxis(matmul(mix[:, :, None], changes), 2, 0))
        if not group.point:
            lags = (-1j * centred_lags(taps)).astype(rows.dtype)[None, None, :, None, None]
            parts.append(apply_rows(rows * lags, H)[None])
        return xp.concatenate(parts)

    return Conditions(rows, slopes)


def widths(H: Lanes, zeros: Zeros, group: Group) -> Array:
    """A bound on w, where H's least singular value is `(x / w)^m` at an angle x from a zero."""
    r, m, last = len(H), group.chains[-1], group.nullities[-1]
    # One more level, at which every row counts, gives what is left of H without the zero.
    deeper = group._replace(chains=(1,) * (r - 1) + (m + 1,))
    series = _series(H, _basis(zeros.angles, deeper, H), deeper)
    rest = _descend(series, [*group.nullities, r], lambda at, _, s: _in_frame(zeros.frames[at], s))
    inverse = linalg.whiten(outer(rest[-r:], rest[-r:]), linalg.identity_like(rest[-r:, :last]))
    return linalg.energy(inverse) ** (0.5 / m) / span_of(H.shape[2])


def apply_rows(rows: Array, H: Lanes) -> Lanes:
    return (rows[:, :, None] * H.astype(rows.dtype)[None, :, :, :, None]).sum(axis=(1, 3))


def far_start(like: Lanes, zeros: list[Zeros], groups: list[Group]) -> Lanes:
    """A minimum-phase polynomial with these zeros, from which Newton's method converges.

    Of all that have them, the one nearest to the identity has the largest `C_0` for its energy.
    Reflecting a zero from outside the circle would enlarge it, so there is none outside.
    """
    xp = namespace(like)
    r, _, taps, count = like.shape
    identity = linalg.identity_polynomial(like)
    if not groups:
        return identity
    parts = []
    for own, group in zip(zeros, groups, strict=True):
        rows = xp.moveaxis(conditions_at(identity, own, group).rows, 3, 0)
        rows = rows.reshape(-1, r * taps, count)
        parts += [rows.real, rows.imag] if group.paired else [rows]
    rows = linalg.orthonormal_rows(xp.concatenate(parts)).reshape(-1, r, taps, count)
    nearest = identity - einsum("makl,mbl->abkl", rows.conj(), rows[:, :, 0])
    # This gives its columns unit energy and makes C_0 triangular, as in the answer.
    row = linalg.whiten(nearest[:, :, 0], linalg.to_row(adjoint(nearest)))
    return adjoint(linalg.from_row(row))


def waves_at(angles: Array, group: Group, taps: int) -> Array:
    """`z^-k` at each zero, times a phase that is the same for all k: (taps, ...)."""
    xp = namespace(angles)
    if group.point:
        is_odd = (np.arange(taps) % 2 == 1)[:, None, None]
        return xp.where(is_odd & (abs(angles[None]) > 1), -1, 1).astype(angles.dtype)
    phases = centred_lags(taps).astype(angles.dtype)[:, None, None] * angles[None]
    return xp.from_parts(xp.cos(phases), -xp.sin(phases))


def span_of(taps: int) -> int:
    """The unit of the lags in a Taylor series, which keeps their powers near one."""
    return max(taps // 2, 1)


def moved(zeros: Zeros, step: Array, group: Group) -> Zeros:
    """The zeros after a step in the parameters that `Conditions.slopes` refers to."""
    turns = zip(zeros.frames, _turns(zeros.frames, step, group), strict=True)
    frames = [linalg.orthonormal_columns(frame + turn) for frame, turn in turns]
    return Zeros(zeros.angles if group.point else zeros.angles + step[-1], frames)


def _frame_of(series: Array, nullity: int) -> Lanes:
    size = linalg.energy(series).sum(axis=0)[None, None]
    null = null_vectors(outer(series[:, :, 0], series[:, :, 0]), nullity, size)
    others = linalg.generic_like(series[:, :, 0])[:, nullity:]
    return linalg.orthonormal_columns(namespace(series).concatenate([null, others], axis=1))


def _frame_slopes(series: Array, frames: list[Lanes], group: Group) -> Lanes:
    """The derivatives of the vanishing rows by the frames, as (rows, r, parameters, ...)."""
    xp = namespace(series)
    count, tail = _frame_parameters(group, len(series)), series.shape[3:]
    units = xp.eye(count, dtype=series.real.dtype)[..., None, None]
    widened = [xp.broadcast_to(F[:, :, None], (*F.shape[:2], count, *tail)) for F in frames]
    turns = _turns(widened, xp.broadcast_to(units, (count, count, *tail)), group)

    def by_product_rule(at: int, _: int, both: Array) -> Array:
        """`both` has the series first on its fourth axis, and then its slopes."""
        value, slopes = xp.split(_in_frame(frames[at][:, :, None], both), [1], axis=3)
        return xp.concatenate([value, slopes + _in_frame(turns[at], both[:, :, :, :1])], axis=3)

    start = xp.pad(series[:, :, :, None], [(0, 0)] * 3 + [(0, count), (0, 0), (0, 0)])
    return _descend(start, group.nullities, by_product_rule)[:, :, 1:]


def _in_frame(frame: Lanes, series: Array) -> Array:
    r = len(frame)
    if isinstance(series, np.ndarray) and frame.size == r * r:  # as in the search: one product
        return (frame.reshape(r, r).conj().T @ series.reshape(r, -1)).reshape(series.shape)
    return matmul(adjoint(frame)[:, :, None], series)


def _turns(frames: list[Lanes], step: Array, group: Group) -> list[Lanes]:
    """Each frame's change to first order. Its parameters mix its vanishing rows with the others."""
    xp = namespace(step)
    if frames and not group.point:
        count = _frame_parameters(group, len(frames[0])) // 2
        step = xp.from_parts(step[:count], step[count : 2 * count])
    result, nullities = [], _turning(group, len(frames[0])) if frames else []
    for frame, nullity in zip(frames, nullities, strict=True):
        null, others = frame[:, :nullity], frame[:, nullity:]
        X, step = xp.split(step, [others.shape[1] * nullity])
        X = X.reshape(-1, nullity, *X.shape[1:])
        result.append(xp.concatenate([matmul(others, X), -outer(null, X)], axis=1))
    return result


def _turning(group: Group, r: int) -> list[int]:
    """The nullities of the levels that have a frame."""
    return [nullity for nullity in group.nullities if nullity < r]


def _frame_parameters(group: Group, r: int) -> int:
    return sum(c * (r - c) for c in _turning(group, r)) * (1 if group.point else 2)


def _descend(
    series: Array, nullities: list[int], turn: Callable[[int, int, Array], Array]
) -> Lanes:
    """The rows that must vanish, from Taylor coefficients of shape (r, columns, order, ...)."""
    xp = namespace(series)
    vanishing, turns = [], 0
    for nullity in nullities:
        if nullity < len(series):
            series = turn(turns, nullity, series)
            turns += 1
        vanishing.append(series[:nullity, :, 0])
        series = xp.concatenate([series[:nullity, :, 1:], series[nullity:, :, :-1]])
    return xp.concatenate(vanishing)


def _basis(angles: Array, group: Group, H: Lanes) -> Array:
    """Orthonormal polynomials in the lag, at each zero's frequency: (degrees, taps, ...)."""
    taps = H.shape[2]
    waves = waves_at(angles, group, taps)
    polynomials = chebyshev_basis(taps, min(taps, group.chains[-1]))[0]
    return polynomials.T.astype(waves.dtype)[..., None, None] * waves[None]


def _taylor(taps: int, group: Group) -> np.ndarray:
    order = group.chains[-1]
    return taylor_in_chebyshev(taps, order, span_of(taps))[: min(taps, order)]


def _series(H: Lanes, basis: Array, group: Group) -> Array:
    """The Taylor coefficients of H at each zero, (r, r, order, ...)."""
    weights = einsum("da,dk...->ak...", _taylor(H.shape[2], group).astype(basis.dtype), basis)
    return (H.astype(basis.dtype)[:, :, None, :, None] * weights[None, None]).sum(axis=3)
