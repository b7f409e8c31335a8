"""Estimate the level of white noise.

The median of the finest details is from Donoho and Johnstone (1994). We leave out flat regions and
tones.
"""

import functools
import math

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import namespace
from jmsf.banks import catalog
from jmsf.banks.filter_bank import FilterBank
from jmsf.core.arguments import as_array, check_finite
from jmsf.core.arrays import from_cpu, is_traced
from jmsf.runtime.chunks import cover_on_host
from jmsf.runtime.compilation import compiled
from jmsf.runtime.devices import on_shards
from jmsf.runtime.extremes import minding_the_range
from jmsf.runtime.timing import Effort
from jmsf.transforms.arguments import Axes, normalize_axes, other_axes
from jmsf.transforms.level import decompose, filters_by_level

_MEDIAN_OF_ABS_NORMAL = 0.6744897501960817
_SHORTEST_AXIS = 8  # SA4's filters span this; a shorter axis holds colours or a few slices
_FEWEST_DETAILS = 2**12  # with fewer the median is off by over 2%, and other shifts are used too
_ENOUGH_SAMPLES = 2**21  # which give the median to a fifth of a percent
# The length of a run by the number of axes, which is so long that the joints hardly count.
_RUNS = {1: 2**12, 2: 2**8, 3: 2**6}
# Long blocks show a floor between close harmonics, and short ones between those that waver.
_SHORT_BLOCK, _LONG_BLOCK = 2**8, 2**12
_EDGE_REACH = 4  # coefficients whose filters can straddle one edge
_HEADROOM = 2.0**30  # the unit for large samples, in which no sum of them overflows
_LAST_PLACES = 8  # what rounding leaves in the details of a constant, of the samples' own size


def estimate_sigma(y: ArrayLike, *, axes: Axes = None) -> Array:
    """The standard deviation of white noise in `y`, from the median of its finest details.

    Exactly flat regions, such as a masked background, are left out together with their edges.
    So are the harmonics of a tone in a signal. Fine texture inflates the estimate.

    Args:
        y: The noisy data.
        axes: The axes to pool, by default all. Each place on the others gets its own estimate.

    Returns:
        An array with the shape of the other axes. It is zero where nothing but edges was found.

    Example:
        >>> y = 100 + 20 * np.random.default_rng(0).normal(size=(256, 256, 3))
        >>> round(float(jmsf.estimate_sigma(y)))
        20
    """
    signal = as_array(y, "y")
    check_finite(signal, "y")
    axes = normalize_axes(axes, signal.shape)
    along = tuple(axis for axis in axes if signal.shape[axis] >= _SHORTEST_AXIS)
    bank = catalog.bank("sa4" if along else "haar")
    along = along or tuple(axis for axis in axes if signal.shape[axis] > 1)
    batch_axes = other_axes(axes, signal.ndim)
    sample = _thinned(signal, along, math.prod(signal.shape[axis] for axis in axes))
    found = on_shards(_by_groups, (sample,), batch_axes, (axes, along), (bank,))
    return from_cpu(found).squeeze(axes)


def _thinned(y: Array, along: tuple[int, ...], count: int) -> Array:
    """A large signal cut down to evenly spaced runs, which bounds the time and the memory."""
    if count <= _ENOUGH_SAMPLES or not along:
        return y
    share, run = (_ENOUGH_SAMPLES / count) ** (1 / len(along)), _RUNS[min(len(along), 3)]
    places = [np.arange(length) for length in y.shape]
    for axis in (axis for axis in along if y.shape[axis] > 2 * run):
        starts = np.linspace(0, y.shape[axis] - run, math.ceil(share * y.shape[axis] / run))
        places[axis] = (starts.astype(int)[:, None] + np.arange(run)).ravel()
    return y[np.ix_(*places)]


