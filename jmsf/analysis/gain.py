"""Coding gain, for a first-order autoregressive signal or for any autocorrelation."""

import numpy as np
import scipy.linalg
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jmsf.backends.dispatch import namespace
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank
from jmsf.banks.steps import equivalent_filters
from jmsf.core.arguments import as_array, as_count, check_finite, common_batch
from jmsf.core.arrays import AnyArray, Values, as_values, host_values, is_known_to_fail
from jmsf.core.limits import MAX_FILTER_VALUES, check_size
from jmsf.core.messages import warn
from jmsf.runtime.compilation import compiled
from jmsf.runtime.timing import Effort

CORRELATION = 0.95


def coding_gain(
    bank: BankLike,
    level: int = 5,
    *,
    correlation: float = CORRELATION,
    autocorrelation: ArrayLike | None = None,
) -> Array:
    """The gain in dB of a transform with `level` levels, prefilter included. It is differentiable.

    Each subband counts with its share of the samples, and with its variance times the energy of
    its synthesis filter, which is one in an orthogonal transform.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        level: The number of levels.
        correlation: Between neighbouring samples of the model signal, an AR(1) process.
        autocorrelation: `R_0, R_1, ...` of a signal, in place of that model. Its leading axes
            broadcast with the bank's. It needs as many lags as the last level's filters have taps.

    Returns:
        One number for each bank.

    Example:
        >>> round(float(jmsf.analysis.coding_gain("haar", 1)), 2)
        5.05
    """
    bank = catalog.bank(bank)
    if bank.prefilter.pre.shape[-1] != bank.r:
        raise ValueError("Coding gain is not defined with a prefilter that oversamples.")
    level = as_count(level, "level")
    R = lags_for(bank, level, signal_model(correlation, autocorrelation))
    if is_known_to_fail(gain := _coding_gain(bank, R, level)) and autocorrelation is not None:
        raise ValueError(
            "A band has no positive variance, so autocorrelation is that of no signal."
        )
    return gain


def signal_model(correlation: float, autocorrelation: ArrayLike | None) -> float | Values:
    """The `autocorrelation` if one is given, and otherwise the `correlation`. It is checked."""
    if autocorrelation is None:
        return _checked(correlation)
    if correlation != CORRELATION:
        raise ValueError("Give correlation or autocorrelation, but not both.")
    R = as_array(autocorrelation, "autocorrelation")
    if np.iscomplexobj(R) or not R.ndim or not R.shape[-1]:
        raise ValueError(
            f"autocorrelation must be real, of shape (..., lags), not {R.dtype} {R.shape}."
        )
    check_finite(R, "autocorrelation")
    if (known := host_values(R)) is not None and not (abs(known) < known[..., :1] * 1.000001).all():
        raise ValueError(
            "autocorrelation must start at lag 0, with a positive value that is its largest."
        )
    return R


def lags_for(bank: FilterBank, level: int, model: float | Values) -> Float[Values, "*batch lags"]:
    """The model's autocorrelation with `R_0 = 1`, as far as the last level's filters reach."""
    pre, dtype = bank.prefilter.pre.shape[-3], bank.lowpass.dtype
    blocks = (bank.taps - 1) * (2 ** min(level, 64) - 1) + pre
    check_size("the length of the filters", blocks, MAX_FILTER_VALUES)
    if isinstance(model, float):
        return as_values((model ** np.arange(blocks * bank.r)).astype(dtype))
    common_batch({"the bank": bank.lowpass.shape[:-3], "autocorrelation": model.shape[:-1]}, blocks)
    if (missing := blocks * bank.r - model.shape[-1]) > 0:
        lags = model.shape[-1]
        short = f"autocorrelation has {lags} lags, but level {level} needs {lags + missing}"
        known = host_values(model)
        if known is not None and (_spectrum(known) < -1e-6 * known[..., :1]).any():
            raise ValueError(f"{short}, and with zeros for the rest it is that of no signal.")
        warn(f"{short}. The rest count as zero. If they are, append them.")
        model = namespace(model).pad(model, [(0, 0)] * (model.ndim - 1) + [(0, missing)])
    return (model[..., : blocks * bank.r] / model[..., :1]).astype(dtype)


@compiled(static=1, work=Effort(passes=300, kernels=50))
def _coding_gain(bank: FilterBank, R: Values, level: int) -> Array:
    xp = namespace(bank.lowpass, R)
    gain = xp.zeros((), bank.lowpass.dtype)
    for depth, (analysis, synthesis, hop) in enumerate(equivalent_filters(bank, level), 1):
        kept = slice(0 if depth == level else bank.r, None)
        energies = (synthesis[..., kept, :] ** 2).sum(axis=-1)
        noise = variances(analysis[..., kept, :], R) * energies
        gain = gain - 10 * xp.log10(noise).sum(axis=-1) / hop
    return gain


def variances(
    filters: Float[Values, "*batch rows length"], R: Float[Values, "*signals lags"]
) -> Float[Values, "... rows"]:
    """The output variance of each row, by Parseval's theorem on a grid too fine to alias."""
    length = min(filters.shape[-1], R.shape[-1])  # past the lags, the filters have only zeros
    weights = _spectrum(R[..., :length])[..., None, :] / (2 * length)
    response = namespace(filters).fft.fft(filters[..., :length], 2 * length)
    return ((response.real**2 + response.imag**2) * weights).sum(axis=-1)


def _spectrum(R: AnyArray) -> Values:
    return 2 * namespace(R).fft.fft(R, 2 * R.shape[-1]).real - R[..., :1]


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
    taps = np.asarray(catalog.one_bank(bank, "table7_coding_gain").analysis, float)
    filters = np.hstack(list(taps))
    covariance = scipy.linalg.toeplitz(_checked(correlation) ** np.arange(filters.shape[1]))
    noise = np.diagonal(filters @ covariance @ filters.T) * (np.linalg.pinv(filters) ** 2).sum(0)
    return float(-10 * np.log10(noise).mean())


def _checked(correlation: float) -> float:
    if not -1 < correlation < 1:
        raise ValueError(f"correlation must lie between -1 and 1, not {correlation!r}.")
    return float(correlation)
