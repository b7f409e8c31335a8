"""How concentrated a bank's functions are in time and in frequency, from exact moments.

Jiang (1998a) designs multiwavelets by this measure.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.analysis.smoothness import check_operator_size, differentiable_sobolev
from jmsf.backends.dispatch import matmul, namespace
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.polynomial.sum_rules import sum_rules_of
from jmsf.polynomial.transition import forced_functionals, from_chebyshev, transition_operator
from jmsf.runtime.compilation import compiled
from jmsf.runtime.timing import Effort


class Localization(NamedTuple):
    """For the scaling functions and then the wavelets."""

    duration: Array
    bandwidth: Array

    @property
    def area(self) -> Array:
        """Their product, which is at least a Gaussian's 1/2."""
        return self.duration * self.bandwidth


def time_frequency(bank: BankLike) -> Localization:
    """The standard deviations of each function's energy in time, and in frequency about zero.

    The bandwidth is in radians per unit of time, and is infinite unless the Sobolev exponent is
    above one. Both are differentiable along changes that keep two sum rules.

    Args:
        bank: A bank whose analysis functions are square integrable.

    Returns:
        `duration`, `bandwidth` and their product `area`, each of shape (2 r,).

    Example:
        >>> round(float(jmsf.analysis.time_frequency("haar").duration[0]) ** -2)
        12
    """
    bank = catalog.one_bank(bank, "time_frequency")
    check_operator_size(bank.lowpass)
    return _localization(bank.lowpass, bank.highpass)


@compiled(work=Effort(passes=0, kernels=300))
def _localization(lowpass: Array, highpass: Array) -> Localization:
    xp = namespace(lowpass)
    taps, r, _ = lowpass.shape
    low = [transition_operator(lowpass, power) for power in range(3)]
    identity = xp.eye(len(low[0]), dtype=lowpass.dtype)
    rows = from_chebyshev(forced_functionals(sum_rules_of(lowpass, 2)[0], taps), taps)

    def eigenvector(value: float, functionals: Array, last: float) -> Array:
        """The eigenvector on which the last of these functionals is `last`, and the others 0."""
        Q, R = xp.linalg.qr(xp.concatenate([low[0] - value * identity, functionals]))
        return xp.solve_triangular(R, last * Q[-1:].T, lower=False)[:, 0]

    # The inner products of the functions with their shifts, weighted by 1, t and t^2 ...
    gram = eigenvector(1, rows[0, -2:-1], 1)
    first = xp.solve(2 * identity - low[0], matmul(low[1], gram))
    second = xp.solve(4 * identity - low[0], 2 * matmul(low[1], first) + matmul(low[2], gram))
    # ... and those of their derivatives, scaled so that the slope of a line comes out as one.
    slopes = eigenvector(1 / 4, rows.reshape(-1, len(identity))[:-1], -1)

    def moments(filters: Array) -> Array:
        T_0, T_1, T_2 = (transition_operator(filters, power) for power in range(3))
        sequences = [
            matmul(T_0, gram),
            (matmul(T_0, first) + matmul(T_1, gram)) / 2,
            (matmul(T_0, second) + 2 * matmul(T_1, first) + matmul(T_2, gram)) / 4,
            4 * matmul(T_0, slopes),
        ]
        return xp.diagonal(xp.stack(sequences).reshape(4, -1, r, r)[:, taps - 1], 0, 1, 2)

    energy, centre, spread, slope = xp.concatenate([moments(lowpass), moments(highpass)], axis=1)
    # The bandwidth is finite only above an exponent of one. db2 has exactly one, hence the margin.
    exponent = differentiable_sobolev(xp.stop_gradient(lowpass))
    smooth = exponent > 1 + np.finfo(lowpass.dtype).eps ** 0.5
    bandwidth = xp.where(smooth, xp.sqrt(slope / energy), np.inf)
    return Localization(xp.sqrt(spread / energy - (centre / energy) ** 2), bandwidth)
