"""Turn zeros with Jordan chains, as the search finds them, into the frames that the fit moves."""

import collections

import numpy as np

from jmsf.factorization.solvers.structured.conditions import Zeros, span_of
from jmsf.factorization.solvers.structured.pattern import Group
from jmsf.polynomial import circle
from jmsf.polynomial.chains import Zero


def as_groups(found: list[Zero], P: np.ndarray) -> tuple[list[Group], list[Zeros]]:
    """For all the zeros of a factor of `P`, conjugates included."""
    angles = circle.wrap(np.array([zero.angle for zero in found]))
    members: dict[Group, list[tuple[float, list[np.ndarray]]]] = collections.defaultdict(list)
    for index, (zero, angle) in enumerate(zip(found, angles, strict=True)):
        kind = Group(tuple(map(len, zero.chains)), 1)
        if np.isrealobj(P):
            if np.abs(circle.wrap(angles + angle)).argmin() == index:  # it is its own conjugate
                point, angle = (1, 0.0) if np.cos(angle) > 0 else (-1, np.pi)
                kind = kind._replace(point=point)
            elif angle > 0:
                kind = kind._replace(paired=True)
            else:
                continue
        members[kind].append((angle, _frames(zero, len(P), real=bool(kind.point))))

    groups = [kind._replace(size=len(own)) for kind, own in members.items()]
    return groups, [_side_by_side(*zip(*own, strict=True)) for own in members.values()]


def _side_by_side(angles: tuple[float, ...], frames: tuple[list[np.ndarray], ...]) -> Zeros:
    levels = [np.stack(level, axis=-1)[..., None] for level in zip(*frames, strict=True)]
    return Zeros(np.array(angles)[:, None], levels)


def _frames(zero: Zero, taps: int, real: bool) -> list[np.ndarray]:
    """At each level the chains' first vectors span the rows that vanish."""
    r, ratio = zero.chains[0].shape[1], zero.span / span_of(taps)
    chains = [chain * ratio ** np.arange(len(chain))[:, None] for chain in zero.chains]
    frames = []
    while chains:  # each pass shortens them all
        if (nullity := len(chains)) < r:
            first = np.stack([chain[0].conj() for chain in chains], axis=1)
            frames.append(np.linalg.svd(np.hstack([first.real, first.imag]) if real else first)[0])
            chains = [chain @ frames[-1] for chain in chains]
        # Dividing the vanishing rows by the distance shifts the others' part of each chain.
        longer = [chain for chain in chains if len(chain) > 1]
        chains = [np.hstack([chain[:-1, :nullity], chain[1:, nullity:]]) for chain in longer]
    return frames
