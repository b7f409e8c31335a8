"""One level of decomposition or reconstruction, along any set of axes.

Bands are keyed as in PyWavelets, by a letter for each axis: "a" for lowpass and "d" for highpass.
"""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

from jmsf.banks.filter_bank import FilterBank
from jmsf.banks.steps import step_at
from jmsf.transforms import folding
from jmsf.transforms.boundary import Margins, adds_coefficients, block_count, borders, extend
from jmsf.transforms.strips import Bands, Rows, in_strips


def decompose(x: Array, bank: FilterBank, depth: int, modes: dict[int, str]) -> Bands:
    """Split `x` into a band for each choice of filters along the axes, which are the keys."""
    step, axes = step_at(bank, depth), tuple(modes)
    taps, hop, r = step.analysis.astype(x.dtype), step.hop, step.r
    halo = len(taps) - 1

    def extension(axis: int) -> tuple[int, Margins, str, Array]:
        length, mode = x.shape[axis], modes[axis]
        before = halo * hop // (1 if adds_coefficients(mode) else 2)
        total = (block_count(length, hop, len(taps), mode) + halo) * hop
        mirror = folding.mirrors(bank)[0] if mode == "nonexpansive" and depth > 1 else step.mirror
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
    bands: Bands, bank: FilterBank, depth: int, modes: dict[int, str], lengths: dict[int, int]
) -> Array:
    """Merge the bands of one level into an array with these lengths along the axes."""
    step, axes = step_at(bank, depth), sorted(modes)
    bands = _reorder(bands, tuple(modes), tuple(axes))
    sample = next(iter(bands.values()))
    taps = step.synthesis[::-1].mT.astype(sample.dtype)
    halo, hop, r = len(taps) - 1, step.hop, step.r

    def lead_and_phase(axis: int) -> tuple[int, int]:
        """Without extra coefficients the filter is centred, and may start within a block."""
        return (halo, 0) if adds_coefficients(modes[axis]) else divmod(halo * hop // 2, hop)

    def extension(axis: int, letter: str) -> tuple[int, Margins, str, Array]:
        (lead, phase), mode = lead_and_phase(axis), modes[axis]
        before, after = (0, 0) if adds_coefficients(mode) else (halo - lead, lead + (phase > 0))
        mirror = folding.mirrors(bank)[letter == "d"] if mode == "nonexpansive" else jnp.eye(r)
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
                both = jnp.concatenate([_blocked(band, axis, r) for band in pair], axis + 1)
                (whole,) = _correlate(both, taps, axis, parts=1)
                length = lengths[axis] if axis else (len(both) - halo - (phase > 0)) * hop
                merged[key] = lax.slice_in_dim(whole, phase, phase + length, axis=axis)
            bands = merged
        return bands

    if 0 not in axes:
        ends = dict.fromkeys(bands, (sample[:0], sample[:0]))
        return in_strips(merge, bands, ends, Rows(sample.shape[0]))[""]
    blocks = len(sample) // r - halo * adds_coefficients(modes[0])
    rows = Rows(blocks, halo + (lead_and_phase(0)[1] > 0), r, hop)
    ends = {key: borders(bands[key], *extension(0, key[0])) for key in bands}
    return in_strips(merge, bands, ends, rows)[""][: lengths[0]]


def _blocked(x: Array, axis: int, size: int) -> Array:
    return x.reshape(*x.shape[:axis], x.shape[axis] // size, size, *x.shape[axis + 1 :])


def _correlate(blocked: Array, taps: Array, axis: int, parts: int) -> list[Array]:
    """`sum_j taps[j] @ block[m + j]`, cut into equal parts that are each interleaved again."""
    count, outputs, inputs = taps.shape
    ahead, behind = blocked.shape[:axis], blocked.shape[axis + 2 :]
    length = blocked.shape[axis] - count + 1
    if behind:  # whole rows at a time, which vectorizes as it stands
        weights = jnp.expand_dims(taps, range(3, 3 + len(behind)))

        def term(part: Array, j: int, i: int) -> Array:
            shifted = lax.slice_in_dim(blocked, j, j + length, axis=axis)
            return part[j, :, i] * lax.slice_in_dim(shifted, i, i + 1, axis=axis + 1)

        pieces = [
            functools.reduce(
                operator.add, (term(part, j, i) for j in range(count) for i in range(inputs))
            )
            for part in jnp.split(weights, parts, axis=1)
        ]
    else:
        signals = lax.collapse(blocked[None], 0, axis + 1)
        whole = lax.conv_general_dilated(
            signals,
            taps,
            (1,),
            "VALID",
            dimension_numbers=("NWC", "WOI", "NWC"),
            precision="highest",
        )
        pieces = jnp.split(whole, parts, axis=-1)
    return [piece.reshape(*ahead, length * outputs // parts, *behind) for piece in pieces]


def _reorder(bands: Bands, axes: tuple[int, ...], wanted: tuple[int, ...]) -> Bands:
    return {"".join(key[axes.index(axis)] for axis in wanted): bands[key] for key in bands}
