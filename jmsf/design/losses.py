"""Differentiable losses, each of a lowpass filter or a bank. Add them, and scale them by numbers.

Those that concern the signal's own samples look through a prefilter: the one named, else the
bank's. A bare lowpass filter has none, except inside `optimize_postfactor` and
`optimize_product_filter`, where it has the one that `complete` will give it. Each loss also takes
filters with leading axes, and gives a number for each.
"""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.typing import ArrayLike

from jmsf.analysis import gain, localization
from jmsf.analysis.compression import as_rates
from jmsf.analysis.smoothness import check_operator_size, differentiable_sobolev
from jmsf.backends.dispatch import matmul
from jmsf.banks import catalog
from jmsf.banks.filter_bank import Prefilter
from jmsf.banks.steps import equivalent_filters, refine
from jmsf.core.arguments import as_count, common_batch
from jmsf.core.limits import MAX_DESIGN_ORDER, MAX_FILTER_VALUES, check_size
from jmsf.design.corpus import Corpus, decibels_lost
from jmsf.design.judged import bank_of, for_each_filter, is_bank, lowpass_of
from jmsf.design.loss import Loss, named_constraint, named_loss
from jmsf.design.misfits import asymmetry, least_misfit
from jmsf.polynomial.sum_rules import sampled_series, sum_rule_system
from jmsf.transforms.arguments import Axes

__all__ = [
    "Loss",
    "balancing",
    "coding_gain",
    "distance",
    "gmp",
    "rate_distortion",
    "smoothness",
    "sobolev",
    "stopband_energy",
    "sum_rules",
    "symmetry",
    "time_frequency",
]


@named_loss
def distance(target: ArrayLike | catalog.BankLike) -> Loss:
    """The squared distance of the lowpass filter from that of `target`, a filter, bank or name.

    Args:
        target: A filter of shape (..., taps, r, r), a bank or a name.

    Returns:
        A `Loss`, which maps a lowpass filter or a bank to a number.

    Example:
        >>> loss = jmsf.design.losses.distance("sa4")
        >>> bool(loss(jmsf.bank("sa4")) == 0)
        True
    """
    wanted = lowpass_of(target)

    def loss(filters: Any) -> Array:
        if (lowpass := lowpass_of(filters)).shape[-3:] != wanted.shape[-3:]:
            raise ValueError(f"The target has shape {wanted.shape}, the filter {lowpass.shape}.")
        return ((lowpass - wanted) ** 2).sum(axis=(-3, -2, -1))

    return Loss(loss)


@named_constraint
def symmetry(signs: Sequence[int] | None = None) -> Loss:
    """Zero if the scaling functions have these parities, by default +, -, ...

    As in `analysis.symmetry`, each function may have a centre of its own.

    Args:
        signs: 1 or -1 for each of the r functions.

    Returns:
        A `Loss`, which maps a lowpass filter or a bank to a number.

    Example:
        >>> loss = jmsf.design.losses.symmetry()
        >>> bool(loss(jmsf.bank("sa4")) < 1e-12)
        True
    """
    return Loss(for_each_filter(lambda filters: asymmetry(lowpass_of(filters), signs)))


@named_constraint
def sum_rules(order: int = 1) -> Loss:
    """Zero if the approximation order is at least `order`.

    Args:
        order: The number of sum rules.

    Returns:
        A `Loss`, which maps a lowpass filter or a bank to a number.

    Example:
        >>> loss = jmsf.design.losses.sum_rules(2)
        >>> bool(loss(jmsf.bank("ghm")) < 1e-12)
        True
    """
    order = as_count(order, "order", most=MAX_DESIGN_ORDER)

    def loss(filters: Any) -> Array:
        lowpass = lowpass_of(filters)
        return least_misfit(sum_rule_system(lowpass, order), lowpass.shape[-1])

    return Loss(for_each_filter(loss))


@named_constraint
def balancing(order: int = 1, *, prefilter: Prefilter | str | None = None) -> Loss:
    """Zero if an orthogonal bank is balanced to `order`: the sum rules hold for sampled signals.

    Args:
        order: The balancing order to ask for.
        prefilter: A `Prefilter` or its name, in place of the bank's own.

    Returns:
        A `Loss`, which maps a lowpass filter or a bank to a number.

    Example:
        >>> loss = jmsf.design.losses.balancing(2)
        >>> bool(loss(jmsf.bank("bat2")) < 1e-12)
        True
    """
    order = as_count(order, "order", most=MAX_DESIGN_ORDER)

    def loss(filters: Any) -> Array:
        bank = bank_of(filters, prefilter)
        series = sampled_series(bank.prefilter.pre, order)
        return least_misfit(matmul(series, sum_rule_system(bank.lowpass, order)), 1)

    return Loss(for_each_filter(loss))


