"""One level of decomposition or reconstruction, along any set of axes.

Bands are keyed as in PyWavelets, by a letter for each axis: "a" for lowpass and "d" for highpass.
"""

import functools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.arrays import AnyArray, namespace
from jmsf.banks.filter_bank import FilterBank
from jmsf.banks.steps import Step, steps_of
from jmsf.execution.executors import Cost
from jmsf.transforms import folding
from jmsf.transforms.boundary import Margins, adds_coefficients, block_count, borders, extend
from jmsf.transforms.strips import Bands, Rows, in_strips


def transform_cost(samples: int, axes: int, levels: int) -> Cost:
    return Cost(saving=1e-4 * levels * axes + 5e-9 * samples * axes, compiling=0.1 * levels * axes)


class Filters(NamedTuple):
    """What one level needs of a bank."""

    step: Step
    # For the mode "nonexpansive": what reflection does to the input, keyed "", and to each band.
    folds: dict[str, Array]


def filters_by_level(bank: FilterBank, levels: int, modes: Collection[str]) -> list[Filters]:
    """From the finest level to the coarsest."""
    first, later = steps_of(bank)
    if "nonexpansive" not in modes:
        return [Filters(later if depth else first, {}) for depth in range(levels)]
    low, high = folding.mirrors(bank)
    return [
        Filters(
            later if depth else first, {"": low if depth else first.mirror, "a": low, "d": high}
        )
        for depth in range(levels)
    ]


def decompose(x: Array, filters: Filters, modes: dict[int, str]) -> Bands:
    """Split `x` into a band for each choice of filters along the axes, which are the keys."""
    (step, folds), axes = filters, tuple(modes)
    taps, hop, r = step.analysis.astype(x.dtype), step.hop, step.r
    halo = len(taps) - 1

    def extension(axis: int) -> tuple[int, Margins, str, Array]:
        length, mode = x.shape[axis], modes[axis]
        before = halo * hop // (1 if adds_coefficients(mode) else 2)
        total = (block_count(length, hop, len(taps), mode) + halo) * hop
        mirror = folds[""] if mode == "nonexpansive" else step.mirror
        margins = Margins(before, total - before - length, -(-length // hop) * hop)
        return axis, margins, mode, mirror.astype(x.dtype)

    def split(bands: Bands) -> Bands:
        for axis in sorted(axes):
            halves = {}
            for key, band in bands.items():
                whole = extend(band, *extension(axis)) if axis else band
                low, high = _correlate(_blocked(whole, axis, hop), taps, axis, parts=2)
                halves[key + "a"], halves[key + "d"] = low, high
            bands = halves
        return bands

    rows, ends = Rows(x.shape[0]), (x[:0], x[:0])
    if 0 in axes:
        rows = Rows(block_count(len(x), hop, len(taps), modes[0]), halo, hop, r)
        ends = borders(x, *extension(0))
    return _reorder(in_strips(split, {"": x}, {"": ends}, rows), tuple(sorted(axes)), axes)


def reconstruct(
    bands: Bands, filters: Filters, modes: dict[int, str], lengths: dict[int, int]
) -> Array:
    """Merge the bands of one level into an array with these lengths along the axes."""
    (step, folds), axes = filters, sorted(modes)
    bands = _reorder(bands, tuple(modes), tuple(axes))
    sample = next(iter(bands.values()))
    xp = namespace(sample)
    taps = step.synthesis[::-1].mT.astype(sample.dtype)
    halo, hop, r = len(taps) - 1, step.hop, step.r

    def lead_and_phase(axis: int) -> tuple[int, int]:
        """Without extra coefficients the filter is centred, and may start within a block."""
        return (halo, 0) if adds_coefficients(modes[axis]) else divmod(halo * hop // 2, hop)

    def extension(axis: int, letter: str) -> tuple[int, Margins, str, Array]:
        (lead, phase), mode = lead_and_phase(axis), modes[axis]
        before, after = (0, 0) if adds_coefficients(mode) else (halo - lead, lead + (phase > 0))
        mirror = folds[letter] if mode == "nonexpansive" else _identity(r)
        margins = Margins(before * r, after * r, sample.shape[axis])
        return axis, margins, mode, mirror.astype(sample.dtype)

    def merge(bands: Bands) -> Bands:
        for axis in reversed(axes):
            merged, phase = {}, lead_and_phase(axis)[1]
            for key in sorted({key[:-1] for key in bands}):
                pair = [bands[key + letter] for letter in "ad"]
                if axis:
                    pair = [
                        extend(band, *extension(axis, c))
                        for band, c in zip(pair, "ad", strict=True)
                    ]
                both = xp.concatenate([_blocked(band, axis, r) for band in pair], axis + 1)
                (whole,) = _correlate(both, taps, axis, parts=1)
                length = lengths[axis] if axis else (len(both) - halo - (phase > 0)) * hop
                merged[key] = xp.slice_in_dim(whole, phase, phase + length, axis=axis)
            bands = merged
        return bands

    if 0 not in axes:
        ends = dict.fromkeys(bands, (sample[:0], sample[:0]))
        return in_strips(merge, bands, ends, Rows(sample.shape[0]))[""]
    blocks = len(sample) // r - halo * adds_coefficients(modes[0])
    rows = Rows(blocks, halo + (lead_and_phase(0)[1] > 0), r, hop)
    ends = {key: borders(bands[key], *extension(0, key[0])) for key in bands}
    return in_strips(merge, bands, ends, rows)[""][: lengths[0]]


@functools.cache
def _identity(r: int) -> AnyArray:
    return np.eye(r)


def _blocked(x: Array, axis: int, size: int) -> Array:
    return x.reshape(*x.shape[:axis], x.shape[axis] // size, size, *x.shape[axis + 1 :])


def _correlate(blocked: Array, taps: Array, axis: int, parts: int) -> list[Array]:
    """`sum_j taps[j] @ block[m + j]`, cut into equal parts that are each interleaved again."""
    return [
        part.reshape(
            *part.shape[:axis], part.shape[axis] * part.shape[axis + 1], *part.shape[axis + 2 :]
        )
        for part in namespace(blocked).slide(taps, blocked, axis, parts)
    ]


def _reorder(bands: Bands, axes: tuple[int, ...], wanted: tuple[int, ...]) -> Bands:
    return {"".join(key[axes.index(axis)] for axis in wanted): bands[key] for key in bands}
