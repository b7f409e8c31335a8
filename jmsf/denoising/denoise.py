"""Remove white noise, or that of counting, from signals and images."""

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import namespace
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.defects import reconstruction_defect
from jmsf.banks.filter_bank import EXACT_DEFECT, FilterBank
from jmsf.banks.prefilters import match_name
from jmsf.core.arguments import as_array, as_count, check_finite
from jmsf.core.arrays import AnyArray, is_traced
from jmsf.core.limits import MAX_SHIFTS
from jmsf.core.messages import Message, option, warn
from jmsf.denoising.cycle_spinning import Recipe, shrunk, work
from jmsf.denoising.noise_level import estimate_sigma
from jmsf.denoising.poisson import size_of_a_count
from jmsf.denoising.thresholding import as_magnitude
from jmsf.denoising.tiles import Tiling
from jmsf.runtime.chunks import Platform, for_platform
from jmsf.runtime.compilation import staged
from jmsf.runtime.devices import on_shards
from jmsf.runtime.extremes import minding_the_range
from jmsf.transforms.arguments import Axes, choose_level, normalize_axes, other_axes

METHODS = ("wiener", "vector_hard")

_DEFAULT_LEVELS = 5  # a coarser level holds under a thousandth of an image's noise
_USABLE_DEFECT = 0.05  # past it, a bank does more harm than most noise does
_NARROWEST_IMAGE = 8  # SA4's filters span this; an array with fewer columns holds signals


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
            default. Time grows with it. Memory does not, and large data is taken in tiles.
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
    noisy = as_array(y, "y")
    check_finite(noisy, "y")
    if sigma is not None and np.ndim(sigma):
        raise ValueError(f"sigma must be one number, not an array of shape {np.shape(sigma)}.")
    axes, channel_axis = layout(noisy.shape, axes, channel_axis)
    return denoise_with(noisy, sigma, axes, channel_axis, bank, method, level, shifts, counts)


def denoise_with(
    y: ArrayLike,
    sigma: ArrayLike | None,
    axes: tuple[int, ...],
    channel_axis: int | None,
    bank: BankLike,
    method: str,
    level: int | None,
    shifts: int | None,
    counts: bool | float,
) -> Array:
    """`denoise`, where `sigma` may also be what `noise_levels` gives."""
    noisy, bank = as_array(y, "y"), catalog.one_bank(bank, "denoise")
    if np.iscomplexobj(noisy):
        raise ValueError("y is complex. Denoise its real and imaginary parts separately.")
    _check_reconstruction(bank)
    method = match_name(method, METHODS, "method")
    length = min(noisy.shape[axis] for axis in axes)
    if level is None:
        level = min(_DEFAULT_LEVELS, max(length.bit_length() - 3, 1))
    level = choose_level(level, length, bank, strictly=True)
    usual = 16 if method == "wiener" else 1
    shifts = usual if shifts is None else as_count(shifts, "shifts", most=MAX_SHIFTS)

    if counts and sigma is not None:
        raise ValueError("The noise of counts follows from their size, so give no sigma.")
    if counts:
        sigma = size_of_a_count(counts, noisy)
    elif sigma is None:
        sigma = noise_levels(noisy, axes, channel_axis)
    scale = as_magnitude(sigma, "sigma").astype(noisy.dtype)
    batch_axes = [axis for axis in other_axes(axes, noisy.ndim) if axis != channel_axis]
    scale = namespace(scale, noisy).broadcast_to(
        scale, [n if axis in batch_axes else 1 for axis, n in enumerate(noisy.shape)]
    )
    recipe = Recipe(method, level, shifts, axes, channel_axis, bool(counts))
    return on_shards(_in_tiles, (noisy, scale), batch_axes, (recipe,), (bank,))


def noise_levels(y: AnyArray, axes: tuple[int, ...], channel_axis: int | None) -> Array:
    """The estimate for each signal or image, with as many axes as `y`."""
    sigma = estimate_sigma(y, axes=axes)
    sigma = namespace(sigma).expand_dims(sigma, axes)
    sigma = sigma if channel_axis is None else sigma.mean(channel_axis, keepdims=True)
    if not is_traced(sigma) and not sigma.any():
        nothing = "No noise was found, so nothing is removed. Give "
        warn(Message(nothing, option("sigma"), " if there is some."))
    return sigma


@minding_the_range
@staged(static=1, work=work)
def _in_tiles(y: Array, scale: Array, bank: FilterBank, recipe: Recipe) -> Array:
    block = bank.r << recipe.level
    # The coarsest filters have nearly all their weight within a block for every eight taps. The
    # more axes there are, the less of the noise is at that level, and the less overlap will do.
    overlap = block * -(-bank.taps * bank.r // 8) * 4 // 4 ** min(len(recipe.axes) - 1, 2)

    def on_platform(y: Array, scale: Array, platform: Platform) -> Array:
        tiling = Tiling.of(y.shape, recipe.axes, recipe.channel_axis, block, overlap, platform)
        return tiling.apply(lambda y, scale: shrunk(y, scale, bank, recipe), y, scale)

    return for_platform(on_platform, y, scale)


def _check_reconstruction(bank: FilterBank) -> None:
    if any(map(is_traced, jax.tree.leaves(bank))):
        return
    with jax.ensure_compile_time_eval():
        if (defect := reconstruction_defect(bank)) <= EXACT_DEFECT:
            return
        gain = float(abs((bank.analysis * bank.synthesis).sum()) / (2 * bank.r)) ** 0.5 or 1
        kept = bank.prefilter.pre, bank.prefilter.post
        rescaled = jax.tree.map(lambda x: x if any(x is y for y in kept) else x / gain, bank)
        only_scaled = reconstruction_defect(rescaled) < defect / 100
    message = f"The bank {bank.name} does not reconstruct: its defect is {defect:.2g}."
    if only_scaled:
        size = {2: "sqrt(2)", 0.5: "1 / sqrt(2)"}.get(round(gain**2, 3), f"{gain:.4g}")
        message += f" It is scaled by {size}, so divide its filters by that."
    if defect > _USABLE_DEFECT:
        raise ValueError(message)
    warn(f"{message} The result is off by about as much.")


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
