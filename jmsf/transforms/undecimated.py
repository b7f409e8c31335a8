"""The levels of the stationary transform, as sums of shifted copies."""

import functools
import operator

import jax
import numpy as np
from jax import Array

from jmsf.arrays import namespace
from jmsf.banks.filter_bank import FilterBank
from jmsf.execution.executors import Cost
from jmsf.execution.programs import compiled
from jmsf.ranges import minding_the_range
from jmsf.transforms.coefficients import band_keys
from jmsf.transforms.strips import Bands


def _cost(x: Array, bank: FilterBank, axes: tuple[int, ...], levels: int) -> Cost:
    terms = levels * (2 ** (len(axes) + 1) - 2) * bank.taps * bank.r
    return Cost(saving=terms * (1e-5 + 1.2e-9 * x.size), compiling=0.2 + terms / 150)


@minding_the_range
@compiled(static=4, cost=lambda x, bank, axes, depths, *_: _cost(x, bank, axes, len(depths)))
def analyse(
    x: Array, bank: FilterBank, axes: tuple[int, ...], depths: range, norm: bool, trim: bool
) -> list[Bands]:
    filters = dict(
        zip(
            "ad",
            namespace(x).split(bank.analysis * (2**-0.5 if norm else 1), 2, axis=1),
            strict=True,
        )
    )
    for axis in (
        axes if bank.prefilter.pre.shape[1:] != (1, 1) or bank.prefilter.name != "none" else ()
    ):
        x = _filter(x, bank.prefilter.pre, axis, np.arange(len(bank.prefilter.pre)))
    levels = []
    for depth in depths:
        bands = {"": x}
        for axis in axes:
            bands = {
                key + letter: _filter(band, taps, axis, _shifts(bank, depth))
                for key, band in bands.items()
                for letter, taps in filters.items()
            }
        x = bands.pop("a" * len(axes)) if trim and depth != depths[-1] else bands["a" * len(axes)]
        levels.append(bands)
    return levels


@minding_the_range
@compiled(static=2, cost=lambda x, details, bank, axes, _: _cost(x, bank, axes, len(details)))
def synthesize(
    x: Array, details: list[Bands], bank: FilterBank, axes: tuple[int, ...], norm: bool
) -> Array:
    xp = namespace(x)
    # Each sample is reconstructed twice, from the even shifts and from the odd ones.
    duals = xp.split(bank.synthesis.mT * (2**-0.5 if norm else 0.5), 2, axis=2)
    dtype = xp.result_type(x, *jax.tree.leaves(details))
    for depth, level in zip(reversed(range(len(details))), details, strict=True):
        bands = {key: band.astype(dtype) for key, band in {**level, "a" * len(axes): x}.items()}
        for place in reversed(range(len(axes))):
            bands = {
                key: functools.reduce(
                    operator.add,
                    (
                        _filter(bands[key + c], dual, axes[place], -_shifts(bank, depth))
                        for c, dual in zip("ad", duals, strict=True)
                    ),
                )
                for key in band_keys(place)
            }
        x = bands[""]
    for axis in axes:
        x = _filter(x, bank.prefilter.post, axis, -np.arange(len(bank.prefilter.post)))
    return x


def _shifts(bank: FilterBank, depth: int) -> np.ndarray:
    return (np.arange(bank.taps) - (bank.taps - 1) // 2) << depth


def _filter(x: Array, taps: Array, axis: int, shifts: np.ndarray) -> Array:
    """`sum_k taps[k] @ v[n + shifts[k]]` for the vectors v along an axis, which wraps."""
    xp = namespace(x)
    _, outputs, inputs = taps.shape
    ahead, length, behind = x.shape[:axis], x.shape[axis], x.shape[axis + 1 :]
    taps = taps.astype(x.dtype)
    before, after = (inputs * (abs(int(end)) + 1) for end in (shifts.min(), shifts.max()))
    ends = (
        xp.take(x, places % length, axis, mode="clip")
        for places in (np.arange(-before, 0), np.arange(after))
    )
    # Or XLA would decide for every term of the sum which of the three arrays it comes from.
    padded = xp.barrier(xp.concatenate([next(ends), x, next(ends)], axis))

    def window(offset: int) -> Array:
        return xp.slice_in_dim(padded, before + offset, before + offset + length, axis=axis)

    if not behind and outputs == inputs:
        # Along memory a vector is too short to vectorize over, so each diagonal of a tap is a term.
        terms = (
            weights * window(shift * inputs + diagonal)
            for tap, shift in zip(taps, shifts.tolist(), strict=True)
            for diagonal in range(1 - inputs, inputs)
            for weights in [_repeated_diagonal(tap, diagonal, length)]
        )
        return functools.reduce(operator.add, terms)
    taps = xp.expand_dims(taps, tuple(range(3, 3 + len(behind))))
    terms = (
        tap[:, i]
        * xp.slice_in_dim(
            window(shift * inputs).reshape(*ahead, -1, inputs, *behind), i, i + 1, axis=axis + 1
        )
        for tap, shift in zip(taps, shifts.tolist(), strict=True)
        for i in range(inputs)
    )
    return functools.reduce(operator.add, terms).reshape(
        *ahead, length // inputs * outputs, *behind
    )


def _repeated_diagonal(tap: Array, diagonal: int, length: int) -> Array:
    """`tap[c, c + diagonal]` for the component c of each sample, or zero where there is none."""
    xp = namespace(tap)
    entries = xp.pad(xp.diagonal(tap, diagonal), (max(-diagonal, 0), max(diagonal, 0)))
    return entries[0] if len(tap) == 1 else xp.barrier(xp.tile(entries, length // len(tap)))
