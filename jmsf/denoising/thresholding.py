"""Shrink detail coefficients against the noise that each subband really has.

The rules and the default threshold are from Donoho and Johnstone (1994), and their form for vectors
from Downie and Silverman (1998). We raise that threshold where it would keep noise.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.special
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import in_default_precision, namespace
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank, Prefilter
from jmsf.core.arguments import as_numpy, common_batch
from jmsf.core.arrays import from_cpu, is_constant, known_values
from jmsf.denoising.band_noise import band_variance, noise_covariances, vector_energy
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
        bank: The bank that made them.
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

    def shrink(band: Array, covariances: list[Array]) -> Array:
        band = from_cpu(band)
        xp = namespace(band, cut, *covariances)
        if all(isinstance(size, int) for size in (*band.shape, *cut.shape)):  # not an export's
            common_batch({"a band": band.shape, "sigma": cut.shape}, 1)
        unit = xp.where(cut > 0, cut, 1).astype(band.real.dtype)
        if kind == "vector":
            energy = vector_energy(band / unit, covariances, coeffs.axes)
        else:
            energy = abs(band / unit) ** 2 / band_variance(band, covariances, coeffs.axes)
        gain = energy > 1 if rule == "hard" else 1 - xp.maximum(energy, 1) ** -0.5
        return xp.where(cut > 0, gain * band, band)

    return map_details(shrink, coeffs.origin.bank_for(bank, prefilter), coeffs)


def _default_value(coeffs: Coefficients, kind: str) -> float:
    universal = 2 * math.log(math.prod(coeffs.lengths))
    # Under pure noise a block's energy is chi-squared, with one degree for each of its values.
    degrees = coeffs.origin.bank[1] ** len(coeffs.axes)
    return math.sqrt(
        max(universal, scipy.special.chdtri(degrees, _KEPT_NOISE))
        if kind == "vector"
        else universal
    )


def map_details(
    function: Callable[..., Array], bank: FilterBank, coeffs: Coefficients, *guides: Coefficients
) -> Coefficients:
    """Replace each detail band by `function(band, covariances, *matching bands of the guides)`."""
    levels = [coeffs[0]]
    noise = noise_covariances(bank, len(coeffs) - 1)[::-1] if len(coeffs) > 1 else []
    for index, covariances in enumerate(noise, 1):
        others = [as_bands(guide[index]) for guide in guides]
        bands = {
            key: function(band, [covariances[c] for c in key], *(other[key] for other in others))
            if band is not None
            else None
            for key, band in as_bands(coeffs[index]).items()
        }
        levels.append(in_form(bands, type(coeffs[index])) if bands else None)
    return coeffs.replace(levels)


def as_magnitude(value: ArrayLike, name: str) -> Array:
    if is_constant(seen := known_values(value)):
        seen = as_numpy(seen, name)
        if np.iscomplexobj(seen) or not np.all(np.isfinite(seen) & (seen >= 0)):
            raise ValueError(f"{name} must be finite and not negative, but is {seen}.")
    return in_default_precision(from_cpu(value))
