"""One zero of P on the circle, as the search grows it, and the zero of H that belongs to it.

If P has Jordan chains of lengths `2 m` there, their first halves are the chains of H.
"""

import collections
from typing import NamedTuple

import numpy as np

from jmsf.backends.batched_linalg import Lanes
from jmsf.core.arrays import as_values
from jmsf.factorization.solvers.structured.conditions import (
    Zeros,
    find_frames,
    span_of,
    vanishing_rows,
)
from jmsf.factorization.solvers.structured.pattern import Group
from jmsf.polynomial import circle


class Zero(NamedTuple):
    group: Group
    place: Zeros

    @classmethod
    def at(cls, angle: float, *chains: int) -> "Zero":
        return cls(Group(chains, 1), Zeros(as_values(np.full((1, 1), angle)), []))

    @property
    def angle(self) -> float:
        return self.place.angles.item()

    def extended(self, two_sided: Lanes, count: int) -> "Zero":
        """The zero with its `count` longest chains two vectors longer, as fits P best."""
        chains = self.group.chains or (0,) * count
        group = Group((*chains[:-count], *(length + 2 for length in chains[-count:])), 1)
        return Zero(group, find_frames(two_sided, self.place, group, _weakest_first))


def without_conjugates(found: list[Zero], all_paired: bool = False) -> list[Zero]:
    """The zeros of a real P, with one for each conjugate pair. The others are put at 1 or -1."""
    angles, kept = np.array([zero.angle for zero in found]), []
    for index, (group, place) in enumerate(found):
        if not all_paired and np.abs(circle.wrap(angles + angles[index])).argmin() == index:
            kept.append(Zero(group._replace(point=1 if np.cos(angles[index]) > 0 else -1), place))
        elif all_paired or np.sin(angles[index]) > 0:
            kept.append(Zero(group._replace(paired=True), place))
    return kept


def as_groups(found: list[Zero], P: np.ndarray) -> tuple[list[Group], list[Zeros]]:
    """The zeros of H, with those that have the same chains side by side in one group."""
    members: dict[Group, list[tuple[float, list[np.ndarray]]]] = collections.defaultdict(list)
    for zero in found:
        kind = zero.group._replace(chains=tuple(length // 2 for length in zero.group.chains))
        angle = float(np.arccos(kind.point) if kind.point else circle.wrap(zero.angle))
        members[kind].append((angle, _halved_frames(zero, len(P))))
    groups = [kind._replace(size=len(own)) for kind, own in members.items()]
    return groups, [_side_by_side(*zip(*own, strict=True)) for own in members.values()]


def _side_by_side(angles: tuple[float, ...], frames: tuple[list[np.ndarray], ...]) -> Zeros:
    levels = [np.stack(level, axis=-1)[..., None] for level in zip(*frames, strict=True)]
    return Zeros._make((np.array(angles)[:, None], levels))


def _weakest_first(series: Lanes, _nullity: int) -> Lanes:
    return as_values(np.linalg.svd(series[:, :, 0, 0, 0])[0])[:, ::-1, None, None]


def _halved_frames(zero: Zero, taps: int) -> list[np.ndarray]:
    """The frames of H's zero, from those of P's.

    At each level of H, the first vectors of its chains span the rows that vanish.
    """
    if not zero.place.frames:
        return []
    r, nullities = len(zero.place.frames[0]), zero.group.nullities
    ratio = span_of(2 * taps - 1) / span_of(taps)
    units = np.eye(r * len(nullities)).reshape(r, len(nullities), -1).swapaxes(1, 2)
    rows = vanishing_rows(units, zero.place.frames, zero.group).reshape(-1, r, len(nullities))
    levels = np.split(rows.swapaxes(1, 2), np.cumsum(nullities))
    frames: list[np.ndarray] = []
    for length, nullity in enumerate(nullities[1::2], 1):
        # A condition holds its chain backward. Each level of H takes one vector off the chain.
        chains = levels[2 * length - 1][:, length : 2 * length][:, ::-1]
        chains, turns = chains * ratio ** np.arange(length)[:, None], iter(frames)
        for earlier in nullities[1 : 2 * length - 1 : 2]:
            chains = chains @ next(turns) if earlier < r else chains
            chains = np.concatenate([chains[:, :-1, :earlier], chains[:, 1:, earlier:]], axis=2)
        if nullity < r:
            first = chains[:, 0].conj().T
            parts = [first.real, first.imag] if zero.group.point else [first]
            frames.append(np.linalg.svd(np.hstack(parts))[0])
    return frames
