"""Perfect reconstruction, orthogonality and symmetry."""

from typing import NamedTuple

import numpy as np

from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank
from jmsf.banks.polyphase import duality_defect
from jmsf.banks.symmetry import find_mirror


class Symmetry(NamedTuple):
    """For each function, +1 if it is symmetric, -1 if antisymmetric and 0 if neither."""

    scaling: tuple[int, ...]
    wavelets: tuple[int, ...]

    def __bool__(self) -> bool:
        """Whether every function is one or the other."""
        return all(self.scaling + self.wavelets)


def reconstruction_defect(bank: BankLike) -> float:
    """The largest error in the duality of the analysis and synthesis filters.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.

    Returns:
        A number that is zero if the bank reconstructs perfectly.

    Example:
        >>> jmsf.analysis.reconstruction_defect("bih52s") < 1e-14
        True
    """
    bank = catalog.bank(bank)
    return duality_defect(np.asarray(bank.analysis, float), np.asarray(bank.synthesis, float))


def orthogonality_defect(bank: BankLike) -> float:
    """The largest error in the paraunitarity of the analysis filters.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.

    Returns:
        A number that is zero for an orthogonal bank.

    Example:
        >>> jmsf.analysis.orthogonality_defect("sa4") < 1e-14
        True
    """
    filters = np.asarray(catalog.bank(bank).analysis, float)
    return duality_defect(filters, filters)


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
    bank = catalog.bank(bank)
    tolerance = tolerance_for(bank, tolerance)
    mirror = find_mirror(np.asarray(bank.lowpass, float), tolerance)
    if mirror is None:
        return Symmetry((0,) * bank.r, (0,) * bank.r)
    highpass = np.asarray(bank.highpass, float)
    wavelets = (mirror.parity(highpass[:, [i]], tolerance)[0] for i in range(bank.r))
    return Symmetry(tuple(int(sign) for sign in np.diagonal(mirror.reflection)), tuple(wavelets))


def tolerance_for(bank: FilterBank, given: float | None) -> float:
    """A property holds if it does about as well as the bank reconstructs."""
    if given is not None:
        return given
    return max(least_tolerance(bank.lowpass.dtype), min(10 * reconstruction_defect(bank), 1e-2))


def least_tolerance(dtype: np.dtype) -> float:
    """Published tables often have no more than ten or twelve digits."""
    return max(1e-9, 100 * float(np.finfo(dtype).eps))
