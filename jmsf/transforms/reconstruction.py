"""Multilevel reconstruction."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmsf.arrays import as_array
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank, Prefilter
from jmsf.banks.prefilters import prefilter_names
from jmsf.banks.steps import step_at
from jmsf.transforms.boundary import block_count, check_mode
from jmsf.transforms.coefficients import Coefficients, Origin, as_bands
from jmsf.transforms.decomposition import Axes, normalize_axes
from jmsf.transforms.level import reconstruct
from jmsf.transforms.strips import Bands

Shape = tuple[int, ...]


def waverec(
    coeffs: Coefficients | Sequence[Any],
    bank: BankLike,
    mode: str | None = None,
    axis: int | None = None,
    *,
    prefilter: Prefilter | str | None = None,
) -> Array:
    """The signal that `wavedec` decomposed, in its own shape.

    `Coefficients` know their mode, axis and prefilter. A plain list does not: as in PyWavelets it
    needs them repeated, and the result may have a few extra samples at the end.
    """
    return _waverec(coeffs, bank, mode, axis, prefilter, 1)


def waverec2(
    coeffs: Coefficients | Sequence[Any],
    bank: BankLike,
    mode: str | None = None,
    axes: Sequence[int] | None = None,
    *,
    prefilter: Prefilter | str | None = None,
) -> Array:
    """The inverse of `wavedec2`. See `waverec`."""
    return _waverec(coeffs, bank, mode, axes, prefilter, 2)


def waverecn(
    coeffs: Coefficients | Sequence[Any],
    bank: BankLike,
    mode: str | None = None,
    axes: Axes = None,
    *,
    prefilter: Prefilter | str | None = None,
) -> Array:
    """The inverse of `wavedecn`. See `waverec`."""
    return _waverec(coeffs, bank, mode, axes, prefilter, None)


def bank_for(
    origin: Origin, bank: BankLike, prefilter: Prefilter | str | None = None
) -> FilterBank:
    """The bank with the prefilter that made these coefficients, if it is the right bank."""
    found = catalog.bank(bank, prefilter=prefilter)
    name, r, taps = origin.bank
    renamed = r > 1 and name != found.name and {name, found.name} <= set(catalog.bank_names())
    if renamed or (r, taps) != (found.r, found.taps):
        raise ValueError(
            f"The coefficients do not fit the bank: they come from {name} (r = {r}, {taps} taps), "
            f"not {found.name} (r = {found.r}, {found.taps} taps)."
        )
    if prefilter is not None or origin.prefilter in (None, found.prefilter.name):
        return found
    if origin.prefilter not in prefilter_names(found):
        raise ValueError(f"Pass the prefilter {origin.prefilter!r} that made these coefficients.")
    return catalog.bank(found, prefilter=origin.prefilter)


def _waverec(
    coeffs: Any,
    bank: BankLike,
    mode: str | None,
    axes: Axes,
    prefilter: Prefilter | str | None,
    dimensions: int | None,
) -> Array:
    if not isinstance(coeffs, Coefficients | list | tuple) or not len(coeffs):
        raise ValueError("coeffs must be the result of a decomposition, or a list of its bands.")
    approximation = as_array(coeffs[0], "the approximation")
    details = [
        {key: as_array(band, "a detail band") for key, band in as_bands(level).items()}
        for level in coeffs[1:]
    ]
    shape = None
    if isinstance(coeffs, Coefficients):
        origin = coeffs.origin
        bank = bank_for(origin, bank, prefilter)
        if mode not in (None, origin.mode):
            raise ValueError(f"The coefficients were made in mode {origin.mode!r}, not {mode!r}.")
        if axes is not None and normalize_axes(axes, approximation.shape) != coeffs.axes:
            raise ValueError(f"The coefficients were made along axes {coeffs.axes}, not {axes}.")
        mode, axes = origin.mode, coeffs.axes
        lengths = dict(zip(axes, coeffs.lengths, strict=True))
        shape = tuple(lengths.get(axis, size) for axis, size in enumerate(approximation.shape))
    else:
        bank, mode = catalog.bank(bank, prefilter=prefilter), mode or "symmetric"
        check_mode(mode)
        if axes is None:
            count = dimensions or (len(next(iter(details[0]), "")) if details else 1)
            axes = range(-count, 0)
    axes = normalize_axes(axes, approximation.shape)
    shapes = _output_shapes(approximation.shape, details, bank, axes, mode, shape)
    return _reconstruct(approximation, details, bank, axes, mode, shapes)


def _output_shapes(
    coarsest: Shape,
    details: list[Bands],
    bank: FilterBank,
    axes: tuple[int, ...],
    mode: str,
    signal: Shape | None,
) -> tuple[Shape, ...]:
    """The shape that each level rebuilds, coarsest first. Bands that do not fit raise."""
    keys = {"".join(letters) for letters in itertools.product("ad", repeat=len(axes))}
    keys.remove("a" * len(axes))
    if any(set(bands) != keys for bands in details):
        raise ValueError(f"The coefficients do not fit: each level needs bands {sorted(keys)}.")
    shapes, current = [], coarsest
    for depth, bands in zip(range(len(details), 0, -1), details, strict=True):
        pre_taps, _, width = bank.prefilter.pre.shape if depth == 1 else (1, 0, bank.r)
        hop, blocks = 2 * width, (bank.taps + pre_taps) // 2
        finer = details[len(details) - depth + 1][min(keys)].shape if depth > 1 else signal
        rebuilt = list(current)
        for axis in axes:
            longest = (current[axis] // bank.r - block_count(0, hop, blocks, mode)) * hop
            rebuilt[axis] = finer[axis] if finer and len(finer) == len(current) else longest
        expected = tuple(
            bank.r * block_count(max(length, 1), hop, blocks, mode) if axis in axes else length
            for axis, length in enumerate(rebuilt)
        )
        for found in (current, *(band.shape for band in bands.values())):
            if found != expected:
                raise ValueError(
                    f"The coefficients do not fit the bank {bank.name} in mode {mode!r}: level "
                    f"{depth} has a band of shape {found} where {expected} was expected."
                )
        shapes.append(current := tuple(rebuilt))
    return tuple(shapes)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _reconstruct(
    x: Array,
    details: list[Bands],
    bank: FilterBank,
    axes: tuple[int, ...],
    mode: str,
    shapes: tuple[Shape, ...],
) -> Array:
    dtype = jnp.result_type(x, *jax.tree.leaves(details))
    for index, (bands, shape) in enumerate(zip(details, shapes, strict=True)):
        level = {key: band.astype(dtype) for key, band in {"a" * len(axes): x, **bands}.items()}
        x = reconstruct(level, step_at(bank, len(details) - index), axes, mode, shape)
    return x
