"""Bands that are NumPy arrays go to LAPACK, which takes a row far sooner than a Python loop does.

A batch is handed over as one long band. Between its members stand `n` block columns of the
identity, where the entries that lie outside each matrix would land.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Inexact

from jmsf.backends.dispatch import adjoint
from jmsf.factorization.bauer import sizing, storage

Bands = Inexact[np.ndarray, "count size taps r r"]
Sides = Inexact[np.ndarray, "count size r columns"]


class _Packed:
    """LAPACK's lower layout, `ab[d, j] = A[j + d, j]`, with a view of it in a band's shape."""

    def __init__(self, bands: Bands):
        count, size, taps, r, _ = self.shape = bands.shape
        self.columns = np.zeros((count, taps - 1 + size, r, taps * r), bands.dtype)
        self.ab = self.columns.reshape(-1, taps * r).T
        # Entry (a, b) of block [i, k] is `ab[k r + a - b, (i - k) r + b]`.
        member, row, column, entry = self.columns.strides
        strides = member, row, r * entry - row, entry, column - entry
        self.view = np.ndarray(self.shape, bands.dtype, self.columns, (taps - 1) * row, strides)
        for rows in self._slabs():
            _copy_lower(bands[:, rows], self.view[:, rows])
        gaps = self.columns[:, : taps - 1]
        self.by_columns = storage.is_by_columns(bands) if gaps.any() else np.zeros(count, bool)
        gaps[...] = 0
        gaps[..., 0] = 1
        self.diagonal = self.columns[:, taps - 1 :, :, 0]

    def unpacked(self) -> Bands:
        """The bands again. A single one overwrites its packed form, as fresh memory is slower."""
        count, size, taps, _, _ = self.shape
        self.columns[:, : taps - 1] = 0
        is_alone, dtype = count == 1, self.ab.dtype
        L = self.columns[:, :size].reshape(self.shape) if is_alone else np.empty(self.shape, dtype)
        for rows in self._slabs():
            _copy_lower(self.view[:, rows], slab := np.zeros(L[:, rows].shape, L.dtype))
            L[:, rows] = slab
        return L

    def _slabs(self) -> list[slice]:
        length = sizing.bands_in_cache(2 * math.prod(self.shape[2:]))
        return [slice(first, first + length) for first in range(0, self.shape[1], length)]

    def solve(self, b: Sides, adjoints: tuple[bool, ...]) -> Sides:
        count, length, r, _ = self.columns.shape
        x = np.zeros((b.shape[-1], count, length, r), b.dtype)
        own = x[:, :, length - self.shape[1] :].transpose(1, 2, 3, 0)
        own[...] = b
        for is_adjoint in adjoints:
            sides, trans = x.reshape(len(x), -1).T, "C" if is_adjoint else "N"
            if _routine("tbtrs", x.dtype)(self.ab, sides, "L", trans, overwrite_b=True)[1]:
                own[...] = np.nan  # for a zero on the diagonal
        return own


def factor(bands: Bands) -> Bands:
    """As `recursion.factor_bands`, with NaN from the row on at which a band fails."""
    most = sizing.bands_in_cache(math.prod(bands.shape[1:]))
    if 0 < len(bands) <= most:
        return _factor(bands)
    L = np.empty(bands.shape, bands.dtype)
    for first in range(0, len(bands), most):
        L[first : first + most] = _factor(bands[first : first + most])
    return L


def solve(L: Bands, b: Sides, adjoints: tuple[bool, ...]) -> Sides:
    """`L^-1 b` or `L^-H b` for each of the `adjoints` in turn, or NaN for a faulty factor."""
    x, most = np.empty(b.shape, b.dtype), sizing.bands_in_cache(math.prod(L.shape[1:]))
    for part in (slice(first, first + most) for first in range(0, len(L), most)):
        packed = _Packed(L[part])
        x[part] = packed.solve(b[part], adjoints)
        x[part][packed.by_columns | ~np.isfinite(packed.diagonal).all(axis=(1, 2))] = np.nan
    return x


def _factor(bands: Bands) -> Bands:
    packed, (count, _, taps, r, _) = _Packed(bands), bands.shape
    variances = packed.diagonal.real.copy()
    is_sound = storage.is_large_enough(variances)
    blocks = bands[:, :, 0]
    order: Any = "F" if r <= 4 else "K"  # for a long innermost loop
    may_be_skew = r > 1 or bands.dtype.kind == "c"
    if may_be_skew and not np.equal(blocks, adjoint(blocks), order=order).all():
        averaged = storage.hermitian(blocks.reshape(-1, r, r).transpose(1, 2, 0), r)
        averaged = averaged.transpose(2, 0, 1).reshape(blocks.shape)
        is_sound &= ~np.isnan(averaged).any(axis=-1)
        np.copyto(packed.view[:, :, 0], averaged, where=np.tri(r, dtype=bool))
        # A negative pivot stops LAPACK at this member. NaN would spread into the next ones.
        packed.diagonal[~is_sound] = -1

    start, length = 0, packed.ab.shape[1] // count
    while start < packed.ab.shape[1]:
        failed = _routine("pbtrf", bands.dtype)(packed.ab[:, start:], True, overwrite_ab=True)[1]
        if not failed:
            break
        packed.ab[0, start + failed - 1] = np.nan
        start = ((start + failed - 1) // length + 1) * length

    is_sound &= storage.has_sound_pivots(packed.diagonal.real, variances, taps * r)
    L = packed.unpacked()
    if not is_sound.all() or packed.by_columns.any():
        from_the_fault_on = np.maximum.accumulate(~is_sound.all(axis=-1), axis=1)
        L[from_the_fault_on | packed.by_columns[:, None]] = np.nan
    return L


def _copy_lower(source: Bands, target: Bands) -> None:
    """Copy all of each band but what lies above the diagonal."""
    taps, r, _ = source.shape[2:]
    if sizing.copies_by_entries(taps, r):
        for k, a, b in _lower_entries(taps, r):
            target[:, :, k, a, b] = source[:, :, k, a, b]
    else:
        target[:, :, 1:] = source[:, :, 1:]
        np.copyto(target[:, :, 0], source[:, :, 0], where=np.tri(r, dtype=bool))


@functools.cache
def _lower_entries(taps: int, r: int) -> list[tuple[int, ...]]:
    return [(k, a, b) for k, a, b in np.ndindex(taps, r, r) if k or a >= b]


@functools.cache
def _routine(name: str, dtype: np.dtype) -> Callable[..., tuple[np.ndarray, int]]:
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)
