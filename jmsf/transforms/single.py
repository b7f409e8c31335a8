"""One level at a time, with PyWavelets' names and plain tuples."""

from collections.abc import Sequence

from jax import Array
from jax.typing import ArrayLike

from jmsf.banks.catalog import BankLike
from jmsf.transforms.arguments import also_takes
from jmsf.transforms.boundary import Modes
from jmsf.transforms.decomposition import wavedec, wavedec2
from jmsf.transforms.reconstruction import waverec, waverec2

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
    approximation, details = wavedec(data, wavelet, mode, 1, axis)
    return approximation, details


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
    return waverec([cA, cD], wavelet, mode, axis)


@also_takes(x="data", bank="wavelet")
def dwt2(
    data: ArrayLike, wavelet: BankLike, mode: Modes = "symmetric", axes: Sequence[int] = (-2, -1)
) -> tuple[Array, Planes]:
    """One level of `wavedec2`, whose arguments these are.

    Args:
        data: The signal or image, with any batch axes.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        mode: How the data continues past its ends, as in `wavedec`.
        axes: The axes to transform.

    Returns:
        `(cA, (cH, cV, cD))`, each about half as long as `data` along both `axes`.

    Example:
        >>> cA, (cH, cV, cD) = jmsf.dwt2(np.ones((8, 8)), "sa4", "nonexpansive")
        >>> cD.shape
        (4, 4)
    """
    approximation, details = wavedec2(data, wavelet, mode, 1, axes)
    return approximation, details


@also_takes(bank="wavelet")
def idwt2(
    coeffs: Sequence, wavelet: BankLike, mode: Modes = "symmetric", axes: Sequence[int] = (-2, -1)
) -> Array:
    """The inverse of `dwt2`, given the same `wavelet`, `mode` and `axes`. Some bands may be None.

    Args:
        coeffs: `(cA, (cH, cV, cD))`, as `dwt2` gives them.
        wavelet: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        mode: How the data continues past its ends, as in `wavedec`.
        axes: The axes to transform.

    Returns:
        The image, with extra samples at the end of an axis whose length was no multiple of 2 r.

    Example:
        >>> jmsf.idwt2(jmsf.dwt2(np.ones((6, 8)), "db2"), "db2").shape
        (6, 8)
    """
    approximation, details = coeffs
    return waverec2([approximation, details], wavelet, mode, axes)
