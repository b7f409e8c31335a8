"""Blocked Cholesky factorization of banded matrices, side by side in lanes.

This is the outer product form of Cholesky's method (Golub and Van Loan, 2013), by blocks.
A step finds one block row of the upper factor `R = L^H`, and notes what that takes from
the next `n` rows. It has `r` pivots in sequence, where a row of `L` would have `n r`.
"""

import functools
import math

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import known_size
from jmsf.core.limits import MAX_WIDTH, check_size
from jmsf.factorization.bauer import storage
from jmsf.runtime.timing import Work

LARGEST_GROUP = 16  # rows in a step, which is enough for a matrix product to run at speed
_CACHED_ENTRIES = 2**17  # of a stretch of rows, which is reordered within the second-level cache
_MOST_STRETCHES = 32  # reverse mode passes over the whole band for each


def eliminate(update: Lanes, row: Lanes) -> tuple[Lanes, Lanes]:
    """One step, from the matrix's next block `row`, which starts on the diagonal.

    `update` is what the earlier rows take from this one and the next `n`, and ends in a block row
    and a block column of zeros. Returns the next update, and the factor's row.
    """
    xp, r = namespace(update, row), len(row)
    unrolled = linalg.fits_one_kernel(update, r)
    factor = xp.barrier(linalg.cholesky_rows(row - update[:r], unrolled))
    rest = factor[:, r:]
    moved_up = update[r:, r:] + linalg.matmul(linalg.adjoint(rest), rest, unrolled)
    return xp.padded_like(update, moved_up), factor


