"""How far a bank is from reconstructing and from being orthogonal."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank
from jmsf.banks.polyphase import duality_defect
from jmsf.core.arrays import Values, is_at_hand
from jmsf.runtime.compilation import in_one_program


def reconstruction_defect(bank: BankLike) -> Any:
    """The largest error in the duality of the analysis and synthesis filters.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.

    Returns:
        A number that is zero if the bank reconstructs perfectly, or for a batch an array of them.

    Example:
        >>> jmsf.analysis.reconstruction_defect("bih52s") < 1e-14
        True
    """
    bank = catalog.bank(bank)
    return _defect(bank.analysis, bank.synthesis)


def orthogonality_defect(bank: BankLike) -> Any:
    """The largest error in the paraunitarity of the analysis filters.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.

    Returns:
        A number that is zero for an orthogonal bank, or for a batch an array of them.

    Example:
        >>> jmsf.analysis.orthogonality_defect("sa4") < 1e-14
        True
    """
    filters = catalog.bank(bank).analysis
    return _defect(filters, filters)


def _defect(
    filters: Float[Values, "*batch taps rows r"], duals: Float[Values, "*batch taps rows r"]
) -> Any:
    """The duality defect, in double precision so that it shows only the filters' own rounding."""
    if filters.ndim == 3 or is_at_hand(filters, duals):
        defects = duality_defect(np.asarray(filters, float), np.asarray(duals, float))
        return defects.astype(filters.dtype) if defects.ndim else float(defects)
    with jax.enable_x64(True):
        return _on_the_device(filters, duals)


@in_one_program
def _on_the_device(
    filters: Float[Values, "*batch taps rows r"], duals: Float[Values, "*batch taps rows r"]
) -> Array:
    return duality_defect(filters.astype(float), duals.astype(float)).astype(filters.dtype)


def tolerance_for(bank: FilterBank, given: float | None) -> float:
    """The `given` tolerance, or else ten times the bank's reconstruction defect, within limits."""
    if given is not None:
        return given
    return max(least_tolerance(bank.lowpass.dtype), min(10 * reconstruction_defect(bank), 1e-2))


def least_tolerance(dtype: np.dtype) -> float:
    """Published tables often have no more than ten or twelve digits."""
    return max(1e-9, 100 * float(np.finfo(dtype).eps))