@named_constraint
def gmp(*, prefilter: Prefilter | str | None = None) -> Loss:
    """Zero if the good multifilter properties hold to order (1, 1, 1).

    Args:
        prefilter: A `Prefilter` or its name, in place of the bank's own.

    Returns:
        A `Loss`, which maps a lowpass filter or a bank to a number.

    Example:
        >>> loss = jmsf.design.losses.gmp()
        >>> bool(loss(jmsf.bank("sa4")) < 1e-12)
        True
    """

    def loss(filters: Any) -> Array:
        bank = bank_of(filters, prefilter)
        low, high = jnp.split(equivalent_filters(bank, 1)[0].analysis, 2)
        at_zero = low.sum(axis=1) - 2**0.5 * bank.prefilter.pre.sum(axis=(0, 2))
        at_pi = low[:, ::2].sum(axis=1) - low[:, 1::2].sum(axis=1)
        return (at_zero**2 + at_pi**2 + high.sum(axis=1) ** 2).sum()

    return Loss(for_each_filter(loss))


@named_loss
def stopband_energy(
    edge: float = 0.75 * math.pi, *, prefilter: Prefilter | str | None = None
) -> Loss:
    """The energy of the scalar lowpass filters from `edge` to pi, in radians per sample.

    Args:
        edge: Where the stopband starts.
        prefilter: A `Prefilter` or its name, in place of the bank's own.

    Returns:
        A `Loss`, which maps a lowpass filter or a bank to a number.

    Example:
        >>> loss = jmsf.design.losses.stopband_energy()
        >>> bool(loss(jmsf.bank("db4")) < loss(jmsf.bank("haar")))
        True
    """
    if not 0 <= edge < math.pi:
        raise ValueError(f"edge must lie from 0 to below pi, not {edge!r}.")

    def loss(filters: Any) -> Array:
        low, _ = jnp.split(equivalent_filters(bank_of(filters, prefilter), 1)[0].analysis, 2)
        lags, share = np.arange(low.shape[1]), edge / math.pi
        weights = scipy.linalg.toeplitz((lags == 0) - share * np.sinc(share * lags))
        return (matmul(low, weights.astype(low.dtype)) * low).sum()

    return Loss(for_each_filter(loss))


@named_loss
def coding_gain(
    level: int = 5,
    *,
    correlation: float = 0.95,
    autocorrelation: ArrayLike | None = None,
    prefilter: Prefilter | str | None = None,
) -> Loss:
    """Minus the coding gain in dB.

    A bare lowpass filter fixes only the total variance of each level's details. For one, this
    takes that to be spread evenly over the r channels, and so is a lower bound on the gain.

    Args:
        level: The number of levels.
        correlation: Between neighbouring samples of the model signal, an AR(1) process.
        autocorrelation: A signal's own, in place of that model, as in `analysis.coding_gain`.
        prefilter: A `Prefilter` or its name, in place of the bank's own.

    Returns:
        A `Loss`, which maps a lowpass filter or a bank to a number.

    Example:
        >>> loss = jmsf.design.losses.coding_gain()
        >>> bool(loss(jmsf.bank("sa4")) < -9.7)
        True
    """
    level, model = as_count(level, "level"), gain.signal_model(correlation, autocorrelation)

    def of_lowpass(lowpass: Array, model: Any = model) -> Array:
        bank = bank_of(lowpass, prefilter)
        R, total, finer = gain.lags_for(bank, level, model), jnp.zeros(()), jnp.ones(bank.r)
        for analysis, _, hop in equivalent_filters(bank, level):
            coarser = gain.variances(analysis[: bank.r], R)
            total += bank.r * jnp.log10(2 * finer.mean() - coarser.mean()) / hop
            finer = coarser
        return 10 * (total + jnp.log10(finer).sum() / hop)

    def loss(filters: Any) -> Array:
        if is_bank(filters):
            signal: dict[str, Any] = {
                "correlation": correlation,
                "autocorrelation": autocorrelation,
            }
            return -gain.coding_gain(bank_of(filters, prefilter), level, **signal)
        if np.ndim(model) <= 1:
            return for_each_filter(of_lowpass)(filters)
        lowpass = lowpass_of(filters)
        common_batch({"lowpass": lowpass.shape[:-3], "autocorrelation": np.shape(model)[:-1]}, 1)
        return jnp.vectorize(of_lowpass, signature="(k,r,r),(n)->()")(lowpass, model)

    return Loss(loss)


