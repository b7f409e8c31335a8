"""Multilevel decomposition, with PyWavelets' argument names and order of coefficients.

The prefiltered transform is as in Strela, Heller, Strang, Topiwala and Heil (1999). Here the
prefilter is folded into the first level's filters.
"""

import math
from collections.abc import Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import Prefilter
from jmsf.core.arguments import as_operand
from jmsf.core.limits import MAX_ENTRIES, check_size
from jmsf.runtime.compilation import compiled
from jmsf.runtime.extremes import minding_the_range
from jmsf.transforms.arguments import (
    Axes,
    Banks,
    BanksLike,
    also_takes,
    as_banks,
    by_axis,
    choose_level,
    normalize_axes,
    two_axes,
)
from jmsf.transforms.bank_batches import with_banks
from jmsf.transforms.boundary import Modes, adds_coefficients, as_modes
from jmsf.transforms.cache_blocking import Bands, in_groups
from jmsf.transforms.coefficients import Coefficients, in_form
from jmsf.transforms.level import TRANSFORM_EFFORT, decompose, filters_by_level
from jmsf.transforms.metadata import Origin
from jmsf.transforms.nonexpansive import Folding, folded


@also_takes(data="x", wavelet="bank")
def wavedec(
    x: ArrayLike,
    bank: BankLike,
    mode: Modes = "symmetric",
    level: int | None = None,
    axis: int = -1,
    *,
    prefilter: Prefilter | str | None = None,
) -> Coefficients:
    """Decompose along one axis into `[cA_n, cD_n, ..., cD_1]`.

    Args:
        x: The signal, of any size, also called `data`. Other axes are batch axes.
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`, also called `wavelet`. A batch of
            banks broadcasts against the batch axes of `x`.
        mode: How the signal continues past its ends: any of PyWavelets' modes, or "nonexpansive"
            for a symmetric bank. That and "periodization" add no coefficients.
        level: By default, as many as leave some coefficient untouched by the boundaries.
        axis: The axis to transform.
        prefilter: One to use in place of the bank's own.

    Returns:
        `Coefficients`, whose bands halve in length from one level to the next.

    Example:
        >>> [band.shape for band in jmsf.wavedec(np.ones(64), "sa4", "nonexpansive", level=2)]
        [(16,), (16,), (32,)]
    """
    return _wavedec(x, bank, mode, level, (axis,), prefilter, Array)


@also_takes(data="x", wavelet="bank")
def wavedec2(
    x: ArrayLike,
    bank: BanksLike,
    mode: Modes = "symmetric",
    level: int | None = None,
    axes: Sequence[int] = (-2, -1),
    *,
    prefilter: Prefilter | str | None = None,
) -> Coefficients:
    """Decompose along two `axes`, with the arguments of `wavedec`.

    Each axis may have its own mode, and its own bank. With different banks the result is a list.


    Args:
        x: The data, with any batch axes.
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`, or one for each axis.
        mode: How the data continues past its ends, as in `wavedec`.
        level: The number of levels, by default as many as fit.
        axes: The axes to transform.
        prefilter: A `Prefilter` or its name, in place of the bank's own.

    Returns:
        `Coefficients` of the form `[cA_n, (cH_n, cV_n, cD_n), ...]`.

    Example:
        >>> cA, (cH, cV, cD) = jmsf.wavedec2(np.ones((8, 8)), "haar", level=1)
        >>> cA.shape
        (4, 4)
    """
    return _wavedec(x, bank, mode, level, two_axes(axes), prefilter, tuple)


@also_takes(data="x", wavelet="bank")
def wavedecn(
    x: ArrayLike,
    bank: BanksLike,
    mode: Modes = "symmetric",
    level: int | None = None,
    axes: Axes = None,
    *,
    prefilter: Prefilter | str | None = None,
) -> Coefficients:
    """Decompose along any `axes`, by default all, with the arguments of `wavedec2`.

    Args:
        x: The data, with any batch axes.
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`, or one for each axis.
        mode: How the data continues past its ends, as in `wavedec`.
        level: The number of levels, by default as many as fit.
        axes: The axes to transform.
        prefilter: A `Prefilter` or its name, in place of the bank's own.

    Returns:
        `Coefficients` with a dict for each level, keyed by "a" or "d" for each axis.

    Example:
        >>> sorted(jmsf.wavedecn(np.ones((8, 8)), "haar", level=1)[1])
        ['ad', 'da', 'dd']
    """
    return _wavedec(x, bank, mode, level, axes, prefilter, dict)


def _wavedec(
    x: ArrayLike,
    bank: BanksLike,
    mode: Modes,
    level: int | None,
    axes: Axes,
    prefilter: Prefilter | str | None,
    form: type,
) -> Any:
    signal = as_operand(x, "x")
    axes = normalize_axes(axes, signal.shape)
    banks, modes = as_banks(bank, len(axes), prefilter), as_modes(mode, len(axes))
    along = by_axis(banks, axes)
    level = min(choose_level(level, signal.shape[axis], own) for axis, own in along.items())
    # Each level lengthens an axis by the filters, which in many dimensions can dwarf the data.
    added = {
        a: along[a].taps * along[a].r
        for a, own in by_axis(modes, axes).items()
        if adds_coefficients(own)
    }
    entries = math.prod(size + added.get(axis, 0) for axis, size in enumerate(signal.shape))
    check_size("the number of coefficients", entries * bool(level), 2 * MAX_ENTRIES)
    filters = folded(banks, modes)
    approximation, details = with_banks(_decompose, (signal,), filters, axes, modes, level)
    levels = [approximation, *(in_form(bands, form) for bands in details)]
    if isinstance(banks, tuple):
        return levels
    return Coefficients(levels, Origin.of(signal.shape, axes, modes, banks))


@minding_the_range
@compiled(static=3, work=TRANSFORM_EFFORT)
def _decompose(
    x: Array,
    bank: Banks,
    folding: Folding | None,
    axes: tuple[int, ...],
    modes: tuple[str, ...],
    level: int,
) -> tuple[Array, list[Bands]]:
    def all_levels(x: Array) -> tuple[Array, list[Bands]]:
        details = []
        for filters in filters_by_level(bank, folding, level, x.dtype):
            details.append(decompose(x, filters, dict(zip(axes, modes, strict=True))))
            x = details[-1].pop("a" * len(axes))
        return x, details[::-1]

    return in_groups(all_levels, (x,), axes)
