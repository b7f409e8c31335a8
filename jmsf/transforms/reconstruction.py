"""Multilevel reconstruction."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from jmsf.backends.dispatch import namespace
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank, Prefilter, batch_of
from jmsf.core.arguments import as_operand
from jmsf.runtime.compilation import compiled
from jmsf.runtime.extremes import minding_the_range
from jmsf.transforms.arguments import (
    Axes,
    Banks,
    BanksLike,
    also_takes,
    as_banks,
    by_axis,
    normalize_axes,
    two_axes,
)
from jmsf.transforms.bank_batches import with_banks
from jmsf.transforms.boundary import Modes, as_modes, block_count
from jmsf.transforms.cache_blocking import Bands, in_groups
from jmsf.transforms.coefficients import Coefficients, Decomposition, as_bands, band_keys
from jmsf.transforms.level import TRANSFORM_EFFORT, filters_by_level, reconstruct
from jmsf.transforms.nonexpansive import Folding, folded

Shape = tuple[int, ...]


@also_takes(wavelet="bank")
def waverec(
    coeffs: Coefficients | Sequence,
    bank: BankLike,
    mode: Modes | None = None,
    axis: int | None = None,
    *,
    prefilter: Prefilter | str | None = None,
) -> Array:
    """The signal that `wavedec` decomposed.

    Args:
        coeffs: Its result, or a plain list of bands. A band that is None counts as zeros.
        bank: The bank that made them, also called `wavelet`. `Coefficients` refuse any other.
        mode: Needed only with a plain list, and so are `axis` and `prefilter`.

    Returns:
        The signal in its own shape. From a plain list it may have a few extra samples at the end,
        as in PyWavelets.

    Example:
        >>> print(jmsf.waverec(jmsf.wavedec([3, 1, 4], "sa4", level=1), "sa4").round(12))
        [3. 1. 4.]
    """
    return _waverec(coeffs, bank, mode, axis, prefilter, 1)


@also_takes(wavelet="bank")
def waverec2(
    coeffs: Coefficients | Sequence,
    bank: BanksLike,
    mode: Modes | None = None,
    axes: Sequence[int] | None = None,
    *,
    prefilter: Prefilter | str | None = None,
) -> Array:
    """The inverse of `wavedec2`, with the arguments of `waverec` and two `axes`.

    Args:
        coeffs: A `Coefficients`, or a list like it.
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`, or one for each axis.
        mode: Needed only for a plain list, and so are `axes` and `prefilter`.

    Returns:
        The image.

    Example:
        >>> jmsf.waverec2(jmsf.wavedec2(np.ones((9, 7)), "db2", level=1), "db2").shape
        (9, 7)
    """
    return _waverec(coeffs, bank, mode, None if axes is None else two_axes(axes), prefilter, 2)


@also_takes(wavelet="bank")
def waverecn(
    coeffs: Coefficients | Sequence,
    bank: BanksLike,
    mode: Modes | None = None,
    axes: Axes = None,
    *,
    prefilter: Prefilter | str | None = None,
) -> Array:
    """The inverse of `wavedecn`, with the arguments of `waverec` and any `axes`.

    Args:
        coeffs: A `Coefficients`, or a list like it.
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`, or one for each axis.
        mode: Needed only for a plain list, and so are `axes` and `prefilter`.

    Returns:
        The array.

    Example:
        >>> jmsf.waverecn(jmsf.wavedecn(np.ones((2, 3, 4)), "haar"), "haar").shape
        (2, 3, 4)
    """
    return _waverec(coeffs, bank, mode, axes, prefilter, None)


def _waverec(
    coeffs: Any,
    bank: BanksLike,
    mode: Modes | None,
    axes: Axes,
    prefilter: Prefilter | str | None,
    dimensions: int | None,
) -> Array:
    if not isinstance(coeffs, Coefficients | list | tuple) or not len(coeffs):
        raise ValueError("coeffs must be the result of a decomposition, or a list of its bands.")
    approximation = None if coeffs[0] is None else as_operand(coeffs[0], "the approximation")
    details = [
        {key: as_operand(x, "a detail band") for key, x in as_bands(level).items() if x is not None}
        for level in coeffs[1:]
    ]
    if not (given := jax.tree.leaves((approximation, details))):
        raise ValueError("Every band is None, so there is nothing to reconstruct.")
    banks: Banks
    if isinstance(coeffs, Decomposition):
        modes = coeffs.origin.modes
        listed = bank if isinstance(bank, list | tuple) else [bank]
        banks, *_ = [coeffs.origin.bank_for(each, prefilter) for each in listed]
        if mode is not None and as_modes(mode, len(modes)) != modes:
            raise ValueError(
                f"The coefficients were made in mode {coeffs.origin.mode!r}, not {mode!r}."
            )
        if axes is not None and normalize_axes(axes, given[0].shape) != coeffs.axes:
            raise ValueError(f"The coefficients were made along axes {coeffs.axes}, not {axes}.")
        axes, signal = coeffs.axes, coeffs.lengths
    else:
        if axes is None:
            # Without a key to count the axes by, they are all but those of a batch of banks.
            batch = () if isinstance(bank, list | tuple) else batch_of(catalog.bank(bank))
            lengths = (len(key) for level in coeffs[1:] for key in as_bands(level))
            axes = range(-(dimensions or max(lengths, default=given[0].ndim - len(batch))), 0)
        axes, signal = normalize_axes(axes, given[0].shape), None
        banks = as_banks(bank, len(axes), prefilter)
        modes = as_modes("symmetric" if mode is None else mode, len(axes))
    filters = folded(banks, modes)
    sizes = _level_lengths(approximation, details, banks, axes, modes, signal)
    return with_banks(_reconstruct, (approximation, details), filters, axes, modes, sizes)


def _level_lengths(
    approximation: Array | None,
    details: list[Bands],
    banks: Banks,
    axes: tuple[int, ...],
    modes: tuple[str, ...],
    signal: Shape | None,
) -> tuple[Shape, ...]:
    """The lengths along the axes of each level's bands, coarsest first, and then of the signal."""

    each = list(by_axis(banks, axes).values())

    def geometry(bank: FilterBank, depth: int) -> tuple[int, int]:
        """The samples that a step moves on by, and the blocks that its filters span."""
        pre_taps, _, width = bank.prefilter.pre.shape[-3:] if depth == 1 else (1, 0, bank.r)
        return 2 * width, (bank.taps + pre_taps) // 2

    def coarser(lengths: Shape, depth: int) -> Shape:
        return tuple(
            bank.r * block_count(max(n, 1), *geometry(bank, depth), mode)
            for n, mode, bank in zip(lengths, modes, each, strict=True)
        )

    def longest_finer(lengths: Shape, depth: int) -> Shape:
        return tuple(
            (n // bank.r - block_count(0, *geometry(bank, depth), mode)) * geometry(bank, depth)[0]
            for n, mode, bank in zip(lengths, modes, each, strict=True)
        )

    levels = [list(bands.values()) for bands in (*details, {})]
    levels[0] += [] if approximation is None else [approximation]
    sample = next(band for bands in levels for band in bands)
    name = " x ".join(dict.fromkeys(bank.name for bank in each))
    keys = set(band_keys(len(axes)))
    if any(not set(bands) <= keys - {"a" * len(axes)} for bands in details):
        raise ValueError(f"The coefficients do not fit: a level's bands are {sorted(keys)[1:]}.")
    if any(band.ndim != sample.ndim for bands in levels for band in bands):
        raise ValueError("The coefficients do not fit: their bands differ in their number of axes.")

    # From the coarsest band that is there toward the signal, and from the signal back again.
    found: list[Any] = [
        tuple(int(bands[0].shape[a]) for a in axes) if bands else None for bands in levels
    ]
    for index in range(1, len(found)) if signal is None else ():
        if found[index] is None and found[index - 1] is not None:
            found[index] = longest_finer(found[index - 1], len(found) - index)
    lengths = [signal or found[-1]]
    for depth in range(1, len(found)):
        lengths.insert(0, coarser(lengths[0], depth))
    for depth, bands, along in zip(range(len(details), -1, -1), levels, lengths, strict=True):
        expected = tuple(
            dict(zip(axes, along, strict=True)).get(a, n) for a, n in enumerate(sample.shape)
        )
        for band in bands:
            if band.shape != expected:
                raise ValueError(
                    f"The coefficients do not fit the bank {name} in mode {modes[0]!r}: level "
                    f"{depth} has a band of shape {band.shape} where {expected} was expected."
                )
    return tuple(lengths)


@minding_the_range
@compiled(static=3, work=TRANSFORM_EFFORT)
def _reconstruct(
    approximation: Array | None,
    details: list[Bands],
    bank: Banks,
    folding: Folding | None,
    axes: tuple[int, ...],
    modes: tuple[str, ...],
    sizes: tuple[Shape, ...],
) -> Array:
    xp = namespace(*jax.tree.leaves((approximation, details)))
    keys = band_keys(len(axes))

    def rebuild(x: Any, details: list[Bands]) -> Array:
        given = jax.tree.leaves((x, details))
        dtype = xp.result_type(*(band.dtype for band in given))
        lengths = [dict(zip(axes, size, strict=True)) for size in sizes]
        by_level = filters_by_level(bank, folding, len(details), dtype)[::-1]
        for index, (bands, filters) in enumerate(zip(details, by_level, strict=True)):
            shape = [lengths[index].get(a, n) for a, n in enumerate(given[0].shape)]
            found = {**bands, keys[0]: x}
            level = {
                key: xp.zeros_like(given[0], dtype, shape=shape)
                if found.get(key) is None
                else xp.asarray(found[key], dtype)
                for key in keys
            }
            x = reconstruct(level, filters, dict(zip(axes, modes, strict=True)), lengths[index + 1])
        return x

    return in_groups(rebuild, (approximation, details), axes)
