"""The levels of the stationary transform, as sums of shifted copies."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jmsf.backends.dispatch import matmul, namespace
from jmsf.banks.filter_bank import FilterBank
from jmsf.runtime.compilation import compiled
from jmsf.runtime.extremes import minding_the_range
from jmsf.runtime.timing import Effort
from jmsf.transforms.arguments import Banks, by_axis
from jmsf.transforms.cache_blocking import Bands, Rows, in_strips
from jmsf.transforms.level import merge_bands, split_bands


class _Pair(NamedTuple):
    """A level's two filters. Each gives `sum_k taps[k] @ v[n + shifts[k]]` for vectors v."""

    taps: dict[str, Array]  # for "a" and "d", of shape (terms, outputs, inputs)
    shifts: np.ndarray

    @property
    def margins(self) -> tuple[int, int]:
        """The vectors that they read before and after a signal, and one more on each side."""
        return 1 - int(self.shifts.min()), 1 + int(self.shifts.max())


# Filters a band along an axis, with those of the pair that the letters name.
Filtering = Callable[[Array, int, str], list[Array]]


@minding_the_range
@compiled(static=4, work=Effort(passes=120, kernels=100))
def analyse(
    x: Array, banks: Banks, axes: tuple[int, ...], depths: range, norm: bool, trim: bool
) -> list[Bands]:
    def split(bands: Bands, filtered: Filtering) -> Bands:
        return split_bands(bands, axes, lambda band, axis: filtered(band, axis, "ad"))

    def pair_of(bank: FilterBank, depth: int) -> _Pair:
        prefilter = bank.prefilter.pre if depth == depths[0] else None
        return _pair(bank.analysis * (2**-0.5 if norm else 1), prefilter, depth)

    levels, coarse = [], "a" * len(axes)
    for depth in depths:
        pairs = {axis: pair_of(bank, depth) for axis, bank in by_axis(banks, axes).items()}
        levels.append(_level(split, {"": x}, pairs))
        x = levels[-1].pop(coarse) if trim and depth != depths[-1] else levels[-1][coarse]
    return levels


@minding_the_range
@compiled(static=2, work=Effort(passes=20, kernels=100))
def synthesize(
    x: Array, details: list[Bands], banks: Banks, axes: tuple[int, ...], norm: bool
) -> Array:
    def merge(bands: Bands, filtered: Filtering) -> Bands:
        def joined(pair: list[Array], axis: int) -> Array:
            return filtered(pair[0], axis, "a")[0] + filtered(pair[1], axis, "d")[0]

        # The first axis goes first, which leaves the others fewer rows of a strip to filter.
        return merge_bands({key[::-1]: band for key, band in bands.items()}, axes[::-1], joined)

    def pair_of(bank: FilterBank, depth: int) -> _Pair:
        # Each sample is reconstructed twice, from the even shifts and from the odd ones.
        postfilter = None if depth else bank.prefilter.post.mT
        taps, shifts = _pair(bank.synthesis * (2**-0.5 if norm else 0.5), postfilter, depth)
        return _Pair({letter: own.mT for letter, own in taps.items()}, -shifts)

    dtype = namespace(x).result_type(*(band.dtype for band in jax.tree.leaves((x, details))))
    for depth, level in zip(reversed(range(len(details))), details, strict=True):
        pairs = {axis: pair_of(bank, depth) for axis, bank in by_axis(banks, axes).items()}
        bands = {key: band.astype(dtype) for key, band in {**level, "a" * len(axes): x}.items()}
        x = _level(merge, bands, pairs)[""]
    return x


def _pair(taps: Array, prefilter: Array | None, depth: int) -> _Pair:
    """A level's filters, spread by `2^depth`. A prefilter is folded in, which saves a pass."""
    shifts = (np.arange(len(taps)) - (len(taps) - 1) // 2) << depth
    if prefilter is not None:
        shifts = np.add.outer(shifts, np.arange(len(prefilter))).ravel()
        taps = matmul(taps[:, None], prefilter).reshape(len(shifts), taps.shape[1], -1)
    return _Pair(dict(zip("ad", namespace(taps).split(taps, 2, axis=1), strict=True)), shifts)


def _level(
    function: Callable[[Bands, Filtering], Bands], bands: Bands, pairs: dict[int, _Pair]
) -> Bands:
    """`function(bands, filtered)`, for large arrays a strip of rows at a time."""

    def ends(x: Array, axis: int) -> tuple[Array, Array]:
        before, after = (pairs[axis].taps["a"].shape[-1] * side for side in pairs[axis].margins)
        places = np.arange(-before, 0) % x.shape[axis], np.arange(after) % x.shape[axis]
        return x.take(places[0], axis, mode="clip"), x.take(places[1], axis, mode="clip")

    def filtered(x: Array, axis: int, letters: str, bordered: bool) -> list[Array]:
        xp, pair = namespace(x), pairs[axis]
        if axis or not bordered:
            first, last = ends(x, axis)
            # The barrier makes XLA join these once, and not again for every term of the filter.
            x = xp.barrier(xp.concatenate([first, x, last], axis))
        return [_filter(x, pair.taps[letter].astype(x.dtype), axis, pair) for letter in letters]

    def rows() -> Rows:
        borders = {key: ends(band, 0) for key, band in bands.items()}
        inputs = pairs[0].taps["a"].shape[-1]
        return Rows(len(bands[min(bands)]) // inputs, sum(pairs[0].margins), inputs, borders)

    def run(bands: Bands, bordered: bool) -> Bands:
        return function(bands, functools.partial(filtered, bordered=bordered))

    return in_strips(run, bands, rows if 0 in pairs else None)


def _filter(padded: Array, taps: Array, axis: int, pair: _Pair) -> Array:
    """`sum_k taps[k] @ v[n + shifts[k]]`, along an axis that has the pair's margins at its ends."""
    xp, (_, outputs, inputs) = namespace(padded), taps.shape
    ahead, behind = padded.shape[:axis], padded.shape[axis + 1 :]
    length = padded.shape[axis] - inputs * sum(pair.margins)
    starts = (inputs * (pair.margins[0] + pair.shifts)).tolist()

    def window(start: int) -> Array:
        return xp.slice_in_dim(padded, start, start + length, axis=axis)

    if not behind and outputs == inputs:
        # Along memory a vector is too short to vectorize over, so each diagonal of a tap is a term.
        terms = (
            _repeated_diagonal(tap, diagonal, length) * window(start + diagonal)
            for tap, start in zip(taps, starts, strict=True)
            for diagonal in range(1 - inputs, inputs)
        )
        return functools.reduce(operator.add, terms)
    taps = xp.expand_dims(taps, tuple(range(3, 3 + len(behind))))
    vectors = (window(start).reshape(*ahead, length // inputs, inputs, *behind) for start in starts)
    terms = (
        tap[:, i] * xp.slice_in_dim(own, i, i + 1, axis=axis + 1)
        for tap, own in zip(taps, vectors, strict=True)
        for i in range(inputs)
    )
    total = functools.reduce(operator.add, terms)
    return total.reshape(*ahead, length // inputs * outputs, *behind)


def _repeated_diagonal(tap: Array, diagonal: int, length: int) -> Array:
    """`tap[c, c + diagonal]` for the component c of each sample, or zero where there is none."""
    xp = namespace(tap)
    entries = xp.pad(xp.diagonal(tap, diagonal), (max(-diagonal, 0), max(diagonal, 0)))
    return entries[0] if len(tap) == 1 else xp.barrier(xp.tile(entries, length // len(tap)))
