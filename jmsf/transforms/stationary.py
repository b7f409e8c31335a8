"""The stationary transform, which keeps every shift and so decimates nothing. The ends wrap."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.arrays import as_count, as_operand, from_cpu, namespace
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank
from jmsf.execution.devices import on_shards
from jmsf.execution.executors import Cost
from jmsf.execution.programs import compiled
from jmsf.ranges import minding_the_range
from jmsf.transforms.arguments import also_takes, normalize_axes, other_axes, two_axes
from jmsf.transforms.coefficients import as_bands, in_form
from jmsf.transforms.strips import Bands


@also_takes(x="data", bank="wavelet")
def swt(
    data: ArrayLike,
    wavelet: BankLike,
    level: int | None = None,
    start_level: int = 0,
    axis: int = -1,
    trim_approx: bool = False,
    norm: bool = False,
) -> list:
    """The stationary wavelet transform along one axis.

    Args:
        data: The signal. Its length must be a multiple of `r 2^(start_level + level)`.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        level: By default, as many as the length allows.
        start_level: How many of the finest levels to skip.
        axis: The axis to transform.
        trim_approx: Whether to keep only the coarsest approximation, as `wavedec` does.
        norm: Whether to scale the bands so that an orthogonal bank keeps the energy.

    Returns:
        `[(cA_n, cD_n), ..., (cA_1, cD_1)]`, or trimmed `[cA_n, cD_n, ..., cD_1]`, like `data` each.

    Example:
        >>> [band.shape for band in jmsf.swt(np.ones(16), "sa4", 2, trim_approx=True)]
        [(16,), (16,), (16,)]
    """
    return _swt(data, wavelet, level, start_level, (axis,), trim_approx, norm, Array)


@also_takes(x="data", bank="wavelet")
def swt2(
    data: ArrayLike,
    wavelet: BankLike,
    level: int | None,
    start_level: int = 0,
    axes: Sequence[int] = (-2, -1),
    trim_approx: bool = False,
    norm: bool = False,
) -> list:
    """`swt` along two `axes`, with the same other arguments.

    Args:
        data: The signal or image, with any batch axes.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        level: The number of levels.
        start_level: How many of the finest levels to skip.
        axes: The axes to transform.
        trim_approx: Whether only the coarsest approximation is kept.
        norm: Whether the bands are scaled so that an orthogonal bank keeps energy.

    Returns:
        The same list, with `(cH, cV, cD)` in place of each `cD`.

    Example:
        >>> ((cA, (cH, cV, cD)),) = jmsf.swt2(np.ones((4, 8)), "haar", 1)
        >>> cH.shape
        (4, 8)
    """
    return _swt(data, wavelet, level, start_level, two_axes(axes), trim_approx, norm, tuple)


@also_takes(bank="wavelet")
def iswt(coeffs: Sequence, wavelet: BankLike, norm: bool = False, axis: int = -1) -> Array:
    """The inverse of `swt` from level zero, trimmed or not, given its `wavelet`, `norm` and `axis`.

    Args:
        coeffs: From `swt`.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        norm: As it was in `swt`.
        axis: The axis to transform.

    Returns:
        The signal.

    Example:
        >>> print(jmsf.iswt(jmsf.swt([1, 2, 3, 4], "db2"), "db2").round(12))
        [1. 2. 3. 4.]
    """
    return _iswt(coeffs, wavelet, norm, (axis,))


@also_takes(bank="wavelet")
def iswt2(
    coeffs: Sequence, wavelet: BankLike, norm: bool = False, axes: Sequence[int] = (-2, -1)
) -> Array:
    """The inverse of `swt2`. See `iswt`.

    Args:
        coeffs: From `swt2`.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        norm: As it was in `swt2`.
        axes: The axes to transform.

    Returns:
        The image.

    Example:
        >>> jmsf.iswt2(jmsf.swt2(np.ones((8, 8)), "sa4", 2), "sa4").shape
        (8, 8)
    """
    return _iswt(coeffs, wavelet, norm, two_axes(axes))


def _swt(
    data: Any,
    wavelet: BankLike,
    level: int | None,
    start: int,
    axes: Any,
    trim: bool,
    norm: bool,
    form: type,
) -> list:
    x, bank = as_operand(data, "data"), catalog.bank(wavelet)
    axes, start = normalize_axes(axes, x.shape), as_count(start, "start_level", 0)
    block, lengths = bank.prefilter.pre.shape[-1], [x.shape[axis] for axis in axes]
    most = min(
        ((n // block) & -(n // block)).bit_length() - 1 if n % block == 0 else 0 for n in lengths
    )
    level = max(most - start, 1) if level is None else as_count(level, "level")
    if start + level > most:
        raise ValueError(
            f"{start + level} stationary levels need a length that is a multiple of "
            f"{block} x 2^{start + level}, but the data has shape {x.shape}. Pad it first."
        )
    options = axes, range(start, start + level), bool(norm), bool(trim)
    levels = on_shards(_analyse, (x,), other_axes(axes, x.ndim), options, (bank,))
    pairs = [(bands.pop("a" * len(axes), None), in_form(bands, form)) for bands in levels[::-1]]
    return [pairs[0][0], *(details for _, details in pairs)] if trim else pairs


def _iswt(coeffs: Sequence, wavelet: BankLike, norm: bool, axes: Any) -> Array:
    if not isinstance(coeffs, list | tuple) or not len(coeffs):
        raise ValueError("coeffs must be the list that the stationary transform gives.")
    trimmed = not isinstance(coeffs[0], list | tuple)
    x = as_operand(coeffs[0] if trimmed else coeffs[0][0], "the approximation")
    details = [
        {
            key: _zeros_like(from_cpu(x)) if band is None else as_operand(band, "a detail band")
            for key, band in as_bands(level).items()
        }
        for level in (coeffs[1:] if trimmed else [pair[1] for pair in coeffs])
    ]
    axes, bank = normalize_axes(axes, x.shape), catalog.bank(wavelet)
    for bands in details:
        if len(bands) != 2 ** len(axes) - 1 or any(
            band.shape != x.shape for band in bands.values()
        ):
            raise ValueError(
                f"Each level needs {2 ** len(axes) - 1} detail bands of shape {x.shape}."
            )
    if any(x.shape[axis] % bank.r for axis in axes):
        raise ValueError(f"Bands of shape {x.shape} do not fit a bank with r = {bank.r}.")
    return on_shards(
        _synthesize, (x, details), other_axes(axes, x.ndim), (axes, bool(norm)), (bank,)
    )


def _zeros_like(x: Array) -> Array:
    return namespace(x).zeros_like(x)


def _cost(x: Array, bank: FilterBank, axes: tuple[int, ...], levels: int) -> Cost:
    terms = levels * (2 ** (len(axes) + 1) - 2) * bank.taps * bank.r
    return Cost(saving=terms * (1e-5 + 1.2e-9 * x.size), compiling=0.2 + terms / 150)


@minding_the_range
@compiled(static=4, cost=lambda x, bank, axes, depths, *_: _cost(x, bank, axes, len(depths)))
def _analyse(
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
def _synthesize(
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
                for key in map("".join, itertools.product("ad", repeat=place))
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
