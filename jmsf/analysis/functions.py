"""A bank's functions in time, their symmetry, and its filters in frequency."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import namespace
from jmsf.banks import catalog
from jmsf.banks.balancing import constant_direction
from jmsf.banks.catalog import BankLike
from jmsf.banks.defects import tolerance_for
from jmsf.banks.steps import equivalent_filters
from jmsf.banks.symmetry import find_mirror
from jmsf.core.arguments import as_count
from jmsf.core.limits import check_size
from jmsf.polynomial.evaluation import on_the_circle
from jmsf.polynomial.sum_rules import first_vector


class FunctionValues(NamedTuple):
    t: np.ndarray
    scaling: np.ndarray  # (points, r)
    wavelets: np.ndarray


class Response(NamedTuple):
    lowpass: Array  # (..., *omega.shape, r)
    highpass: Array


def function_values(bank: BankLike, level: int = 8) -> FunctionValues:
    """The analysis functions at spacing `2^-level`. The values are exact, not a cascade's limit.

    The integrals of the scaling functions form a unit vector.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        level: How often the spacing is halved.

    Returns:
        `t` of shape (points,), and `scaling` and `wavelets` of shape (points, r).

    Example:
        >>> float(jmsf.analysis.function_values("sa4", 3).t[1])
        0.125
    """
    bank = catalog.one_bank(bank, "function_values")
    level = as_count(level, "level")
    check_size("the number of function values", bank.taps * bank.r * 2 ** min(level, 64), 2**26)
    filters = np.asarray(bank.analysis, float)
    values = _at_integers(filters[:, : bank.r], np.asarray(constant_direction(bank.lowpass)))
    for done in range(level):
        finer = np.zeros((2 * len(values) - 1, 2 * bank.r))
        for k, tap in enumerate(filters):
            finer[k << done :][: len(values)] += 2**0.5 * values[:, : bank.r] @ tap.T
        values = finer
    return FunctionValues(np.arange(len(values)) / 2**level, *np.hsplit(values, 2))


def _at_integers(lowpass: np.ndarray, integrals: np.ndarray) -> np.ndarray:
    """The fixed point of refinement at 0 ... n, continuous from the right where it jumps."""
    taps, r, _ = lowpass.shape
    n = max(taps - 1, 1)
    padded = np.pad(lowpass, ((n, 2 * n), (0, 0), (0, 0)))
    blocks = padded[n + 2 * np.arange(n)[:, None] - np.arange(n)]
    refinement = 2**0.5 * blocks.swapaxes(1, 2).reshape(n * r, n * r)
    y = first_vector(lowpass)
    system = np.vstack([refinement - np.eye(n * r), np.tile(y, n)])
    values = np.linalg.lstsq(system, np.append(np.zeros(n * r), y @ integrals), rcond=1e-7)[0]
    return np.pad(values.reshape(n, r), ((0, taps - n), (0, 0)))


def frequency_response(bank: BankLike, omega: ArrayLike) -> Response:
    """The responses of the first level's 2 r scalar filters, prefilter included.

    `omega` is in radians per sample of the signal. For a matrix response, use `jmsf.evaluate`.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        omega: Frequencies in radians per sample, of any shape.

    Returns:
        `lowpass` and `highpass`, each of shape `(..., *omega.shape, r)`, with a bank's batch first.

    Example:
        >>> jmsf.analysis.frequency_response("sa4", np.linspace(0, np.pi, 5)).lowpass.shape
        (5, 2)
    """
    filters = equivalent_filters(catalog.bank(bank), 1)[0].analysis
    response = on_the_circle(filters.mT[..., None, :], omega)[..., 0, :]
    return Response(*namespace(response).split(response, 2, axis=-1))


class Symmetry(NamedTuple):
    """For each function, +1 if it is symmetric, -1 if antisymmetric and 0 if neither."""

    scaling: tuple[int, ...]
    wavelets: tuple[int, ...]

    def __bool__(self) -> bool:
        """Whether every function is one or the other."""
        return all(self.scaling + self.wavelets)


def symmetry(bank: BankLike, *, tolerance: float | None = None) -> Symmetry:
    """The parity of each analysis function about its own centre.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        tolerance: What counts as zero. By default it follows the bank's reconstruction defect.

    Returns:
        `scaling` and `wavelets`, each r numbers: 1 if even, -1 if odd, and 0 if neither.

    Example:
        >>> jmsf.analysis.symmetry("sa4").scaling
        (1, -1)
    """
    bank = catalog.one_bank(bank, "symmetry")
    tolerance = tolerance_for(bank, tolerance)
    mirror = find_mirror(np.asarray(bank.lowpass, float), tolerance)
    if mirror is None:
        return Symmetry((0,) * bank.r, (0,) * bank.r)
    highpass = np.asarray(bank.highpass, float)
    wavelets = (mirror.parity(highpass[:, [i]], tolerance)[0] for i in range(bank.r))
    return Symmetry(tuple(int(sign) for sign in np.diagonal(mirror.reflection)), tuple(wavelets))
