"""The stationary transform, which keeps every shift and so decimates nothing. The ends wrap.

It is that of Nason and Silverman (1995), with matrix filters.
"""

from collections.abc import Mapping, Sequence

from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import namespace
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import batch_of
from jmsf.core.arguments import as_count, as_operand
from jmsf.core.arrays import from_cpu
from jmsf.transforms.arguments import (
    Axes,
    BanksLike,
    also_takes,
    as_banks,
    by_axis,
    normalize_axes,
    two_axes,
)
from jmsf.transforms.bank_batches import with_banks
from jmsf.transforms.coefficients import as_bands, band_keys, in_form
from jmsf.transforms.swt_levels import analyse, synthesize

_NOT_COEFFICIENTS = "coeffs must be the list that the stationary transform gives."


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
    return _in_form(swtn(data, wavelet, level, start_level, (axis,), trim_approx, norm), Array)


@also_takes(x="data", bank="wavelet")
def swt2(
    data: ArrayLike,
    wavelet: BanksLike,
    level: int | None,
    start_level: int = 0,
    axes: Sequence[int] = (-2, -1),
    trim_approx: bool = False,
    norm: bool = False,
) -> list:
    """`swt` along two `axes`, with the same other arguments.

    Args:
        data: The signal or image, with any batch axes.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`, or one for each axis.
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
    levels = swtn(data, wavelet, level, start_level, two_axes(axes), trim_approx, norm)
    return _in_form(levels, tuple)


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
    return iswtn(_as_dicts(coeffs), wavelet, (axis,), norm)


@also_takes(bank="wavelet")
def iswt2(
    coeffs: Sequence, wavelet: BanksLike, norm: bool = False, axes: Sequence[int] = (-2, -1)
) -> Array:
    """The inverse of `swt2`. See `iswt`.

    Args:
        coeffs: From `swt2`.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`, or one for each axis.
        norm: As it was in `swt2`.
        axes: The axes to transform.

    Returns:
        The image.

    Example:
        >>> jmsf.iswt2(jmsf.swt2(np.ones((8, 8)), "sa4", 2), "sa4").shape
        (8, 8)
    """
    return iswtn(_as_dicts(coeffs), wavelet, two_axes(axes), norm)


@also_takes(x="data", bank="wavelet")
def swtn(
    data: ArrayLike,
    wavelet: BanksLike,
    level: int | None,
    start_level: int = 0,
    axes: Axes = None,
    trim_approx: bool = False,
    norm: bool = False,
) -> list:
    """`swt` along any `axes`, by default all, with the same other arguments.

    Args:
        data: The data, with any batch axes.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`, or one for each axis.
        level: The number of levels.
        start_level: How many of the finest levels to skip.
        axes: The axes to transform.
        trim_approx: Whether only the coarsest approximation is kept, as the list's first item.
        norm: Whether the bands are scaled so that an orthogonal bank keeps energy.

    Returns:
        A list, coarsest level first, of dictionaries with the keys of `dwtn`.

    Example:
        >>> [sorted(bands) for bands in jmsf.swtn(np.ones((4, 8)), "haar", 1)]
        [['aa', 'ad', 'da', 'dd']]
    """
    x, start = as_operand(data, "data"), as_count(start_level, "start_level", 0)
    bank = as_banks(wavelet, len(axes := normalize_axes(axes, x.shape)))
    blocks = {axis: own.prefilter.pre.shape[-1] for axis, own in by_axis(bank, axes).items()}
    counts = [
        0 if x.shape[axis] % block else x.shape[axis] // block for axis, block in blocks.items()
    ]
    most = min((n & -n).bit_length() - 1 for n in counts)
    level = max(most - start, 1) if level is None else as_count(level, "level", 0)
    if not level:
        return [x] * bool(trim_approx)
    if start + level > most:
        raise ValueError(
            f"{start + level} stationary levels need a length that is a multiple of "
            f"{max(blocks.values())} x 2^{start + level}, but the data has shape {x.shape}. "
            "Pad it first."
        )
    options = range(start, start + level), bool(norm), bool(trim_approx)
    levels = with_banks(analyse, (x,), (bank,), axes, *options)
    return [levels[-1].pop("a" * len(axes)), *levels[::-1]] if trim_approx else levels[::-1]


@also_takes(bank="wavelet")
def iswtn(coeffs: Sequence, wavelet: BanksLike, axes: Axes = None, norm: bool = False) -> Array:
    """The inverse of `swtn`. See `iswt`.

    Args:
        coeffs: From `swtn`.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`, or one for each axis.
        axes: The axes to transform, by default all but those of a batch of banks.
        norm: As it was in `swtn`.

    Returns:
        The data.

    Example:
        >>> jmsf.iswtn(jmsf.swtn(np.ones((4, 4, 8)), "db2", 2), "db2").shape
        (4, 4, 8)
    """
    if not (isinstance(coeffs, list | tuple) and len(coeffs)):
        raise ValueError(_NOT_COEFFICIENTS)
    first, levels = coeffs[0], coeffs if isinstance(coeffs[0], Mapping) else coeffs[1:]
    if isinstance(first, Mapping):
        first = next((first[key] for key in first if "d" not in key), None)
    if first is None or not all(isinstance(bands, Mapping) for bands in levels):
        raise ValueError(_NOT_COEFFICIENTS)
    x = as_operand(first, "the approximation")
    details = [
        {
            key: _zeros_like(from_cpu(x)) if band is None else as_operand(band, "a detail band")
            for key, band in bands.items()
            if "d" in key
        }
        for bands in levels
    ]
    batch = () if isinstance(wavelet, list | tuple) else batch_of(catalog.bank(wavelet))
    axes = normalize_axes(range(len(batch), x.ndim) if axes is None else axes, x.shape)
    bank = as_banks(wavelet, len(axes))
    for bands in details:
        fits = all(band.shape == x.shape for band in bands.values())
        if sorted(bands) != band_keys(len(axes))[1:] or not fits:
            raise ValueError(
                f"Each level needs {2 ** len(axes) - 1} detail bands of shape {x.shape}."
            )
    for axis, own in by_axis(bank, axes).items():
        if x.shape[axis] % own.r:
            raise ValueError(f"Bands of shape {x.shape} do not fit a bank with r = {own.r}.")
    return with_banks(synthesize, (x, details), (bank,), axes, bool(norm))


def _in_form(levels: list, form: type) -> list:
    """With each level's details as an array or a tuple, beside its approximation if it has one."""
    if not levels or isinstance(levels[0], Mapping):
        return [(bands[min(bands)], in_form(bands, form)) for bands in levels]
    return [levels[0], *(in_form(bands, form) for bands in levels[1:])]


def _as_dicts(coeffs: Sequence) -> list:
    """The reverse of `_in_form`, which keeps the one approximation that the inverse needs."""
    if not (isinstance(coeffs, list | tuple) and len(coeffs)):
        raise ValueError(_NOT_COEFFICIENTS)
    if isinstance(coeffs[0], list | tuple):
        return [coeffs[0][0], *(as_bands(pair[1]) for pair in coeffs)]
    return [coeffs[0], *map(as_bands, coeffs[1:])]


def _zeros_like(x: Array) -> Array:
    return namespace(x).zeros_like(x)
