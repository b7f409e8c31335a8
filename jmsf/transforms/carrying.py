"""Keep the part of a signal's end vectors that a mirror on those vectors cannot reflect.

A vector that is its own mirror image has no antisymmetric part. So that part is taken out of the
input's first and last vectors before they are filtered. Each band has an end vector on its own
mirror, with as much room left empty, and there the two parts are carried.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.arrays import einsum, matmul, namespace


class Carry(NamedTuple):
    """Matrices on the four end vectors of two bands, or on the two of an input, end to end."""

    spare: Array  # the input's parts to take out
    store: Array  # from the input to the bands
    occupied: Array  # the bands' parts that hold them
    restore: Array

    def through(self, pre: Array, post: Array) -> "Carry":
        """For input that is yet to be multiplied by a prefilter."""
        pre, post = _on_diagonal([pre] * 2), _on_diagonal([post] * 2)
        spare = matmul(post, matmul(self.spare, pre))
        return Carry(spare, matmul(self.store, pre), self.occupied, matmul(post, self.restore))

    def taken_out(self, x: Array, axis: int) -> tuple[Array, list[Array]]:
        """The input without those parts, and what each band's ends get."""
        ends = _ends([x], len(self.spare) // 2, axis)
        stored = namespace(x).split(_times(self.store, ends, axis), 2, axis)
        return added_to_ends(x, -_times(self.spare, ends, axis), axis), stored

    def taken_back(self, bands: list[Array], axis: int) -> tuple[list[Array], Array]:
        """The bands without those parts, and what the input's ends get."""
        ends = _ends(bands, len(self.spare) // 2, axis)
        held = namespace(ends).split(_times(self.occupied, ends, axis), 2, axis)
        emptied = [added_to_ends(band, -own, axis) for band, own in zip(bands, held, strict=True)]
        return emptied, _times(self.restore, ends, axis)


def carry_between(mirror: Array, band_mirrors: list, on_first: tuple[Array, ...]) -> Carry:
    """`on_first` says for the input and for each band whether its first vector is on a mirror."""
    xp, r = namespace(mirror), len(mirror)
    active, *firsts = (flag.astype(mirror.dtype) for flag in on_first)
    odd, *rooms = (active * (np.eye(r, dtype=M.dtype) - M) / 2 for M in (mirror, *band_mirrors))
    spare = _on_diagonal([odd] * 2)
    occupied = _on_diagonal(
        [
            share * room
            for room, first in zip(rooms, firsts, strict=True)
            for share in (first, 1 - first)
        ]
    )
    # Any matrix in general position pairs the parts with the rooms, the first with the lowpass one.
    generic = np.random.default_rng(0).standard_normal((r, r)).astype(mirror.dtype)
    pairing = matmul(matmul(occupied, _on_diagonal([np.vstack([generic] * 2)] * 2)), spare)
    left, sizes, right = xp.linalg.svd(xp.stop_gradient(pairing), full_matrices=False)
    isometry = matmul(left * (sizes > np.finfo(mirror.dtype).eps ** 0.5), right)
    return Carry(spare, isometry, occupied, matmul(spare, matmul(isometry.T, occupied)))


def added_to_ends(x: Array, change: Array, axis: int) -> Array:
    """With the two halves of `change` added to the first and the last vector."""
    xp, r = namespace(x, change), change.shape[axis] // 2
    places = np.r_[:r, x.shape[axis] - r : x.shape[axis]]
    return xp.added(x, (slice(None),) * axis + (places,), change)


def _ends(arrays: list[Array], r: int, axis: int) -> Array:
    xp, length = namespace(*arrays), arrays[0].shape[axis]
    parts = [xp.slice_in_dim(x, at, at + r, axis=axis) for x in arrays for at in (0, length - r)]
    return xp.concatenate(parts, axis)


def _times(matrix: Array, x: Array, axis: int) -> Array:
    xp = namespace(matrix, x)
    product = einsum("ij,...j->...i", matrix.astype(x.dtype), xp.moveaxis(x, axis, -1))
    return xp.moveaxis(product, -1, axis)


def _on_diagonal(blocks: list) -> Array:
    xp, count = namespace(*blocks), len(blocks)
    return xp.block([[block * (i == j) for j in range(count)] for i, block in enumerate(blocks)])