def _by_groups(y: Array, bank: FilterBank, axes: tuple[int, ...], along: tuple[int, ...]) -> Array:
    """The estimate for each signal. A large batch goes a part at a time, to bound the memory."""
    others = other_axes(axes, y.ndim)
    if is_traced(y) or y.size <= _ENOUGH_SAMPLES or all(y.shape[axis] == 1 for axis in others):
        return _estimate(y, bank, axes, along)
    axis = max(others, key=y.shape.__getitem__)

    def estimate_at(places: np.ndarray) -> Array:
        return from_cpu(_by_groups(y.take(places, axis), bank, axes, along)).swapaxes(0, axis)

    most, places = max(_ENOUGH_SAMPLES * y.shape[axis] // y.size, 1), np.arange(y.shape[axis])
    return cover_on_host(estimate_at, most, places).swapaxes(0, axis)


# Compiling saves nothing, because XLA's median is so much slower than NumPy's.
@minding_the_range
@compiled(static=2, work=Effort(passes=0, kernels=100))
def _estimate(y: Array, bank: FilterBank, axes: tuple[int, ...], along: tuple[int, ...]) -> Array:
    xp = namespace(y)
    if not along:
        return xp.zeros_like(y.real)
    # Whole blocks, since padding would repeat samples, and so make the details smaller.
    hop, count = 2 * bank.r, 1
    for axis in axes:
        if axis in along:
            y = xp.slice_in_dim(y, 0, y.shape[axis] // hop * hop, axis=axis)
        count *= y.shape[axis] // (2 if axis in along else 1)
    unit = xp.where(abs(y).max(axes, keepdims=True) > _HEADROOM, _HEADROOM, 1).astype(y.real.dtype)
    y = y / unit
    y = y - y.mean(axes, keepdims=True)
    shifts = range(hop if count < _FEWEST_DETAILS else 1)
    copies = xp.stack(
        [xp.roll(y, [shift * (1 + 2 * i) for i in range(len(along))], along) for shift in shifts],
        axis=0,
    )
    along, pooled = tuple(axis + 1 for axis in along), (0, *(axis + 1 for axis in axes))
    modes = dict.fromkeys(along, "periodization")

    def details(x: Array, bank: FilterBank) -> Array:
        return decompose(x, filters_by_level(bank, None, 1, x.dtype)[0], modes)["d" * len(along)]

    finest = abs(details(copies, bank))
    unsigned = jax.tree.map(abs, bank)
    rounding = details(abs(copies), unsigned) * np.finfo(y.dtype).eps
    flat = vanishing = finest <= _LAST_PLACES * rounding / 2 ** len(along)
    for axis in along if bank.r > 1 else ():
        flat = _with_neighbours(flat, axis)
    left_out = xp.where(flat.all(pooled, keepdims=True), 0, np.nan).astype(finest.dtype)
    median = xp.nanmedian(xp.where(flat, left_out, finest), pooled, keepdims=True)[0]
    sigma = median / _MEDIAN_OF_ABS_NORMAL
    if len(along) == 1 and (length := y.shape[axis := along[0] - 1]) >= _SHORT_BLOCK:
        silent = ~_with_neighbours(~vanishing[0], axis)  # a tone's details vanish only singly
        for size in dict.fromkeys([min(length, _LONG_BLOCK), _SHORT_BLOCK]):
            sigma = _unless_tones(sigma, y, silent, axis, axes, size)
    return sigma * unit


def _with_neighbours(marks: Array, axis: int) -> Array:
    xp, reach = namespace(marks), range(-_EDGE_REACH, _EDGE_REACH + 1)
    return functools.reduce(xp.logical_or, (xp.roll(marks, k, axis) for k in reach))


def _unless_tones(
    sigma: Array, y: Array, silent: Array, axis: int, axes: tuple[int, ...], size: int
) -> Array:
    """The floor of the spectrum's upper half, where that is clearly below `sigma`.

    A tone's harmonics are in every detail, but in few of the spectrum's bins.
    """
    xp, count = namespace(y), y.shape[axis] // size
    window = (np.sin(np.pi * np.arange(size) / size) ** 2).astype(y.real.dtype)
    spectra = abs(xp.fft.fft(_in_blocks(y, axis, count, size) * window))[..., size // 4 : size // 2]
    # The modulus of a bin of noise has Rayleigh's distribution.
    floors = xp.median(spectra, axis=-1) / float(np.log(2) * (window**2).sum()) ** 0.5
    has_gaps = _in_blocks(silent, axis, count, size // 2).any(axis=-1)
    floor = xp.median(xp.where(has_gaps, sigma, floors), axes, keepdims=True)
    margin = min(1 - 4 / math.sqrt(count * size // 4), 0.9)  # four of its standard errors
    return xp.where(floor < margin * sigma, floor, sigma)


def _in_blocks(x: Array, axis: int, count: int, size: int) -> Array:
    """With the blocks along `axis`, and each one's samples on a new last axis."""
    xp = namespace(x)
    whole = xp.slice_in_dim(x, 0, count * size, axis=axis)
    return xp.moveaxis(
        whole.reshape(*x.shape[:axis], count, size, *x.shape[axis + 1 :]), axis + 1, -1
    )
