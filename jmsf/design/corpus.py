"""Images or signals to train on, and a smooth model of what quantizing their bands costs.

In the model each coefficient passes a threshold with a probability that rises smoothly with its
size. That gives each band a histogram, and so an entropy, and each coefficient an error.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jmsf.analysis.compression import ROUNDING, as_samples, default_level, operating_points
from jmsf.backends.dispatch import matmul, namespace
from jmsf.banks import catalog
from jmsf.banks.filter_bank import FilterBank
from jmsf.core.arrays import Values, as_values
from jmsf.denoising.denoise import layout
from jmsf.runtime.compilation import compiled
from jmsf.runtime.timing import Effort
from jmsf.transforms.arguments import Axes
from jmsf.transforms.decomposition import wavedecn
from jmsf.transforms.reconstruction import waverecn

_REFERENCE = "bior4.4"  # CDF 9/7, which sets each image's steps and its price of a bit
_TILE_SAMPLES = 2**16
_SMALLEST_SIDE = 16
_NEARBY = 1.25  # rates this far apart give the slope of the PSNR
# The histogram has a bin from each of these indices on. Few indices are large, so those share bins.
_BINS = np.array([1, 2, 3, 5, 9, 17])
# The odds of passing a threshold are a power of the coefficient's size over it. The sharp power is
# nearer to real quantization, but with fewer samples it would make the loss too rough to descend.
_SHARP, _SOFT, _MANY_SAMPLES = 16, 8, 2**20
# The squared error of a coefficient that is not zeroed. It would be 0.12 if they were spread evenly
# over a step, but more of them lie at its lower end.
_VARIANCE = 0.1


class Corpus(NamedTuple):
    tiles: Values  # each in units of its image's step at the first rate
    shares: Values  # (images, tiles), which averages over each image's tiles
    steps: Values  # (rates, tiles)
    prices: Values  # (rates, images), in dB for a bit
    reference: Values  # (rates,), the model's own value for the reference bank

    @classmethod
    def of(cls, data: Any, rates: np.ndarray, mode: str, axes: Axes) -> "Corpus":
        images = _tiled(_as_images(data, axes))
        points = [
            _reference_points(tiles, rates, mode, index) for index, tiles in enumerate(images)
        ]
        steps, prices = np.transpose(points, (1, 2, 0))
        owners = np.repeat(np.arange(len(images)), [len(tiles) for tiles in images])
        shares = owners == np.arange(len(images))[:, None]
        tiles = np.concatenate([tiles / step for tiles, step in zip(images, steps[0], strict=True)])
        relative = (steps / steps[0])[:, owners]
        arrays = tiles, shares / shares.sum(axis=1, keepdims=True), relative, prices, np.zeros(())
        # Single precision is twice as fast, and the model is far rougher than that.
        corpus = cls(*(as_values(x).astype(np.float32) for x in arrays))
        return corpus._replace(
            reference=decibels_lost(corpus, catalog.bank(_REFERENCE), mode, None)
        )


@compiled(static=2, work=Effort(passes=1000, kernels=1000))
def decibels_lost(corpus: Corpus, bank: FilterBank, mode: str, level: int | None) -> Array:
    xp, (count, *sides) = namespace(corpus.tiles), corpus.tiles.shape
    level, axes = level or default_level(min(sides), bank), tuple(range(1, len(sides) + 1))
    coeffs = wavedecn(xp.barrier(corpus.tiles), bank, mode, level, axes)
    bands, structure = jax.tree.flatten(coeffs)
    # All the bands go through the model as one array, which compiles much sooner.
    flat = xp.concatenate([band.reshape(count, -1) for band in bands], axis=1)
    sizes = np.array([band.size // count for band in bands])
    signs = 2 * np.random.default_rng(0).integers(2, size=flat.shape, dtype=np.int8) - 1

    def at_rate(point: tuple[Array, Array]) -> Array:
        steps, prices = point
        scaled = flat / steps[:, None]
        parts = xp.split(_error(scaled, xp.barrier(signs)), sizes.cumsum()[:-1], axis=1)
        errors = [part.reshape(band.shape) for part, band in zip(parts, bands, strict=True)]
        power = (waverecn(jax.tree.unflatten(structure, errors), bank) ** 2).mean(axis=axes)
        rates = _bits(scaled, sizes, corpus.shares) / math.prod(sides)
        return (10 * xp.log10(matmul(corpus.shares, power)) + prices * rates).mean()

    losses = xp.in_turn(xp.checkpoint(at_rate), (corpus.steps, corpus.prices))
    return (losses.mean() - corpus.reference).astype(bank.lowpass.dtype)


def _bits(flat: Array, sizes: np.ndarray, shares: Array) -> Array:
    """The entropy of a tile's bands, which lie end to end, on average over each image."""
    xp, run = namespace(flat), math.gcd(*sizes)
    members = (np.repeat(np.diag(1 / sizes), sizes // run, axis=0)).astype(flat.dtype)

    def band_means(values: Array) -> Array:
        return matmul(shares, matmul(values.reshape(len(flat), -1, run).sum(axis=-1), members))

    beyond = [band_means(1 - 1 / (1 + _root_odds(flat, index) ** 2)) for index in _BINS.tolist()]
    beyond = xp.stack([xp.ones_like(beyond[0]), *beyond, xp.zeros_like(beyond[0])], axis=-1)
    in_bins = xp.maximum(beyond[..., :-1] - beyond[..., 1:], 1e-12)
    widths = np.r_[1, 2 * np.diff(_BINS), 2 * _BINS[-1]].astype(flat.dtype)  # with both signs
    larger = band_means(xp.log2(xp.maximum(flat**2 / float(widths[-1]) ** 2, 1))) / 2
    entropies = (in_bins * xp.log2(widths / in_bins)).sum(axis=-1) + larger
    return matmul(entropies, sizes.astype(flat.dtype))


def _root_odds(values: Array, index: int) -> Array:
    """The square root of the odds that a coefficient's index is at least `index`, capped at 1e6."""
    squares = (values * (1 / (index - ROUNDING))) ** 2
    power = _SHARP if values.size >= _MANY_SAMPLES else _SOFT
    return namespace(values).minimum(squares, 1e12 ** (2 / power)) ** (power // 4)


def _error(band: Array, signs: Array) -> Array:
    """A draw with the mean and the variance of each coefficient's error."""
    xp = namespace(band)
    root = _root_odds(band, 1)
    zeroed = 1 / (1 + root**2)
    return zeroed * band + signs * root * xp.sqrt(zeroed * (zeroed * band**2 + _VARIANCE))


def _as_images(data: Any, axes: Axes) -> list[np.ndarray]:
    """A list of arrays, each with one batch axis and then the axes to transform."""
    listed = isinstance(data, list | tuple) and all(np.ndim(item) for item in data)
    images = []
    for item in data if listed else [data]:
        own = layout((image := as_samples(item, "data")).shape, axes, None)[0]
        image = np.moveaxis(image, own, range(-len(own), 0))
        images.append(image.reshape(-1, *image.shape[-len(own) :]))
    if len({image.ndim for image in images}) != 1:
        raise ValueError("data must hold signals or images, and not both or none.")
    return images


def _tiled(images: list[np.ndarray]) -> list[np.ndarray]:
    """Tiles whose sides are powers of two, spread evenly over each image."""
    least = np.min([image.shape[1:] for image in images], axis=0)
    if least.min() < _SMALLEST_SIDE:
        raise ValueError(f"data needs {_SMALLEST_SIDE} samples on each axis, not {least.min()}.")
    sides = 2 ** np.log2(np.minimum(least, _TILE_SAMPLES ** (1 / len(least)))).astype(int)

    def tiles(image: np.ndarray) -> np.ndarray:
        lengths = zip(image.shape[1:], sides, strict=True)
        starts = [np.linspace(0, n - side, round(n / side)).astype(int) for n, side in lengths]
        windows = np.lib.stride_tricks.sliding_window_view(image, (1, *sides))
        return windows[np.ix_(np.arange(len(image)), *starts)].reshape(-1, *sides)

    return [tiles(image) for image in images]


def _reference_points(tiles: np.ndarray, rates: np.ndarray, mode: str, index: int) -> np.ndarray:
    """The reference bank's step at each rate, and the dB that one more bit would gain there."""
    bank, wanted = catalog.bank(_REFERENCE), np.outer([1, 1 / _NEARBY, _NEARBY], rates)
    level, axes = default_level(min(tiles.shape[1:]), bank), tuple(range(1, tiles.ndim))
    unit = abs(tiles).max() or 1
    found = operating_points(tiles / unit, bank, wanted.ravel(), mode, level, axes)
    steps, psnr = found.reshape(2, *wanted.shape)
    if not (steps > np.finfo(np.float32).eps).all():
        raise ValueError(
            f"Item {index} of data is too plain to need {rates.max():g} bits a sample."
        )
    return np.array([steps[0] * unit, (psnr[2] - psnr[1]) / (wanted[2] - wanted[1])])
