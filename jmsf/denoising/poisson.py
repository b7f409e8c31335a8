"""Photon counts, whose noise grows with the signal, as data with white noise of unit variance.

The unbiased inverse of Anscombe's transform is from Makitalo and Foi (2011), and is tabulated.
"""

import functools
import math
import numbers

import numpy as np
import scipy.special

from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import AnyArray, Values, is_traced

_MOST_TABULATED = 50  # counts, past which the inverse's bias is below 1e-4


def size_of_a_count(counts: bool | float, y: Values) -> float:
    """What one count adds to `y`, after a check that `y` can be counts at all."""
    if not (isinstance(counts, numbers.Real | np.bool_) and 0 < float(counts) < math.inf):
        raise ValueError(f"counts must be True, or what one count adds to y, not {counts!r}.")
    if not is_traced(y):
        if y.min(initial=0) < 0:
            raise ValueError("y has negative values, which counts cannot. Add the offset back.")
        if counts is True and (y != y.round()).any():
            raise ValueError("y is not whole numbers. Set counts to what one count adds to it.")
    return float(counts)


def stabilized(counts: AnyArray) -> Values:
    """Anscombe's transform."""
    return 2 * namespace(counts).sqrt(counts + 3 / 8)


def mean_counts(level: Values) -> Values:
    """The rate whose `stabilized` counts have this mean. The plain inverse is too low."""
    xp = namespace(level)
    levels, biases = (table.astype(level.dtype) for table in _biases())
    level = xp.maximum(level, levels[0])
    bias = xp.interp(level, levels, biases).astype(level.dtype)
    return xp.maximum(level**2 / 4 + bias, 0)


@functools.cache
def _biases() -> tuple[np.ndarray, np.ndarray]:
    rates = np.linspace(0, _MOST_TABULATED**0.5, 400)[:, None] ** 2
    k = np.arange(4 * _MOST_TABULATED)
    chances = np.exp(scipy.special.xlogy(k, rates) - rates - scipy.special.gammaln(k + 1))
    levels = chances @ stabilized(k)
    return levels, rates[:, 0] - levels**2 / 4
