"""The Sobolev exponent, from the spectrum of the transition operator.

The criterion is from Jiang (1998b).
"""

import numpy as np
from jax import Array

from jmsf.analysis.moments import approximation_order, most_rules
from jmsf.backends.dispatch import namespace
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.defects import least_tolerance
from jmsf.core.arrays import AnyArray
from jmsf.core.limits import check_size
from jmsf.polynomial.sum_rules import sum_rules_of
from jmsf.polynomial.transition import sobolev_from
from jmsf.runtime.compilation import compiled, in_numpy
from jmsf.runtime.timing import Effort

_MOST_ENTRIES = 2048  # of a filter; its transition operator's eigenvalues take time cubic in this
_ACCURATE_RULES = 8  # for r > 1 their vectors lose a digit with each


def sobolev_exponent(bank: BankLike, *, tolerance: float | None = None) -> float:
    """How many derivatives of the analysis functions are square integrable.

    It is exact when their shifts are stable, as in every orthogonal or biorthogonal basis, and a
    lower bound otherwise. At zero or below, the functions themselves are not square integrable.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        tolerance: What counts as zero. By default it follows the bank's reconstruction defect.

    Returns:
        The exponent.

    Example:
        >>> round(jmsf.analysis.sobolev_exponent("ghm"), 6)
        1.5
    """
    bank = catalog.one_bank(bank, "sobolev_exponent")
    check_operator_size(bank.lowpass)
    order = approximation_order(bank, tolerance=tolerance)
    lowpass = np.asarray(bank.lowpass, float)
    # For r > 1 only the first few rules are accurate. With p rules, an exponent below p / 2 comes
    # out right, so the others are needed only above that.
    few = _exponent(lowpass, _ACCURATE_RULES) if bank.r > 1 and order > _ACCURATE_RULES else np.inf
    return few if few < _ACCURATE_RULES / 2 - 0.1 else _exponent(lowpass, order)


@in_numpy
def _exponent(lowpass: AnyArray, order: int) -> float:
    y = sum_rules_of(lowpass, most_rules(lowpass))[0][: max(order, 1)]
    return float(sobolev_from(lowpass, y, np.arange(len(y)) < order))


@compiled(work=Effort(passes=0, kernels=200))
def differentiable_sobolev(lowpass: Array) -> Array:
    """The same under tracing, where the number of sum rules cannot set a shape."""
    y, misses = sum_rules_of(lowpass, most_rules(lowpass))
    holds = namespace(lowpass).cumsum(~(misses <= least_tolerance(lowpass.dtype))) == 0
    return sobolev_from(lowpass, y, holds)


def check_operator_size(lowpass: Array) -> None:
    check_size(
        "the number of a filter's entries, for its Sobolev exponent,", lowpass.size, _MOST_ENTRIES
    )
