"""Shrink detail coefficients against the noise that each subband really has.

The rules and the default threshold are from Donoho and Johnstone (1994), and their form for vectors
from Downie and Silverman (1998). We raise that threshold where it would keep noise.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.special
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import in_default_precision, namespace
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank, Prefilter, batch_of
from jmsf.core.arguments import as_numpy, as_operand, common_batch
from jmsf.core.arrays import from_cpu, is_constant, known_values
from jmsf.denoising.band_noise import band_variance, noise_covariances, vector_energy
from jmsf.runtime.compilation import compiled
from jmsf.runtime.extremes import minding_the_range
from jmsf.runtime.timing import Effort
from jmsf.transforms.bank_batches import with_banks
from jmsf.transforms.cache_blocking import Bands
from jmsf.transforms.coefficients import Coefficients, Decomposition, as_bands, in_form

_KEPT_NOISE = 5e-5  # what the paper's threshold keeps with r = 2 in an image of 512 x 512


def threshold(
    coeffs: Coefficients,
    bank: BankLike,
    sigma: ArrayLike,
    *,
    kind: str = "vector",
    rule: str = "hard",
    value: ArrayLike | None = None,
    prefilter: Prefilter | str | None = None,
) -> Coefficients:
    """Threshold the details of a signal that had white noise of standard deviation `sigma`.

    Args:
        coeffs: From `wavedec`, `wavedec2` or `wavedecn`.
        bank: The bank that made them, or the batch of banks.
        sigma: A number, or an array that broadcasts against the bands.
        kind: "vector" judges the r values at each place together (r x r in an image), by
            `sqrt(v^T Cov^-1 v)`. "scalar" judges each by its own standard deviation.
        rule: "hard" keeps what exceeds the threshold, and "soft" shrinks it by that much too.
        value: The threshold in standard deviations, by default `sqrt(2 ln N)` for N samples.
            For vectors it is raised where that would keep more than a trace of pure noise.
        prefilter: Needed only if a custom one was being traced in the decomposition.

    Returns:
        `Coefficients` like `coeffs`.

    Example:
        >>> noise = np.random.default_rng(0).normal(size=256)
        >>> bool(jmsf.threshold(jmsf.wavedec(noise, "sa4", level=1), "sa4", 1)[1].any())
        False
    """
    if kind not in ("vector", "scalar") or rule not in ("hard", "soft"):
        raise ValueError(
            f"kind must be 'vector' or 'scalar' and rule 'hard' or 'soft', not {kind!r}, {rule!r}."
        )
    if not isinstance(coeffs, Decomposition):
        raise ValueError("threshold needs the result of a decomposition, not a plain list.")
    if value is None:
        value = _default_value(coeffs, kind)
    cut = as_magnitude(sigma, "sigma") * as_magnitude(value, "value")
    bank, details = coeffs.origin.bank_for(bank, prefilter), list(map(as_bands, coeffs[1:]))
    details = [
        {k: x if x is None else as_operand(x, "a band") for k, x in d.items()} for d in details
    ]
    if not (bands := jax.tree.leaves(details)):
        return coeffs.copy()
    for band in bands:
        if all(isinstance(size, int) for size in (*band.shape, *cut.shape)):  # not an export's
            common_batch({"a band": band.shape, "sigma": cut.shape}, 1)

    # The bands and the cut get the same number of axes, so that both can be mapped over the banks.
    ndim = max(bands[0].ndim, cut.ndim)
    given = jax.tree.map(lambda x: _with_axes(x, ndim), (details, cut))
    axes = tuple(axis + ndim - bands[0].ndim for axis in coeffs.axes)
    if batch_of(bank):
        details = with_banks(_shrunk, given, (bank,), axes, kind, rule)
    else:  # which leaves a sharded batch to XLA, since `cut` need not have its shape
        details = _shrunk(given[0], given[1], bank, axes, kind, rule)
    return _with_details(coeffs, details)


def _with_axes(array: Array, ndim: int) -> Array:
    return array if array.ndim == ndim else from_cpu(array)[(None,) * (ndim - array.ndim)]


@minding_the_range
@compiled(static=3, work=Effort(passes=20, kernels=150))
def _shrunk(
    details: list[Bands], cut: Array, bank: FilterBank, axes: tuple[int, ...], kind: str, rule: str
) -> list[Bands]:
    def shrink(band: Array, covariances: list[Array]) -> Array:
        xp = namespace(band, cut, *covariances)
        unit = xp.where(cut > 0, cut, 1).astype(band.real.dtype)
        if kind == "vector":
            energy = vector_energy(band / unit, covariances, axes)
        else:
            energy = abs(band / unit) ** 2 / band_variance(band, covariances, axes)
        gain = energy > 1 if rule == "hard" else 1 - xp.maximum(energy, 1) ** -0.5
        return xp.where(cut > 0, gain * band, band)

    return _map_levels(shrink, bank, details)


def _default_value(coeffs: Coefficients, kind: str) -> float:
    universal = 2 * math.log(math.prod(coeffs.lengths))
    # Under pure noise a block's energy is chi-squared, with one degree for each of its values.
    degrees = coeffs.origin.bank[1] ** len(coeffs.axes)
    least = scipy.special.chdtri(degrees, _KEPT_NOISE) if kind == "vector" else 0
    return math.sqrt(max(universal, least))


def map_details(
    function: Callable[..., Array], bank: FilterBank, coeffs: Coefficients, *guides: Coefficients
) -> Coefficients:
    """Replace each detail band by `function(band, covariances, *matching bands of the guides)`."""
    levels = _map_levels(function, bank, *([*map(as_bands, x[1:])] for x in (coeffs, *guides)))
    return _with_details(coeffs, levels)


def _map_levels(
    function: Callable[..., Array], bank: FilterBank, details: list[Bands], *guides: list[Bands]
) -> list[Any]:
    noise = noise_covariances(bank, len(details))[::-1] if details else []
    return [
        {
            key: function(band, [covariances[c] for c in key], *(other[key] for other in others))
            if band is not None
            else band
            for key, band in bands.items()
        }
        for covariances, bands, *others in zip(noise, details, *guides, strict=True)
    ]


def _with_details(coeffs: Coefficients, details: list[Bands]) -> Coefficients:
    """Each level in the form that it has in `coeffs`."""
    forms = zip(details, map(type, coeffs[1:]), strict=True)
    return coeffs.replace(
        [coeffs[0], *(in_form(own, form) if own else None for own, form in forms)]
    )


def as_magnitude(value: ArrayLike, name: str) -> Array:
    if is_constant(seen := known_values(value)):
        seen = as_numpy(seen, name)
        if np.iscomplexobj(seen) or not np.all(np.isfinite(seen) & (seen >= 0)):
            raise ValueError(f"{name} must be finite and not negative, but is {seen}.")
    return in_default_precision(from_cpu(value))