def factor_bands(bands: Array) -> Array:
    """The lower factors of a chunk of bands, of shape (count, size, n + 1, r, r).

    A step takes a group of block rows, and the groups are brought into lanes a stretch at a time.
    A band that breaks down, or that `storage` finds fault with, gets NaN.
    """
    xp = namespace(bands)
    count, size, taps, r, _ = bands.shape
    group = _group_size(taps, r)
    stretches = _count_stretches(bands, group)
    length = group * -(-size // (group * stretches))

    def step(update: Lanes, row: Lanes) -> tuple[Lanes, Lanes]:
        return eliminate(update, storage.hermitian(row, r))

    def stretch(index: Array, state: tuple[Lanes, Array, Array]) -> tuple[Lanes, Array, Array]:
        update, earlier, L = state
        first = size - (stretches - index) * length  # the first stretch may start before the matrix
        rows = _upper_rows(bands, first, length, group)
        update, upper = linalg.run_loop(functools.partial(xp.scan, step), group * r, update, rows)
        upper, start = xp.concatenate([earlier, upper]), xp.maximum(first, 0)
        new = _lower_rows(upper, len(earlier) * group + start - first, min(length, size), group, r)
        return update, upper[-len(earlier) :], xp.dynamic_update_slice_in_dim(L, new, start, 1)

    earlier = xp.zeros((-(-taps // group), group * r, (group + taps - 1) * r, count), bands.dtype)
    update = xp.where(storage.is_by_columns(bands), np.nan, _no_update(earlier[0]))
    body = xp.checkpoint(stretch) if stretches > 1 else stretch
    start = update, earlier, xp.zeros_like(bands)
    return xp.fori_loop(np.int32(0), np.int32(stretches), body, start)[2]


def _upper_rows(bands: Array, first: Array, length: int, group: int) -> Array:
    """Rows of the upper triangle, as (groups, group * r, (group + n) * r, lanes).

    Rows of the identity, which nothing is coupled to, stand before the matrix's first.
    """
    xp = namespace(bands)
    count, size, taps, r, _ = bands.shape
    blocks = bands.reshape(count, size * taps, r, r)
    row = first + xp.arange(length, dtype=np.int32).reshape(-1, group, 1)
    lag = np.arange(group + taps - 1, dtype=np.int32) - np.arange(group, dtype=np.int32)[:, None]
    inside = (row >= 0) & (row + lag < size) & (lag >= 0) & (lag < taps)
    identity = (lag == 0)[..., None, None] * np.eye(r, dtype=bands.dtype)
    found = xp.take_clipped(blocks, (row + lag) * taps + lag, 1)
    adjoints = xp.where(inside[..., None, None], found.conj(), identity)
    return adjoints.transpose(1, 2, 5, 3, 4, 0).reshape(length // group, group * r, -1, count)


def _lower_rows(upper: Array, first: Array, length: int, group: int, r: int) -> Array:
    """Rows of the lower band, from those of the upper triangle that reach them."""
    xp = namespace(upper)
    groups, _, width, count = upper.shape
    blocks = upper.reshape(groups * group, r, width // r, r, count).transpose(0, 2, 3, 1, 4)
    lag = np.arange(width // r - group + 1, dtype=np.int32)
    row = first + xp.arange(length, dtype=np.int32)[:, None] - lag
    flat = blocks.reshape(groups * group * width // r, r, r, count)
    found = xp.take_clipped(flat, row * (width // r) + row % group + lag, 0)
    return xp.moveaxis(found.conj(), -1, 0)


def toeplitz_rows(P: Lanes, size: int, stretches: int) -> Array:
    """The last block row of `L` in each of so many stretches, of which the last ends at `size`.

    The rows are stored as factors are in lanes, and nothing else is kept. Reverse mode keeps one
    update for each stretch, and the rows of one stretch at a time.
    """
    xp, r = namespace(P), len(P)
    taps = P.shape[1] // r
    length = max(-(-size // stretches), taps)

    def run(update: Lanes, P: Lanes, unroll: int) -> Array:
        identity, lag = linalg.identity_like(P), np.arange(taps * r)[:, None] // r

        def advance(_: int, state: tuple[Lanes, Lanes, Array]) -> tuple[Lanes, Lanes, Array]:
            update, last, left = state
            # Rows of the identity, which nothing is coupled to, come before the first.
            update, factor = eliminate(update, xp.where(left > size, identity, P))
            # Block k of a row of L comes from the row of R that is k before it.
            return update, xp.where(lag == (left - 1) % length, factor, last), left - 1

        @xp.checkpoint
        def stretch(state: tuple[Lanes, Array], _: None) -> tuple[tuple[Lanes, Array], Lanes]:
            start = state[0], xp.zeros_like(P), state[1]
            update, last, left = xp.fori_loop(0, length, advance, start, unroll=unroll)
            return (update, left), last

        start = update, xp.asarray(stretches * length, np.int32)
        return xp.scan(stretch, start, length=stretches)[1]

    return linalg.run_loop(run, r, _no_update(P), P)


def cpu_lanes(taps: int, r: int) -> int:
    """A few lanes hide the wait for each pivot's root, where a step has little else to do."""
    return 16 if taps * r <= 4 else 4 if taps * r <= 20 else 1


def work_entries(size: int, taps: int, r: int) -> tuple[int, int]:
    """For one band: in a whole batch, and in a chunk or a derivative, which copy the band too."""
    group, band = _group_size(taps, r), size * taps * r * r
    update = ((group + taps - 1) * r) ** 2
    stretch = band // _most_stretches(size, taps, group)
    # An entry stands for sixteen arrays of its size, and these are held only a few times.
    uncut = (stretch + update) // 8 + 1
    return uncut, max(update, band // 3 + 4 * uncut)


def rows_work(size: int, entries: int) -> Work:
    """Of a recursion over `size` block rows, each of which has so many entries in all its lanes."""
    return Work(steps=5 * size, operations=60 * size * entries, kernels=70)


def _group_size(taps: int, r: int) -> int:
    """A step moves the whole update, so a wide band needs several rows in each to repay that."""
    width = (taps - 1) * r
    return max((2 if width < 12 else 4 if width <= 40 else LARGEST_GROUP) // r, 1)


def _count_stretches(bands: Array, group: int) -> int:
    size, taps = bands.shape[1:3]
    wanted = -(-known_size(bands.size) // _CACHED_ENTRIES)
    return max(min(wanted, _most_stretches(size, taps, group)), 1)


def _most_stretches(size: int, taps: int, group: int) -> int:
    # A stretch takes a few kernels of its own, which many rows should share. Only the first may
    # start before the matrix, however the others' length is rounded up.
    return max(min(size // max(taps, 32), math.isqrt(size // group), _MOST_STRETCHES), 1)


def _no_update(row: Lanes) -> Lanes:
    r, width, count = row.shape
    check_size("degree x channels", width - r, MAX_WIDTH)
    return namespace(row).zeros((width, width, count), row.dtype)
