"""One level of decomposition or reconstruction, along any set of axes.

Bands are keyed as in PyWavelets, by a letter for each axis: "a" for lowpass and "d" for highpass.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from jmsf.backends.dispatch import namespace
from jmsf.banks.steps import Step, steps_of
from jmsf.core.arrays import Values
from jmsf.runtime.timing import Effort
from jmsf.transforms.arguments import Banks, by_axis
from jmsf.transforms.boundary import Extension, adds_coefficients, block_count, borders, extend
from jmsf.transforms.cache_blocking import Bands, Rows, in_strips
from jmsf.transforms.nonexpansive import Carry, Folding, added_to_ends

TRANSFORM_EFFORT = Effort(passes=10, kernels=70)  # of a few levels


class Filters(NamedTuple):
    """What one level needs of a bank, in the dtype of the data."""

    analysis: Array  # (blocks, 2 r, hop)
    synthesis: Array  # (blocks, hop, 2 r), in the order in which it meets the coefficients
    mirror: Array | None  # what reflection does to an input vector; None if those are samples
    folding: Folding | None  # for the mode "nonexpansive"

    def carry(self, mode: str) -> Carry | None:
        return self.folding.carry if self.folding and mode == "nonexpansive" else None


def filters_by_level(bank: Banks, folding: Any, levels: int, dtype: np.dtype) -> list[Any]:
    """From the finest level to the coarsest. With a bank for each axis, each level has a tuple."""
    if isinstance(bank, tuple):
        each = (filters_by_level(*own, levels, dtype) for own in zip(bank, folding, strict=True))
        return list(zip(*each, strict=True))

    def prepared(step: Step, mirror: Array | None, folding: Folding | None) -> Filters:
        synthesis = step.synthesis[::-1].mT
        return Filters(step.analysis.astype(dtype), synthesis.astype(dtype), mirror, folding)

    first, later = steps_of(bank)
    mirror = None
    if bank.r > 1:
        # This mirror keeps a constant signal constant. For a symmetric bank it is the true one.
        u = bank.prefilter.pre.sum(axis=(0, 2))
        energy = namespace(u).maximum((u**2).sum(), 1e-30)
        mirror = 2 * u[:, None] * u / energy - np.eye(len(u), dtype=u.dtype)
    rest = [prepared(later, mirror, folding)] * (levels - 1)
    return [prepared(first, None, folding and folding.on_samples(bank)), *rest][:levels]


def decompose(
    x: Inexact[Values, "*shape"], filters: Filters | tuple[Filters, ...], modes: dict[int, str]
) -> Bands:
    """Split `x` into a band for each choice of filters along the axes, which are the keys."""
    xp, axes, along = namespace(x), sorted(modes), by_axis(filters, modes)

    def extension(axis: int, length: int) -> Extension:
        mode, own = modes[axis], along[axis]
        blocks, _, hop = own.analysis.shape
        halo = blocks - 1
        before = halo * hop // (1 if adds_coefficients(mode) else 2)
        after = (block_count(length, hop, blocks, mode) + halo) * hop - before - length
        mirror, on_ends = _fold(own, mode, "", own.mirror)
        size = 1 if mirror is None else len(mirror)
        return Extension(axis, before, after, -length % hop, mode, size, mirror, on_ends)

    def halves(band: Array, axis: int, extended: bool) -> list[Array]:
        if carry := along[axis].carry(modes[axis]):
            band, stored = carry.taken_out(_in_whole_blocks(band, axis, along[axis]), axis)
        whole = band if extended else extend(band, extension(axis, band.shape[axis]))
        both = xp.slide(along[axis].analysis, whole, axis, 2)
        return list(map(added_to_ends, both, stored, [axis] * 2)) if carry else both

    def split(bands: Bands, bordered: bool) -> Bands:
        return split_bands(bands, axes, lambda band, at: halves(band, at, bordered and not at))

    def rows() -> Rows:
        ends, (blocks, _, hop) = {"": borders(x, extension(0, len(x)))}, along[0].analysis.shape
        return Rows(block_count(len(x), hop, blocks, modes[0]), blocks - 1, hop, ends)

    if 0 in axes and along[0].carry(modes[0]):
        return _reorder(split({"": x}, False), axes, list(modes))
    return _reorder(in_strips(split, {"": x}, rows if 0 in axes else None), axes, list(modes))


def reconstruct(
    bands: Bands,
    filters: Filters | tuple[Filters, ...],
    modes: dict[int, str],
    lengths: dict[int, int],
) -> Array:
    """Merge the bands of one level into an array with these lengths along the axes."""
    axes = sorted(modes)
    bands = _reorder(bands, list(modes), axes)
    sample = next(iter(bands.values()))
    xp, along = namespace(sample), by_axis(filters, modes)

    def geometry(axis: int) -> tuple[int, int, int, int, int]:
        """Without extra coefficients the filter is centred, and may start within a block."""
        blocks, hop, inputs = along[axis].synthesis.shape
        return blocks - 1, hop, inputs // 2, *divmod((blocks - 1) * hop // 2, hop)

    def extension(axis: int, letter: str) -> Extension:
        mode, (halo, _, r, lead, centred_phase) = modes[axis], geometry(axis)
        if adds_coefficients(mode):
            return Extension(axis, 0, 0, 0, mode, r, None)
        before, after = (halo - lead) * r, (lead + (centred_phase > 0)) * r
        return Extension(axis, before, after, 0, mode, r, *_fold(along[axis], mode, letter, None))

    def joined(pair: list[Array], axis: int, extended: bool) -> Array:
        _, hop, r, _, centred_phase = geometry(axis)
        phase = 0 if adds_coefficients(modes[axis]) else centred_phase
        if carry := along[axis].carry(modes[axis]):
            pair, restored = carry.taken_back(pair, axis)
            padded_length = 2 * pair[0].shape[axis]
        if not extended:
            pair = [
                extend(band, extension(axis, key)) for key, band in zip("ad", pair, strict=True)
            ]
        (whole,) = xp.slide(along[axis].synthesis, xp.interleave(*pair, r, axis), axis, 1)
        if carry:
            whole = xp.slice_in_dim(whole, phase, phase + padded_length, axis=axis)
            whole, phase = added_to_ends(whole, restored, axis), 0
        length = len(whole) - (phase > 0) * hop if extended else lengths[axis]
        return xp.slice_in_dim(whole, phase, phase + length, axis=axis)

    def merge(bands: Bands, bordered: bool) -> Bands:
        return merge_bands(bands, axes, lambda pair, at: joined(pair, at, bordered and not at))

    def rows() -> Rows:
        expansive, (halo, _, r, _, centred_phase) = adds_coefficients(modes[0]), geometry(0)
        ends = {key: borders(bands[key], extension(0, key[0])) for key in bands}
        reach = halo + (not expansive and centred_phase > 0)
        return Rows(len(sample) // r - halo * expansive, reach, r, ends)

    if 0 in axes and along[0].carry(modes[0]):
        return merge(bands, False)[""]
    return in_strips(merge, bands, rows if 0 in axes else None)[""][: lengths.get(0)]


def split_bands(
    bands: Bands, axes: Sequence[int], halves: Callable[[Array, int], list[Array]]
) -> Bands:
    for axis in axes:
        bands = {
            key + letter: half
            for key, band in bands.items()
            for letter, half in zip("ad", halves(band, axis), strict=True)
        }
    return bands


def merge_bands(
    bands: Bands, axes: Sequence[int], joined: Callable[[list[Array], int], Array]
) -> Bands:
    for axis in reversed(axes):
        stems = sorted({key[:-1] for key in bands})
        bands = {key: joined([bands[key + "a"], bands[key + "d"]], axis) for key in stems}
    return bands


def _fold(
    filters: Filters, mode: str, key: str, usual: Float[Values, "r r"] | None
) -> tuple[Any, tuple]:
    """The mirror for the input or for a band, and on which of its end vectors that lies."""
    if not (filters.folding and mode == "nonexpansive"):
        return usual, (0, 0)
    mirror, *on_ends = filters.folding.folds[key]
    return mirror, tuple(on_ends)


def _in_whole_blocks(x: Inexact[Values, "*shape"], axis: int, filters: Filters) -> Array:
    mirror, missing = filters.mirror, -x.shape[axis] % filters.analysis.shape[-1]
    size = 1 if mirror is None else len(mirror)
    return extend(x, Extension(axis, 0, missing, 0, "symmetric", size, mirror))


def _reorder(bands: Bands, axes: list[int], wanted: list[int]) -> Bands:
    if axes == wanted:
        return bands
    return {"".join(key[axes.index(axis)] for axis in wanted): bands[key] for key in bands}
