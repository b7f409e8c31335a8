"""The symmetry of a bank's functions."""

from typing import NamedTuple

import numpy as np

from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.defects import tolerance_for
from jmsf.banks.symmetry import find_mirror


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
