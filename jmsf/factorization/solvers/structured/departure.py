"""What would change if a zero lay just inside the circle, and not on it.

Let `H x` vanish at the point `w`, and write `g = H x / (1 - w / z)`. Moving that zero inward by `d`
changes H by `d g (1 + w / z) / 2`, but P only by `d^2 g g*`. The fit takes each `d^2` as one more
unknown, and so learns how large `d` may be.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes, adjoint, matmul
from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import as_values
from jmsf.factorization.judge import Rings
from jmsf.factorization.solvers.structured.conditions import Zeros, waves_at, widths
from jmsf.factorization.solvers.structured.pattern import Group
from jmsf.polynomial.products import block_misfit


class Departures(NamedTuple):
    """One for each zero, and each direction `x` in which it can leave."""

    changes: Lanes  # of P for a unit `d^2`, (r, r, taps, departures, lanes)
    speeds: Array  # the largest change of H for a unit `d`, (departures, lanes)


def departures(H: Lanes, zeros: Zeros, group: Group) -> Departures:
    xp = namespace(H)
    r, rank, taps, count = H.shape
    waves = waves_at(zeros.angles, group, taps)
    terms = H.astype(waves.dtype)[:, :, :, None] * waves
    if len(group.chains) < rank:
        terms = matmul(terms, _null_space(terms[:rank].sum(axis=2), zeros, group)[:, :, None])
    if len(group.chains) > 1:
        directions = as_values(_directions(group)).astype(waves.dtype)
        terms = matmul(terms, directions[..., None, None, None])
    sums = xp.cumsum(terms, axis=2)
    g = (sums * waves.conj()).swapaxes(1, 2).reshape(r, 1, taps, -1)
    changes = -block_misfit(xp.zeros((r, r, *g.shape[2:]), g.dtype), g)
    speeds = abs(sums - terms / 2).max(axis=(0, 2)).reshape(-1, count)
    if group.paired:
        changes, speeds = 2 * changes.real, 2 * speeds
    # If all m zeros of a chain move, P changes m times as much, and so does H.
    return Departures(changes.reshape(r, r, taps, -1, count), speeds * group.chains[-1] ** 0.5)


def rings(P: Lanes, H: Lanes, zeros: Zeros, group: Group) -> Rings:
    """How far H moves if a group's multiple zeros split into rings.

    A ring is Butterworth's, whose distances from the circle add up to `radius / sin(pi / 2m)`.
    """
    xp, (_, rank, taps, count), m = namespace(H), H.shape, group.chains[-1]
    waves = waves_at(zeros.angles, group, taps)
    ahead = (P[:rank, :rank, 1:, None] * (waves[:1] * waves[1:].conj())).sum(axis=2)
    values = P[:rank, :rank, :1] + ahead + adjoint(ahead)
    if len(group.chains) < rank:
        null = zeros.frames[0][:, : len(group.chains)]
        values = matmul(adjoint(null), matmul(values, null))
    speeds = departures(H, zeros, group).speeds.reshape(-1, group.size, count).max(axis=0) / m**0.5
    displacements = speeds * widths(H[:rank], zeros, group) / float(np.sin(np.pi / 2 / m))
    return Rings(linalg.diagonal(values).max(axis=0), displacements, xp.full_like(displacements, m))


def displacements(leftovers: Lanes, speeds: Array) -> tuple[Array, Array]:
    """How far H moves at the distances that fit best, and at those that unit noise could hide.

    `leftovers` is the triangular factor of what the fit leaves of each change, and last of P.
    """
    xp = namespace(speeds)
    if not len(speeds):
        return (speeds.sum(axis=0),) * 2
    inverse = linalg.invert_lower(adjoint(leftovers[:-1, :-1]))
    best = xp.maximum((inverse * leftovers[:-1, -1:]).sum(axis=0), 0)
    uncertainty = xp.sqrt((inverse**2).sum(axis=0))
    return (speeds * xp.sqrt(best)).sum(axis=0), (speeds * xp.sqrt(uncertainty)).sum(axis=0)


def _null_space(value: Lanes, zeros: Zeros, group: Group) -> Lanes:
    """The null space of H at each zero, as what is orthogonal to the rows that do not vanish."""
    nullity = len(group.chains)
    rows = matmul(adjoint(value), zeros.frames[0][:, nullity:])
    columns = namespace(value).concatenate([rows, linalg.generic_like(value[:, :nullity])], axis=1)
    return linalg.orthonormal_columns(columns)[:, -nullity:]


def _directions(group: Group) -> np.ndarray:
    """Unit columns `x` whose products `x x^H` span the Hermitian matrices of the null space."""
    units, phases = np.eye(len(group.chains)), [1] if group.point else [1, 1j]
    pairs = itertools.combinations(units, 2)
    return np.stack([*units, *((a + phase * b) / 2**0.5 for a, b in pairs for phase in phases)], 1)
