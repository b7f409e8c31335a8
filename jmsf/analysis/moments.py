"""How a bank treats polynomials: approximation, balancing and good multifilter properties.

Balancing is from Lebrun and Vetterli (2001), and the good multifilter properties from Tham, Shen,
Lee and Tan (2000).
"""

import numpy as np

from jmsf.banks import catalog
from jmsf.banks.balancing import constant_direction
from jmsf.banks.catalog import BankLike
from jmsf.banks.defects import orthogonality_defect, tolerance_for
from jmsf.banks.filter_bank import FilterBank, balancing_prefilter
from jmsf.banks.steps import equivalent_filters
from jmsf.core.arguments import as_count
from jmsf.core.arrays import AnyArray
from jmsf.polynomial.chebyshev import chebyshev_basis
from jmsf.polynomial.sum_rules import sum_rules_of
from jmsf.runtime.compilation import in_numpy

_MOST_MOMENTS = 64  # well above the 38 of the longest tabulated wavelet
_LONG_ORDER = 16  # below it, even a coiflet's first true moment is above the tolerance
_JUMP = 1e4  # more than rounding varies from one moment to the next


def approximation_order(bank: BankLike, *, tolerance: float | None = None) -> int:
    """The number of sum rules: the scaling functions span the polynomials of lower degree.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        tolerance: What counts as zero. By default it follows the bank's reconstruction defect.

    Returns:
        The order.

    Example:
        >>> jmsf.analysis.approximation_order("ghm")
        2
    """
    bank = catalog.one_bank(bank, "approximation_order")
    _, misses = in_numpy(sum_rules_of)(np.asarray(bank.lowpass, float), most_rules(bank.lowpass))
    order = _count_vanishing(misses, tolerance := tolerance_for(bank, tolerance))
    # For r > 1 the rules' vectors lose a digit with each order, and the functions' moments do not.
    if bank.r > 1 and order >= 2 and orthogonality_defect(bank) <= tolerance:
        return max(order, _count_vanishing(_wavelet_moments(bank), tolerance))
    return order


def _wavelet_moments(bank: FilterBank) -> np.ndarray:
    """The wavelets' largest moment against each of Legendre's polynomials on their support.

    No more polynomials can be spanned than there are scaling functions on one unit interval.
    """
    filters = np.asarray(bank.analysis, float)
    first, last = np.flatnonzero(filters.any(axis=(1, 2)))[[0, -1]]
    filters, length, r = filters[first : last + 1], max(last - first, 1), bank.r
    count = min(length * r, _MOST_MOMENTS)
    nodes, weights = np.polynomial.legendre.leggauss(count)

    def values(x: np.ndarray) -> np.ndarray:
        return np.polynomial.legendre.legvander(x, count - 1) * np.sqrt(np.arange(count) + 0.5)

    # Entry [k, j, i] is how much of polynomial i there is in polynomial j at (t + k) / 2.
    shifted = (nodes - 1) / 2 + np.arange(len(filters))[:, None] / length
    halving = values(shifted).mT @ (weights[:, None] * values(nodes)) / 2**0.5
    moments = np.zeros((count, 2 * r))
    moments[0, :r] = constant_direction(bank.lowpass, bank.highpass)
    for j in range(count):
        own = np.tensordot(halving[:, j, j], filters, 1)
        lower = np.einsum("kb,kab->a", halving[:, j, :j] @ moments[:j, :r], filters)
        if j:
            moments[j, :r] = np.linalg.solve(np.eye(r) - own[:r], lower[:r])
        moments[j, r:] = lower[r:] + own[r:] @ moments[j, :r]
    return abs(moments[:, r:]).max(axis=1)


def most_rules(lowpass: AnyArray) -> int:
    return min(lowpass.shape[0] * lowpass.shape[-1], _MOST_MOMENTS)


def vanishing_moments(bank: BankLike, level: int = 1, *, tolerance: float | None = None) -> int:
    """Sampled polynomials of lower degree leave no details, through the prefilter, to `level`.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        level: The number of levels.
        tolerance: What counts as zero. By default it follows the bank's reconstruction defect.

    Returns:
        The lowest degree that does leave details.

    Example:
        >>> jmsf.analysis.vanishing_moments("db3")
        3
    """
    bank = catalog.one_bank(bank, "vanishing_moments")
    levels = equivalent_filters(bank, as_count(level, "level"))
    tolerance = tolerance_for(bank, tolerance)
    return min(_zero_moments(np.asarray(f.analysis[bank.r :], float), tolerance) for f in levels)


def balancing_order(bank: BankLike, *, tolerance: float | None = None) -> int:
    """The vanishing moments that survive iteration, with the bank's prefilter.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        tolerance: What counts as zero. By default it follows the bank's reconstruction defect.

    Returns:
        The order.

    Example:
        >>> jmsf.analysis.balancing_order("bat2")
        2
    """
    # Level 2 shows whether the lowpass values are again of the right form, and level 3 confirms it.
    return vanishing_moments(catalog.one_bank(bank, "balancing_order"), 3, tolerance=tolerance)


def gmp_order(bank: BankLike, *, tolerance: float | None = None) -> tuple[int, int, int]:
    """The order of the good multifilter properties, which hold if it is at least (1, 1, 1).

    These count the derivatives in which the equivalent scalar filters are ideal: the lowpass at
    frequency 0 and at pi, and the highpass at 0. They are taken in the basis of the bank's
    prefilter if that is a constant square matrix, and of its balancing rotation otherwise.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        tolerance: What counts as zero. By default it follows the bank's reconstruction defect.

    Returns:
        The three counts.

    Example:
        >>> min(jmsf.analysis.gmp_order("sa4"))
        1
    """
    bank = catalog.one_bank(bank, "gmp_order")
    prefilter = bank.prefilter
    if prefilter.pre.shape != (1, bank.r, bank.r):
        prefilter = balancing_prefilter(bank.lowpass, bank.highpass)
    pre, post = np.asarray(prefilter.pre, float)[0], np.asarray(prefilter.post, float)[0]
    low, high = (np.hstack(list(post @ np.asarray(f) @ pre)) for f in (bank.lowpass, bank.highpass))
    samples, tolerance = np.arange(low.shape[1]), tolerance_for(bank, tolerance)
    return (
        _zero_moments(low - 2**0.5 * (samples == 0), tolerance),
        _zero_moments(low * (-1) ** samples, tolerance),
        _zero_moments(high, tolerance),
    )


def _zero_moments(rows: np.ndarray, tolerance: float) -> int:
    """The lowest degree of a polynomial that some row does not annihilate."""
    length = rows.shape[1]
    moments = np.abs(rows @ chebyshev_basis(length, min(length, _MOST_MOMENTS))[0])
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    return _count_vanishing((moments / np.where(sizes > 0, sizes, 1)).max(axis=0), tolerance)


def _count_vanishing(misses: AnyArray, tolerance: float) -> int:
    # A very long filter's first true moment can be below any tolerance. It still stands out as a
    # jump above the rounding of the moments before it.
    before = np.maximum.accumulate(np.append(np.finfo(float).eps, misses[:-1]))
    jumps = (np.arange(len(misses)) >= _LONG_ORDER) & (misses > _JUMP * before)
    return int(np.append(~(misses <= tolerance) | jumps, True).argmax())
