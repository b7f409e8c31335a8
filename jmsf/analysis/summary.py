"""Every property at once."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jmsf.analysis.functions import symmetry
from jmsf.analysis.gain import coding_gain, table7_coding_gain
from jmsf.analysis.moments import approximation_order, balancing_order, gmp_order
from jmsf.analysis.smoothness import check_operator_size, sobolev_exponent
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.defects import orthogonality_defect, reconstruction_defect
from jmsf.banks.prefilters import prefilter_names
from jmsf.core.display import described, readable
from jmsf.core.overflow import describe_overflow


@jax.tree_util.register_pytree_node_class
class Summary(dict[str, Any]):
    """A dictionary that prints one entry to a line."""

    def __repr__(self) -> str:
        return described("Summary", {key: readable(value) for key, value in self.items()})

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, keys: tuple[str, ...], values: Sequence[Any]) -> "Summary":
        return cls(zip(keys, values, strict=True))


_HIGHEST_POWER = 12  # of a tap, in the variances of five levels and the prefilter


def summarize(bank: BankLike) -> dict[str, Any]:
    """A bank's properties as plain Python values, ready for JSON.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.

    Returns:
        A dictionary of what `jmsf show` prints.

    Example:
        >>> jmsf.analysis.summarize("ghm")["approximation_order"]
        2
    """
    bank = catalog.one_bank(bank, "summarize")
    check_operator_size(bank.lowpass)  # the tightest limit, before anything is allocated
    largest = max(float(abs(taps).max()) for taps in jax.tree.leaves(bank))
    if largest > float(np.finfo(bank.lowpass.dtype).max) ** (1 / _HIGHEST_POWER):
        raise ValueError(describe_overflow(f"A bank with a tap of {largest:.0e}", bank.lowpass))
    oversamples = bank.prefilter.pre.shape[-1] != bank.r
    properties = {
        "name": bank.name,
        "r": bank.r,
        "taps": bank.taps,
        "prefilter": bank.prefilter.name,
        "available_prefilters": prefilter_names(bank),
        "reconstruction_defect": reconstruction_defect(bank),
        "orthogonality_defect": orthogonality_defect(bank),
        "symmetry": symmetry(bank)._asdict(),
        "approximation_order": approximation_order(bank),
        "balancing_order": balancing_order(bank),
        "gmp_order": gmp_order(bank),
        "sobolev_exponent": sobolev_exponent(bank),
        "coding_gain_db": None if oversamples else float(coding_gain(bank)),
        "table7_coding_gain_db": table7_coding_gain(bank),
    }
    return Summary(properties)
