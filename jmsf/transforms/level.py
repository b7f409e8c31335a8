"""One level of decomposition or reconstruction, along any set of axes.

Bands are keyed as in PyWavelets, by a letter for each axis: "a" for lowpass and "d" for highpass.
"""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

from jmsf.banks.steps import Step
from jmsf.transforms.boundary import Margins, block_count, borders, extend
from jmsf.transforms.strips import Bands, Rows, in_strips


def decompose(x: Array, step: Step, axes: tuple[int, ...], mode: str) -> Bands:
    """Split `x` into `2^len(axes)` bands."""
    step = Step(*(matrix.astype(x.dtype) for matrix in step))
    blocks, hop, r = len(step.analysis), step.hop, step.r

    def margins(axis: int) -> Margins:
        length = x.shape[axis]
        before = (blocks - 1) * hop // (2 if mode == "periodization" else 1)
        total = (block_count(length, hop, blocks, mode) + blocks - 1) * hop
        return Margins(before, total - before - length, -(-length // hop) * hop)

    def split(bands: Bands) -> Bands:
        for axis in sorted(axes):
            halves = {}
            for key, band in bands.items():
                whole = extend(band, axis, margins(axis), mode, step.mirror) if axis else band
                low, high = _correlate(_blocked(whole, axis, hop), step.analysis, axis, parts=2)
                halves[key + "a"], halves[key + "d"] = low, high
            bands = halves
        return bands

    rows, ends = Rows(len(x)), (x[:0], x[:0])
    if 0 in axes:
        rows = Rows(block_count(len(x), hop, blocks, mode), blocks - 1, hop, r)
        ends = borders(x, 0, margins(0), mode, step.mirror)
    return _reorder(in_strips(split, {"": x}, {"": ends}, rows), tuple(sorted(axes)), axes)


def reconstruct(
    bands: Bands, step: Step, axes: tuple[int, ...], mode: str, shape: tuple[int, ...]
) -> Array:
    """Merge the bands of one level into an array of this shape."""
    bands = _reorder(bands, axes, tuple(sorted(axes)))
    sample = next(iter(bands.values()))
    taps = step.synthesis[::-1].mT.astype(sample.dtype)
    halo, hop, r = len(taps) - 1, step.hop, step.r
    wraps = mode == "periodization"
    # Periodization centres the filter, which may start the signal in the middle of a block.
    lead, phase = divmod(halo * hop // 2, hop) if wraps else (halo, 0)
    reach = halo + (phase > 0)
    unused_mirror = jnp.eye(r, dtype=sample.dtype)

    def margins(axis: int) -> Margins:
        before, after = (halo - lead, lead + (phase > 0)) if wraps else (0, 0)
        return Margins(before * r, after * r, sample.shape[axis])

    def merge(bands: Bands) -> Bands:
        for axis in sorted(axes, reverse=True):
            merged = {}
            for key in sorted({key[:-1] for key in bands}):
                pair = [bands[key + letter] for letter in "ad"]
                if axis:
                    pair = [extend(band, axis, margins(axis), mode, unused_mirror) for band in pair]
                both = jnp.concatenate([_blocked(band, axis, r) for band in pair], axis + 1)
                (whole,) = _correlate(both, taps, axis, parts=1)
                length = shape[axis] if axis else (len(both) - reach) * hop
                merged[key] = lax.slice_in_dim(whole, phase, phase + length, axis=axis)
            bands = merged
        return bands

    rows, ends = Rows(len(sample)), dict.fromkeys(bands, (sample[:0], sample[:0]))
    if 0 in axes:
        rows = Rows(len(sample) // r - (0 if wraps else halo), reach, r, hop)
        ends = {key: borders(bands[key], 0, margins(0), mode, unused_mirror) for key in bands}
    return in_strips(merge, bands, ends, rows)[""][: shape[0]]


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
