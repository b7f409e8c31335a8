"""How well a bank compresses given data: the PSNR at a given entropy of its quantized bands."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import in_default_precision
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank
from jmsf.core.arguments import as_numpy, check_finite
from jmsf.core.limits import MAX_RATES, check_size
from jmsf.denoising.denoise import layout
from jmsf.runtime.compilation import in_numpy
from jmsf.transforms.arguments import Axes
from jmsf.transforms.boundary import Modes
from jmsf.transforms.decomposition import wavedecn
from jmsf.transforms.reconstruction import waverecn

ROUNDING = 0.3  # a magnitude is rounded up from this far below a multiple of the step
_DEPTH = 32  # samples between the coarsest outputs, so that banks of any r go equally deep
_OCTAVES = 64  # of steps below the largest coefficient, which is past any precision
_BISECTIONS = 12  # which leave two steps 1% apart, between which the PSNR is all but linear


def rate_distortion(
    image: ArrayLike,
    bank: BankLike,
    rates: Sequence[float] | float = (0.25, 0.5, 1),
    *,
    mode: Modes = "periodization",
    level: int | None = None,
    axes: Axes = None,
    peak: float = 255,
) -> Array:
    """The PSNR in dB that the bank reaches on this image or signal, at each rate.

    All coefficients are quantized with one step, to the index `sign(c) floor(|c| / step + 0.3)`,
    and rebuilt as index times step. The rate is the first-order entropy of each band's indices. It
    is an entropy, and not the size of a codec's file.

    Args:
        image: An image or a signal. Colours and batches are pooled, each sample counting alike.
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        rates: In bits for each sample.
        mode: How the data continues past its ends. Compare banks in the same one.
        level: By default five for r = 1 and four for r = 2, which is the same depth in samples.
        axes: The axes to transform, with the defaults of `denoise`.
        peak: The largest value that a sample could have.

    Returns:
        An array in the shape of `rates`.

    Example:
        >>> import pywt
        >>> print(jmsf.analysis.rate_distortion(pywt.data.ascent(), "bior4.4", 1).round())
        37.0
    """
    data, wanted = as_samples(image, "image"), as_rates(rates)
    if not 0 < peak < math.inf:
        raise ValueError(f"peak must be positive, not {peak!r}.")
    found, axes = catalog.one_bank(bank, "rate_distortion"), layout(data.shape, axes, None)[0]
    level = default_level(min(data.shape[a] for a in axes), found) if level is None else level
    _, psnr = operating_points(data / peak, found, wanted.ravel(), mode, level, axes)
    return in_default_precision(psnr.reshape(wanted.shape))


def as_samples(data: ArrayLike, name: str) -> np.ndarray:
    check_finite(array := as_numpy(data, name), name)
    if np.iscomplexobj(array):
        raise ValueError(f"{name} is complex. Stack its real and imaginary parts as a batch.")
    if not array.size:
        raise ValueError(f"{name} is empty.")
    return array.astype(float)


def as_rates(rates: Any) -> np.ndarray:
    check_size("the number of rates", (found := as_numpy(rates, "rates")).size, MAX_RATES)
    found = found.astype(float)
    if not (found.size and np.isfinite(found).all() and (found > 0).all()):
        raise ValueError(f"rates must be positive numbers of bits, not {rates!r}.")
    return found


def default_level(length: int, bank: FilterBank) -> int:
    return max(int(math.log2(min(_DEPTH, length) / bank.r)), 1)


@jax.enable_x64(True)
@in_numpy
def operating_points(
    data: np.ndarray, bank: FilterBank, rates: np.ndarray, mode: Modes, level: int, axes: tuple
) -> np.ndarray:
    """The step for each rate, and the PSNR there for a peak of one."""
    coeffs: Any = wavedecn(data, bank, mode, level, axes)
    bands = [np.sort(band, axis=None) for band in jax.tree.leaves(coeffs)]
    largest = max(abs(band).max() for band in bands) or 1

    def rate_at(step: float) -> float:
        return sum(_bits(_indices(band, step)) for band in bands) / data.size

    def psnr_at(step: float) -> float:
        rebuilt = waverecn(jax.tree.map(lambda band: _indices(band, step) * step, coeffs), bank)
        return -10 * np.log10(np.mean((rebuilt - data) ** 2))

    def point(rate: float) -> tuple[float, float]:
        ends = [2 * largest, largest * 2.0**-_OCTAVES]
        if rate_at(ends[1]) < rate:  # the data has less entropy, and is kept whole
            return 0, psnr_at(ends[1])
        for _ in range(_BISECTIONS):
            middle = math.sqrt(ends[0]) * math.sqrt(ends[1])
            ends[bool(rate_at(middle) >= rate)] = middle
        return ends[1], np.interp(rate, [*map(rate_at, ends)], [*map(psnr_at, ends)])

    return np.array([point(rate) for rate in rates]).T


def _indices(values: np.ndarray, step: float) -> np.ndarray:
    return np.sign(values) * np.floor(abs(values) / step + ROUNDING)


def _bits(ordered: np.ndarray) -> float:
    counts = np.diff(np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True]))
    return float((counts * np.log2(len(ordered) / counts)).sum())
