"""One level at a time, with PyWavelets' names and plain tuples."""

from collections.abc import Mapping, Sequence

from jax import Array
from jax.typing import ArrayLike

from jmsf.banks.catalog import BankLike
from jmsf.transforms.arguments import Axes, BanksLike, also_takes, as_banks, two_axes
from jmsf.transforms.bank_batches import batch_of_banks
from jmsf.transforms.boundary import Modes
from jmsf.transforms.coefficients import as_bands, in_form
from jmsf.transforms.decomposition import wavedecn
from jmsf.transforms.reconstruction import waverecn

Planes = tuple[Array, Array, Array]


@also_takes(x="data", bank="wavelet")
def dwt(
    data: ArrayLike, wavelet: BankLike, mode: Modes = "symmetric", axis: int = -1
) -> tuple[Array, Array]:
    """One level of `wavedec`, whose arguments these are.

    Args:
        data: The signal or image, with any batch axes.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        mode: How the data continues past its ends, as in `wavedec`.
        axis: The axis to transform.

    Returns:
        The approximation and the details, each about half as long as `data` along `axis`.

    Example:
        >>> cA, cD = jmsf.dwt([1, 1, 2, 2], "haar")
        >>> print(cA**2, abs(cD).round(12))
        [2. 8.] [0. 0.]
    """
    bands = dwtn(data, wavelet, mode, (axis,))
    return bands["a"], bands["d"]


@also_takes(bank="wavelet")
def idwt(
    cA: ArrayLike | None,
    cD: ArrayLike | None,
    wavelet: BankLike,
    mode: Modes = "symmetric",
    axis: int = -1,
) -> Array:
    """The inverse of `dwt`, given the same `wavelet`, `mode` and `axis`. One band may be None.

    Args:
        cA: The approximation, or None for zeros.
        cD: The details, or None for zeros.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        mode: How the data continues past its ends, as in `wavedec`.
        axis: The axis to transform.

    Returns:
        The signal, with extra samples at the end if its length was no multiple of 2 r.

    Example:
        >>> print(jmsf.idwt(*jmsf.dwt([1, 2, 3, 4], "sa4"), "sa4").round(12))
        [1. 2. 3. 4.]
    """
    return idwtn({"a": cA, "d": cD}, wavelet, mode, (axis,))


@also_takes(x="data", bank="wavelet")
def dwt2(
    data: ArrayLike, wavelet: BanksLike, mode: Modes = "symmetric", axes: Sequence[int] = (-2, -1)
) -> tuple[Array, Planes]:
    """One level of `wavedec2`, whose arguments these are.

    Args:
        data: The signal or image, with any batch axes.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`, or one for each axis.
        mode: How the data continues past its ends, as in `wavedec`.
        axes: The axes to transform.

    Returns:
        `(cA, (cH, cV, cD))`, each about half as long as `data` along both `axes`.

    Example:
        >>> cA, (cH, cV, cD) = jmsf.dwt2(np.ones((8, 8)), "sa4", "nonexpansive")
        >>> cD.shape
        (4, 4)
    """
    bands = dwtn(data, wavelet, mode, two_axes(axes))
    return bands["aa"], in_form(bands, tuple)


@also_takes(bank="wavelet")
def idwt2(
    coeffs: Sequence, wavelet: BanksLike, mode: Modes = "symmetric", axes: Sequence[int] = (-2, -1)
) -> Array:
    """The inverse of `dwt2`, given the same `wavelet`, `mode` and `axes`. Some bands may be None.

    Args:
        coeffs: `(cA, (cH, cV, cD))`, as `dwt2` gives them.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`, or one for each axis.
        mode: How the data continues past its ends, as in `wavedec`.
        axes: The axes to transform.

    Returns:
        The image, with extra samples at the end of an axis whose length was no multiple of 2 r.

    Example:
        >>> jmsf.idwt2(jmsf.dwt2(np.ones((6, 8)), "db2"), "db2").shape
        (6, 8)
    """
    approximation, details = coeffs
    return idwtn({"aa": approximation, **as_bands(details)}, wavelet, mode, two_axes(axes))


@also_takes(x="data", bank="wavelet")
def dwtn(
    data: ArrayLike, wavelet: BanksLike, mode: Modes = "symmetric", axes: Axes = None
) -> dict[str, Array]:
    """One level of `wavedecn`, whose arguments these are.

    Args:
        data: The data, with any batch axes.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`, or one for each axis.
        mode: How the data continues past its ends, as in `wavedec`.
        axes: The axes to transform, by default all.

    Returns:
        The bands. Each key has a letter for each axis: "a" for lowpass and "d" for highpass.

    Example:
        >>> sorted(jmsf.dwtn(np.ones((4, 6)), "haar"))
        ['aa', 'ad', 'da', 'dd']
    """
    approximation, details = wavedecn(data, wavelet, mode, 1, axes)
    return {"a" * len(next(iter(details))): approximation, **details}


@also_takes(bank="wavelet")
def idwtn(
    coeffs: Mapping[str, ArrayLike | None],
    wavelet: BanksLike,
    mode: Modes = "symmetric",
    axes: Axes = None,
) -> Array:
    """The inverse of `dwtn`, given the same `wavelet`, `mode` and `axes`.

    Args:
        coeffs: The bands by key. One that is missing or None counts as zeros.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`, or one for each axis.
        mode: How the data continues past its ends, as in `wavedec`.
        axes: The axes to transform. By default they are the first, one for each letter of a key,
            after those of a batch of banks.

    Returns:
        The data, with extra samples at the end of an axis whose length was no multiple of 2 r.

    Example:
        >>> jmsf.idwtn(jmsf.dwtn(np.ones((4, 6, 8)), "db2"), "db2").shape
        (4, 6, 8)
    """
    if not (isinstance(coeffs, Mapping) and coeffs and all(isinstance(k, str) for k in coeffs)):
        raise ValueError("coeffs must be the dictionary of bands that dwtn gives.")
    details, dimensions = dict(coeffs), max(map(len, coeffs))
    levels = [details.pop("a" * dimensions, None), details]
    bank = as_banks(wavelet, dimensions)
    first = len(batch_of_banks(bank))
    return waverecn(levels, bank, mode, range(first, first + dimensions) if axes is None else axes)
