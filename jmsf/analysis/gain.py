"""Coding gain for a first-order autoregressive signal."""

import numpy as np
import scipy.linalg
from jax import Array

from jmsf.backends.dispatch import namespace
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank
from jmsf.banks.steps import equivalent_filters
from jmsf.core.arguments import as_count
from jmsf.runtime.compilation import compiled
from jmsf.runtime.timing import Work


def coding_gain(bank: BankLike, level: int = 5, *, correlation: float = 0.95) -> Array:
    """The gain in dB of a transform with `level` levels, prefilter included. It is differentiable.

    Each subband counts with its share of the samples, and with its variance times the energy of
    its synthesis filter, which is one in an orthogonal transform.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        level: The number of levels.
        correlation: Between neighbouring samples of the model signal, an AR(1) process.

    Returns:
        One number for each bank.

    Example:
        >>> round(float(jmsf.analysis.coding_gain("haar", 1)), 2)
        5.05
    """
    bank = catalog.bank(bank)
    if bank.prefilter.pre.shape[-1] != bank.r:
        raise ValueError("Coding gain is not defined with a prefilter that oversamples.")
    return _coding_gain(bank, as_count(level, "level"), _checked(correlation))


def _work(bank: FilterBank, level: int, correlation: float) -> Work:
    return Work(20 * level, operations=bank.lowpass.size * 2**level * 100, kernels=10 * level)


@compiled(static=2, work=_work)
def _coding_gain(bank: FilterBank, level: int, correlation: float) -> Array:
    xp = namespace(bank.lowpass)
    gain = xp.zeros((), bank.lowpass.dtype)
    for depth, (analysis, synthesis, hop) in enumerate(equivalent_filters(bank, level), 1):
        kept = slice(0 if depth == level else bank.r, None)
        energies = (synthesis[..., kept, :] ** 2).sum(axis=-1)
        noise = variances(analysis[..., kept, :], correlation) * energies
        gain = gain - 10 * xp.log10(noise).sum(axis=-1) / hop
    return gain


def variances(filters: Array, correlation: float) -> Array:
    """The output variance of each row, for a signal with autocovariance `correlation^|k|`."""
    length = filters.shape[-1]
    lags = np.arange(2 * length)
    weights = np.fft.fft(correlation ** np.minimum(lags, 2 * length - lags)).real / (2 * length)
    response = namespace(filters).fft.fft(filters, 2 * length)
    return ((response.real**2 + response.imag**2) * weights.astype(filters.dtype)).sum(axis=-1)


def table7_coding_gain(bank: BankLike, *, correlation: float = 0.95) -> float:
    """The gain in dB as the paper's Table 7 has it: one level, and no prefilter.

    The synthesis energies come from a pseudoinverse of the analysis filters, which for a
    biorthogonal bank is not the standard definition.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        correlation: Between neighbouring samples of the model signal, an AR(1) process.

    Returns:
        One number.

    Example:
        >>> round(jmsf.analysis.table7_coding_gain("haar"), 2)
        5.05
    """
    filters = np.hstack(
        list(np.asarray(catalog.one_bank(bank, "table7_coding_gain").analysis, float))
    )
    covariance = scipy.linalg.toeplitz(_checked(correlation) ** np.arange(filters.shape[1]))
    noise = np.diagonal(filters @ covariance @ filters.T) * (np.linalg.pinv(filters) ** 2).sum(0)
    return float(-10 * np.log10(noise).mean())


def _checked(correlation: float) -> float:
    if not -1 < correlation < 1:
        raise ValueError(f"correlation must lie between -1 and 1, not {correlation!r}.")
    return float(correlation)