@named_loss
def rate_distortion(
    data: ArrayLike | Sequence[ArrayLike],
    rates: Sequence[float] | float = (0.25, 0.5, 1),
    *,
    mode: str = "periodization",
    level: int | None = None,
    axes: Axes = None,
) -> Loss:
    """A smooth estimate of how many dB a bank loses to CDF 9/7 in `analysis.rate_distortion`.

    It is the mean over the images and the rates. The images are cut into tiles of one size, up to
    256 x 256, and signals into pieces of up to 65,536 samples. Time grows with their total.

    Args:
        data: An image or a signal, or a list of them. They may differ in size and in units.
        rates: In bits for each sample.
        mode: How a tile continues past its ends.
        level: By default five for r = 1 and four for r = 2.
        axes: The axes to transform in each of them, with the defaults of `denoise`.

    Returns:
        A `Loss`, which maps a bank to a number.

    Example:
        >>> import pywt
        >>> loss = jmsf.design.losses.rate_distortion(pywt.data.ecg(), 1)
        >>> bool(loss("haar") > loss("db4"))
        True
    """
    corpus = Corpus.of(data, as_rates(rates).ravel(), mode, axes)

    def loss(filters: Any) -> Array:
        if not is_bank(filters):
            raise ValueError("The loss rate_distortion needs a whole bank, not a lowpass filter.")
        return decibels_lost(corpus, catalog.bank(filters), mode, level)

    return Loss(for_each_filter(loss))


@named_loss
def sobolev() -> Loss:
    """Minus the Sobolev exponent.

    The exponent is below the number of sum rules, and so drops when one of them is lost. The
    derivative holds along changes that keep them, as `optimize_bank` does.

    Returns:
        A `Loss`, which maps a lowpass filter or a bank to a number.

    Example:
        >>> round(float(jmsf.design.losses.sobolev()("ghm")), 6)
        -1.5
    """

    def loss(filters: Any) -> Array:
        check_operator_size(lowpass := lowpass_of(filters))
        return -differentiable_sobolev(lowpass)

    return Loss(for_each_filter(loss), sum_rules=1)


@named_loss
def time_frequency() -> Loss:
    """The sum of `analysis.time_frequency`'s areas over the scaling functions and the wavelets.

    A bare lowpass filter has only the former. It is infinite up to a Sobolev exponent of one.

    Returns:
        A `Loss`, which maps a lowpass filter or a bank to a number.

    Example:
        >>> loss = jmsf.design.losses.time_frequency()
        >>> bool(loss("jopt4") < loss("cl3"))
        True
    """

    def loss(filters: Any) -> Array:
        if is_bank(filters):
            return localization.time_frequency(filters).area.sum()
        lowpass = lowpass_of(filters)
        twice = eqx.tree_at(lambda bank: bank.highpass, bank_of(lowpass, None), lowpass)
        return localization.time_frequency(twice).area.sum() / 2

    return Loss(for_each_filter(loss), sum_rules=2)


@named_loss
def smoothness(level: int = 5) -> Loss:
    """Minus the rate at which second differences die out over `level` steps of the cascade.

    It tells a rough postfactor from a smooth one without needing exact sum rules. It is no measure
    of smoothness, though, and minimizing it over whole banks makes them rougher: use `sobolev`.

    Args:
        level: The steps of the cascade.

    Returns:
        A `Loss`, which maps a lowpass filter or a bank to a number.

    Example:
        >>> loss = jmsf.design.losses.smoothness()
        >>> bool(loss(jmsf.bank("sa4")) < 0)
        True
    """
    level = as_count(level, "level")

    def loss(filters: Any) -> Array:
        lowpass = lowpass_of(filters)
        check_size("the length of the cascade", lowpass.size << min(level, 64), MAX_FILTER_VALUES)
        cascade = lowpass.swapaxes(0, 1)
        for depth in range(1, level):
            cascade = refine(lowpass, cascade, 2**depth)
        differences = jnp.diff(jnp.pad(cascade, ((0, 0), (2, 2), (0, 0))), 2, axis=1)
        return jnp.log2((differences**2).sum() / (cascade**2).sum()) / (2 * level)

    return Loss(for_each_filter(loss))
