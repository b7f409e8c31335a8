"""White noise as each subband sees it, and measures of noise."""

import functools

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import as_parameter, matmul, namespace
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.steps import equivalent_filters
from jmsf.core.arguments import as_array, as_count
from jmsf.runtime.compilation import in_one_program

Covariances = dict[str, Array]


def noise_covariances(bank: BankLike, level: int) -> list[Covariances]:
    """The r x r covariance that unit white noise has in the vectors of each level, finest first.

    Each level has one for "a" and one for "d". A band in several dimensions has the Kronecker
    product of those in its key.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        level: The number of levels.

    Returns:
        A dictionary of (..., r, r) arrays for each level.

    Example:
        >>> jmsf.noise_covariances("ghm", 2)[0]["d"].shape
        (2, 2)
    """
    levels = equivalent_filters(catalog.bank(bank), as_count(level, "level"))
    halves = (namespace(filters).split(filters, 2, -2) for filters, _, _ in levels)
    return [{"a": matmul(low, low.mT), "d": matmul(high, high.mT)} for low, high in halves]


def band_variance(band: Array, covariances: list[Array], axes: tuple[int, ...]) -> Array:
    """The variance of each coefficient under unit noise, to broadcast against the band."""
    xp = namespace(*covariances)
    factors = []
    for axis, covariance in zip(axes, covariances, strict=True):
        along = xp.tile(xp.diagonal(covariance), int(band.shape[axis]) // len(covariance))
        factors.append(xp.expand_dims(along, tuple(range(1, band.ndim - axis % band.ndim))))
    return functools.reduce(xp.multiply, factors).astype(band.real.dtype)


def vector_energy(band: Array, covariances: list[Array], axes: tuple[int, ...]) -> Array:
    """`v^T Cov^-1 v` for each vector or block of vectors, repeated for each of its entries."""

    xp = namespace(band, *covariances)

    def per_vector(array: Array, axis: int, matrix: Array) -> Array:
        return xp.slide(matrix.astype(array.dtype)[None], array, axis % array.ndim, 1)[0]

    for axis, covariance in zip(axes, covariances, strict=True):
        # An oversampling prefilter can leave a direction without any noise.
        identity = xp.eye(len(covariance), dtype=covariance.dtype)
        ridge = np.finfo(covariance.dtype).eps * xp.trace(covariance) * identity
        whitener = xp.solve_triangular(xp.cholesky(covariance + ridge), identity)
        band = per_vector(band, axis, whitener)
    energy = abs(band) ** 2
    for axis, covariance in zip(axes, covariances, strict=True):
        energy = per_vector(energy, axis, xp.ones_like(covariance))
    return energy


@in_one_program
def psnr(reference: ArrayLike, estimate: ArrayLike, *, peak: float = 255) -> Array:
    """The peak signal-to-noise ratio in dB, `10 log10(peak^2 / mean squared error)`.

    Args:
        reference: The clean data.
        estimate: Data of the same shape.
        peak: The largest value that the data could have.

    Returns:
        One number.

    Example:
        >>> round(float(jmsf.psnr([0, 1], [0.1, 0.9], peak=1)))
        20
    """
    true, found = as_array(reference, "reference"), as_array(estimate, "estimate")
    if true.shape != found.shape:
        raise ValueError(f"reference has shape {true.shape} but estimate has {found.shape}.")
    error = (abs((true - found) / as_parameter(peak, true)) ** 2).mean()
    return -10 * namespace(error).log10(error)
