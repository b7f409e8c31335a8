"""Remove white noise, or that of counting, from signals and images."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.analysis.structure import reconstruction_defect
from jmsf.arrays import (
    as_array,
    as_count,
    check_finite,
    from_cpu,
    is_traced,
    known_size,
    matmul,
    namespace,
)
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank
from jmsf.banks.prefilters import match_name
from jmsf.execution import on_numpy
from jmsf.execution.devices import on_shards
from jmsf.execution.executors import Cost
from jmsf.execution.programs import compiled
from jmsf.progress import current_listener
from jmsf.ranges import minding_the_range
from jmsf.transforms.arguments import Axes, choose_level, normalize_axes, other_axes
from jmsf.transforms.band_noise import band_variance
from jmsf.transforms.coefficients import Coefficients
from jmsf.transforms.counts import mean_counts, size_of_a_count, stabilized
from jmsf.transforms.decomposition import wavedecn
from jmsf.transforms.level import transform_cost
from jmsf.transforms.reconstruction import waverecn
from jmsf.transforms.sigma import estimate_sigma
from jmsf.transforms.thresholding import as_magnitude, map_details, threshold

METHODS = ("wiener", "vector_hard")

_DEFAULT_LEVELS = 5  # a coarser level holds under a thousandth of an image's noise
# Reconstruction defects. The first is single precision's, and past the second the bank does more
# harm than most noise does.
_EXACT, _USABLE = 1e-5, 0.05
_LONG_WORK = 2**24  # samples times shifts, which take a few seconds
_NUMPY_SAMPLES = 2**17  # in the copies that NumPy takes at once, to spend less time in Python
_NARROWEST_IMAGE = 8  # SA4's filters span this; an array with fewer columns holds signals
_MARGIN = 16  # mirrored samples, which keep opposite edges apart under periodization

# Chosen by experiments/benchmarks/tune_denoiser.py, on images that no benchmark reports.
_PILOT_WINDOW = 3
_PILOT_THRESHOLD = 2.0
_PILOT_SHARPNESS = 2


class _Spinning(NamedTuple):
    level: int
    shifts: int
    listener: Callable[[str], None] | None


def denoise(
    y: ArrayLike,
    sigma: ArrayLike | None = None,
    *,
    bank: BankLike = "sa4",
    method: str = "wiener",
    level: int | None = None,
    shifts: int | None = None,
    axes: Axes = None,
    channel_axis: int | None = None,
    counts: bool | float = False,
) -> Array:
    """An estimate of the clean signal or image, in floating point and on the scale of `y`.

    Args:
        y: The noisy data.
        sigma: The noise's standard deviation, by default estimated from `y`.
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        method: "wiener" makes a first estimate by shrinking each coefficient by the energy around
            it, and uses that to Wiener-filter `y`. "vector_hard" is the paper's threshold.
        level: The number of levels, by default up to 5.
        shifts: How many shifted copies to average: 16 for "wiener" and 1 for "vector_hard" by
            default. Time grows with it, and memory does not.
        axes: The axes along which `y` varies smoothly, by default all but the channel axis. Any
            others are batch axes. So by default is the shorter of two axes, if it has under 8
            entries, as for the columns of a stereo recording.
        channel_axis: An axis of colours, which are decorrelated first. By default the last of
            three axes, if it has at most 4 entries and `axes` is not given.
        counts: True if `y` counts photons or other events, whose noise grows with the signal. If
            the counts have been scaled, give what one of them adds to `y`. It replaces `sigma`.

    Returns:
        An array in the shape of `y`. If no noise is found in `y`, that is `y`, with a warning.

    Example:
        >>> noisy = 5 + np.random.default_rng(0).normal(size=500)
        >>> bool(jmsf.denoise(noisy).std() < 0.3)
        True
    """
    noisy, bank = as_array(y, "y"), catalog.bank(bank)
    check_finite(noisy, "y")
    if np.iscomplexobj(noisy):
        raise ValueError("y is complex. Denoise its real and imaginary parts separately.")
    _check_reconstruction(bank)
    method = match_name(method, METHODS, "method")
    axes, channel_axis = layout(noisy.shape, axes, channel_axis)
    length = min(noisy.shape[axis] for axis in axes)
    if level is None:
        level = min(_DEFAULT_LEVELS, max(length.bit_length() - 3, 1))
    level = choose_level(level, length, bank, strictly=True)
    shifts = (16 if method == "wiener" else 1) if shifts is None else as_count(shifts, "shifts")

    if counts:
        if sigma is not None:
            raise ValueError("The noise of counts follows from their size, so give no sigma.")
        count = size_of_a_count(counts, noisy)
        noisy, sigma = stabilized(noisy / count), 1
    if sigma is None:
        sigma = namespace(noisy).expand_dims(estimate_sigma(noisy, axes=axes), axes)
        sigma = sigma if channel_axis is None else sigma.mean(channel_axis, keepdims=True)
        if not is_traced(sigma) and not sigma.any():
            warnings.warn(
                "No noise was found, so nothing is removed. Give sigma if there is some.",
                stacklevel=3,
            )
    elif np.ndim(sigma):
        raise ValueError(f"sigma must be one number, not an array of shape {np.shape(sigma)}.")
    scale = as_magnitude(sigma, "sigma").astype(noisy.dtype)
    batch_axes = [axis for axis in other_axes(axes, noisy.ndim) if axis != channel_axis]
    scale = namespace(scale, noisy).broadcast_to(
        scale, [n if axis in batch_axes else 1 for axis, n in enumerate(noisy.shape)]
    )
    listener = current_listener() if known_size(noisy.size) * shifts > _LONG_WORK else None
    settings = method, _Spinning(level, shifts, listener), axes, channel_axis
    clean = on_shards(_denoise, (noisy, scale), batch_axes, settings, (bank,))
    return count * mean_counts(from_cpu(clean)) if counts else clean


def _check_reconstruction(bank: FilterBank) -> None:
    if any(map(is_traced, jax.tree.leaves(bank))):
        return
    with jax.ensure_compile_time_eval():
        if (defect := reconstruction_defect(bank)) <= _EXACT:
            return
        gain = float(abs((bank.analysis * bank.synthesis).sum()) / (2 * bank.r)) ** 0.5 or 1
        rescaled = jax.tree.map(
            lambda x: x if x is bank.prefilter.pre or x is bank.prefilter.post else x / gain, bank
        )
        only_scaled = reconstruction_defect(rescaled) < defect / 100
    message = f"The bank {bank.name} does not reconstruct: its defect is {defect:.2g}."
    if only_scaled:
        size = {2: "sqrt(2)", 0.5: "1 / sqrt(2)"}.get(round(gain**2, 3), f"{gain:.4g}")
        message += f" It is scaled by {size}, so divide its filters by that."
    if defect > _USABLE:
        raise ValueError(message)
    warnings.warn(f"{message} The result is off by about as much.", stacklevel=4)


def layout(
    shape: tuple[int, ...], axes: Axes, channel_axis: int | None
) -> tuple[tuple[int, ...], int | None]:
    """The axes to transform and the channel axis, with the defaults of `denoise`."""
    if channel_axis is not None:
        (channel_axis,) = normalize_axes(channel_axis, shape)
    elif axes is None and len(shape) == 3 and shape[-1] <= 4:
        channel_axis = 2
    elif axes is None and len(shape) == 2 and min(shape) < min(max(shape), _NARROWEST_IMAGE):
        axes = shape.index(max(shape))
    if axes is None:
        axes = [axis for axis in range(len(shape)) if axis != channel_axis]
    found = normalize_axes(axes, shape)
    if channel_axis in found:
        raise ValueError(f"Axis {channel_axis} cannot be both in axes and the channel axis.")
    return tuple(axis for axis in found if shape[axis] > 1) or found, channel_axis


def _cost(
    y: Array,
    sigma: Array,
    bank: FilterBank,
    method: str,
    spinning: _Spinning,
    axes: tuple[int, ...],
    _: int | None,
) -> Cost:
    saving, compiling = transform_cost(y.size * spinning.shifts, len(axes), spinning.level)
    transforms = 5 if method == "wiener" else 2
    return Cost(transforms * saving, transforms * compiling)


@minding_the_range
@compiled(static=4, cost=_cost)
def _denoise(
    y: Array,
    sigma: Array,
    bank: FilterBank,
    method: str,
    spinning: _Spinning,
    axes: tuple[int, ...],
    channel_axis: int | None,
) -> Array:
    xp = namespace(y)
    # In units of sigma, and with the transformed axes last, where they are fastest.
    unit = xp.where(sigma > 0, sigma, 1)
    last = tuple(range(-len(axes), 0))
    noisy = xp.moveaxis(_mix_colours(y / unit, channel_axis, forward=True), axes, last)
    if method == "wiener":
        clean = _wiener(noisy, bank, spinning, last)
    else:
        clean = _spin(
            lambda coeffs: threshold(coeffs, bank, 1), bank, spinning, last, "thresholding", noisy
        )
    clean = _mix_colours(xp.moveaxis(clean, last, axes), channel_axis, forward=False)
    return xp.where(sigma > 0, clean * unit, y)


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


def _wiener(y: Array, bank: FilterBank, spinning: _Spinning, axes: tuple[int, ...]) -> Array:
    xp = namespace(y)

    def by_neighbourhood(band: Array, covariances: list[Array]) -> Array:
        energy = _local_mean(band**2 / band_variance(band, covariances, axes), axes)
        noise_share = _PILOT_THRESHOLD / xp.maximum(energy, _PILOT_THRESHOLD)
        return band * (1 - noise_share**_PILOT_SHARPNESS)

    def by_pilot(band: Array, covariances: list[Array], pilot: Array) -> Array:
        energy = pilot**2 / band_variance(band, covariances, axes)
        return band * (1 - 1 / (1 + energy))

    def stage(name: str, shrink: Callable[..., Array], *signals: Array) -> Array:
        return _spin(
            functools.partial(map_details, shrink, bank), bank, spinning, axes, name, *signals
        )

    block = bank.r << spinning.level
    margins = [(0, 0)] * (y.ndim - len(axes))
    margins += [(_MARGIN, _MARGIN + -(y.shape[axis] + 2 * _MARGIN) % block) for axis in axes]
    padded = xp.pad(y, margins, mode="symmetric")
    pilot = stage("pass 1 of 2", by_neighbourhood, padded)
    clean = stage("pass 2 of 2", by_pilot, padded, pilot)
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
    spinning: _Spinning,
    axes: tuple[int, ...],
    name: str,
    *signals: Array,
) -> Array:
    """Shrink the coefficients of shifted copies, a few at a time, and average the results."""
    xp, (level, shifts, listener) = namespace(*signals), spinning
    fitting = max(_NUMPY_SAMPLES // (signals[0].size or 1), 1) if xp is on_numpy else 1
    together = math.gcd(shifts, 1 << fitting.bit_length() - 1)

    def add_shifts(group: Array, total: Array) -> Array:
        if listener:
            xp.notify(lambda i: listener(f"{name}, shift {i} of {shifts}"), (group + 1) * together)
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
