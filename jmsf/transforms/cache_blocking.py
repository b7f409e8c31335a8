"""Run one level of a transform over strips of rows, which stay in a CPU's cache.

Whole, a large image spends most of its time faulting in fresh memory for intermediate arrays.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jmsf.backends import loops
from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import ForeignArray, is_traced
from jmsf.runtime.chunks import cover, map_stacked

Bands = dict[str, Array]
Borders = dict[str, tuple[Array, Array]]

Result = TypeVar("Result")

_STRIP_ENTRIES = 2**18  # smaller strips would spend too much on the rows in which they overlap
_GROUP_ENTRIES = 2**15  # a quarter of a second-level cache
_EAGER_ENTRIES = 2**19  # of a group that is not compiled, and so pays for each operation


class Rows(NamedTuple):
    """Output block m along the first axis reads input blocks `m ... m + halo`."""

    blocks: int
    halo: int = 0
    rows_in: int = 1  # per block
    borders: Borders | None = None  # the rows before and after each band


def in_groups(
    function: Callable[..., Result], arrays: tuple[Any, ...], axes: tuple[int, ...]
) -> Result:
    """Take a few signals at a time through all the levels, while they are in the cache."""
    leaves = jax.tree.leaves(arrays)
    is_eager = isinstance(leaves[0], ForeignArray) and leaves[0].values() is not None
    if is_eager and 0 not in axes:
        return _in_turn(function, arrays, min(_entries(leaves) // _EAGER_ENTRIES, len(leaves[0])))
    if 0 in axes or not _is_large(leaves):
        return function(*arrays)
    count = len(leaves[0])
    most = max(_GROUP_ENTRIES * count // _entries(leaves), 1)
    # A size that does not divide the batch costs a copy, which is still better than a tiny one.
    size = next((n for n in range(most, most // 4, -1) if count % n == 0), most)
    grouped = functools.partial(map_stacked, function, size)
    return loops.platform_dependent(*arrays, cpu=grouped, default=function)


def _in_turn(function: Callable[..., Result], arrays: tuple[Any, ...], groups: int) -> Result:
    if groups < 2:
        return function(*arrays)
    leaves, structure = jax.tree.flatten(arrays)
    xp = namespace(*leaves)
    pieces = zip(*(xp.split(leaf, groups) for leaf in leaves), strict=True)
    results = [function(*jax.tree.unflatten(structure, piece)) for piece in pieces]
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *results)


def _is_large(bands: list[Array]) -> bool:
    """Whether these are large images, or more, in compiled code."""
    return is_traced(bands[0]) and bands[0].ndim > 1 and _entries(bands) >= 2 * _STRIP_ENTRIES


def _entries(bands: Iterable[Array]) -> int:
    entries = sum(band.size for band in bands)
    return entries if isinstance(entries, int) else 0  # an exported shape may be symbolic


def in_strips(
    function: Callable[[Bands, bool], Bands], bands: Bands, rows_of: Callable[[], Rows] | None
) -> Bands:
    """`function(bands, bordered)`, which is told whether the first axis has its borders attached.

    `rows_of` is for a first axis that is transformed. Without it, that axis is a batch's.
    """
    if not _is_large(list(bands.values())):
        return function(bands, False)
    blocks, halo, rows_in, borders = rows_of() if rows_of else Rows(len(bands[min(bands)]))
    strips = min(_entries(bands.values()) // _STRIP_ENTRIES, blocks // max(4 * halo, 1))

    def whole(bands: Bands, ends: Borders) -> Bands:
        joined = {key: jnp.concatenate([ends[key][0], bands[key], ends[key][1]]) for key in bands}
        return function(joined, True)

    def strip_by_strip(bands: Bands, ends: Borders) -> Bands:
        def strip_at(block: Array | int, height: int) -> Bands:
            places = block * rows_in + jnp.arange((height + halo) * rows_in)
            return function({key: _read(bands[key], *ends[key], places) for key in bands}, True)

        return cover(strip_at, blocks, -(-blocks // strips))

    ends = borders or {key: (band[:0], band[:0]) for key, band in bands.items()}
    if strips < 2:
        return whole(bands, ends)
    return loops.platform_dependent(bands, ends, cpu=strip_by_strip, default=whole)


def _read(band: Array, before: Array, after: Array, places: Array) -> Array:
    """Rows of the three arrays end to end, without joining them."""
    own = places - len(before)
    inner = jnp.take(band, own, axis=0, mode="clip")
    if not len(before) + len(after):
        return inner
    outer = jnp.concatenate([before, after])
    outer = jnp.take(outer, jnp.where(own < 0, places, places - len(band)), axis=0, mode="clip")
    inside = (own >= 0) & (own < len(band))
    return jnp.where(jnp.expand_dims(inside, range(1, band.ndim)), inner, outer)
