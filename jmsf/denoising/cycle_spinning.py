"""The denoiser itself, for one tile: shrink the coefficients of shifted copies, and average.

Averaging over shifts is from Coifman and Donoho (1995). We take a few, and not all.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.backends import on_numpy
from jmsf.backends.dispatch import matmul, namespace
from jmsf.banks.filter_bank import FilterBank
from jmsf.denoising.band_noise import band_variance
from jmsf.denoising.poisson import mean_counts, stabilized
from jmsf.denoising.thresholding import map_details, threshold
from jmsf.runtime.compilation import compiled
from jmsf.runtime.timing import Work
from jmsf.transforms.coefficients import Coefficients
from jmsf.transforms.decomposition import wavedecn
from jmsf.transforms.level import TRANSFORM_EFFORT
from jmsf.transforms.reconstruction import waverecn

_NUMPY_SAMPLES = 2**17  # in the copies that NumPy takes at once, to spend less time in Python
_MARGIN = 16  # mirrored samples, which keep opposite edges apart under periodization

# Chosen by experiments/benchmarks/tune_denoiser.py, on images that no benchmark reports.
_PILOT_WINDOW = 3
_PILOT_THRESHOLD = 2.0
_PILOT_SHARPNESS = 2


class Recipe(NamedTuple):
    method: str
    level: int
    shifts: int
    axes: tuple[int, ...]
    channel_axis: int | None
    counts: bool


def work(y: Array, scale: Array, bank: FilterBank, recipe: Recipe) -> Work:
    each = TRANSFORM_EFFORT.on(y.size * recipe.shifts)
    transforms = 5 if recipe.method == "wiener" else 2
    return each.times(transforms, programs=transforms)


@compiled(static=1, work=work)
def shrunk(y: Array, scale: Array, bank: FilterBank, recipe: Recipe) -> Array:
    """`scale` is the noise's standard deviation, or for counts what one of them adds."""
    xp, axes, channel_axis = namespace(y), recipe.axes, recipe.channel_axis
    # In units of the noise, and with the transformed axes last, where they are fastest.
    unit, last = xp.where(scale > 0, scale, 1), tuple(range(-len(axes), 0))
    noisy = stabilized(y / unit) if recipe.counts else y / unit
    noisy = xp.moveaxis(_mix_colours(noisy, channel_axis, forward=True), axes, last)
    if recipe.method == "wiener":
        clean = _wiener(noisy, bank, recipe, last)
    else:
        clean = _spin(lambda coeffs: threshold(coeffs, bank, 1), bank, recipe, last, noisy)
    clean = _mix_colours(xp.moveaxis(clean, last, axes), channel_axis, forward=False)
    return xp.where(scale > 0, (mean_counts(clean) if recipe.counts else clean) * unit, y)


def _mix_colours(image: Array, axis: int | None, forward: bool) -> Array:
    """An orthonormal DCT across the channels, which leaves white noise white."""
    xp = namespace(image)
    if axis is None:
        return image
    count = image.shape[axis]
    basis = np.cos(np.pi / count * np.outer(np.arange(count) + 0.5, np.arange(count)))
    basis = (basis / np.linalg.norm(basis, axis=0)).astype(image.dtype)
    mixed = matmul(xp.moveaxis(image, axis, -1), basis if forward else basis.T)
    return xp.moveaxis(mixed, -1, axis)


def _wiener(y: Array, bank: FilterBank, recipe: Recipe, axes: tuple[int, ...]) -> Array:
    xp = namespace(y)

    def by_neighbourhood(band: Array, covariances: list[Array]) -> Array:
        energy = _local_mean(band**2 / band_variance(band, covariances, axes), axes)
        noise_share = _PILOT_THRESHOLD / xp.maximum(energy, _PILOT_THRESHOLD)
        return band * (1 - noise_share**_PILOT_SHARPNESS)

    def by_pilot(band: Array, covariances: list[Array], pilot: Array) -> Array:
        energy = pilot**2 / band_variance(band, covariances, axes)
        return band * (1 - 1 / (1 + energy))

    def stage(shrink: Callable[..., Array], *signals: Array) -> Array:
        return _spin(functools.partial(map_details, shrink, bank), bank, recipe, axes, *signals)

    block = bank.r << recipe.level
    margins = [(0, 0)] * (y.ndim - len(axes))
    margins += [(_MARGIN, _MARGIN + -(y.shape[axis] + 2 * _MARGIN) % block) for axis in axes]
    padded = xp.pad(y, margins, mode="symmetric")
    pilot = stage(by_neighbourhood, padded)
    clean = stage(by_pilot, padded, pilot)
    return clean[
        tuple(slice(before, before + n) for (before, _), n in zip(margins, y.shape, strict=True))
    ]


def _local_mean(energy: Array, axes: tuple[int, ...]) -> Array:
    xp, reach = namespace(energy), _PILOT_WINDOW // 2
    for axis in axes:
        length = energy.shape[axis]
        ends = (
            energy.take(np.arange(at, at + reach) % length, axis, mode="clip") for at in (-reach, 0)
        )
        padded = xp.concatenate([next(ends), energy, next(ends)], axis)
        shifted = [xp.slice_in_dim(padded, k, k + length, axis=axis) for k in range(_PILOT_WINDOW)]
        energy = functools.reduce(xp.add, shifted) / _PILOT_WINDOW
    return energy


def _spin(
    shrink: Callable[..., Coefficients],
    bank: FilterBank,
    recipe: Recipe,
    axes: tuple[int, ...],
    *signals: Array,
) -> Array:
    """Shrink the coefficients of shifted copies, a few at a time, and average the results."""
    xp, level, shifts = namespace(*signals), recipe.level, recipe.shifts
    fitting = max(_NUMPY_SAMPLES // (signals[0].size or 1), 1) if xp is on_numpy else 1
    together = math.gcd(shifts, 1 << fitting.bit_length() - 1)

    @xp.checkpoint  # or reverse mode would keep the coefficients of every shift
    def add_shifts(group: Array, total: Array) -> Array:
        offsets = [xp.stack(_offsets(group * together + k, len(axes))) for k in range(together)]

        def shifted(signal: Array) -> Array:
            copies = [xp.roll(signal, own, axes) for own in offsets]
            return xp.stack(copies) if together > 1 else copies[0]

        coeffs = (wavedecn(shifted(x), bank, "periodization", level, axes) for x in signals)
        estimates = waverecn(shrink(*coeffs), bank).reshape(together, *total.shape)
        return sum((xp.roll(estimates[k], -own, axes) for k, own in enumerate(offsets)), total)

    return xp.fori_loop(0, shifts // together, add_shifts, xp.zeros_like(signals[0])) / shifts


def _offsets(index: Array, dimensions: int) -> list[Array]:
    """Shifts that cover every phase of the finest level first, and spread over coarser ones.

    Each axis takes the base-4 digits of the index, rotated by the axis's own number of places.
    """
    cycle = 4**dimensions
    low, high = index % cycle, index // cycle
    return [
        low // 4**axis + low % 4**axis * 4 ** (dimensions - axis) + 4 * (2 * axis + 1) * high
        for axis in range(dimensions)
    ]
