"""Prefilters by name."""

import difflib
from collections.abc import Collection

import equinox as eqx
import numpy as np

from jmsf.backends.dispatch import in_default_precision, namespace
from jmsf.banks import published
from jmsf.banks.alpert import discrete_legendre
from jmsf.banks.balancing import constant_direction, lopsidedness, moment_rotation
from jmsf.banks.filter_bank import (
    FilterBank,
    Prefilter,
    balancing_prefilter,
    batch_of,
    orthogonal_prefilter,
    with_batch,
)
from jmsf.banks.symmetry import NEARLY_SYMMETRIC
from jmsf.core.arguments import common_batch
from jmsf.core.arrays import Values, from_cpu, is_constant, known_values
from jmsf.core.messages import at_first_failure
from jmsf.runtime.compilation import in_one_program

_MOST_LISTED = 30  # names in a message
_HAAR = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
# Less of each pair's difference, which has a quantizer treat the finest details more coarsely.
_DAMPED_HAAR = np.array([[1], [0.88]]) * _HAAR[None]
_TABULATED = published.PREFILTERS | {
    "photo2": {"damped_haar": (_DAMPED_HAAR, np.linalg.inv(_DAMPED_HAAR))}
}


def known_prefilters(bank: FilterBank) -> list[str]:
    """The names that a bank of this name and size may be given."""
    constant = [*_constant_prefilters(bank.r), "balance", "legendre", "repeated_row"]
    return [*constant, *_TABULATED.get(bank.name, ()), "symmetric"]


def prefilter_names(bank: FilterBank) -> list[str]:
    """The `known_prefilters` that this concrete bank will not refuse."""
    is_symmetric = _symmetric_rotation(from_cpu(bank))[1]
    return [name for name in known_prefilters(bank) if name != "symmetric" or is_symmetric]


def with_prefilter(bank: FilterBank, prefilter: Prefilter | str) -> FilterBank:
    """The same filters with another prefilter."""
    chosen = _named_prefilter(bank, prefilter) if isinstance(prefilter, str) else prefilter
    if not isinstance(chosen, Prefilter) or chosen.pre.shape[-2] != bank.r:
        raise ValueError(f"prefilter must be a name, or a Prefilter for vectors of size {bank.r}.")
    batches = {"the banks": batch_of(bank.lowpass), "the prefilter": batch_of(chosen)}
    batch = common_batch(batches, bank.taps * bank.r**2)
    return with_batch(eqx.tree_at(lambda bank: bank.prefilter, bank, chosen), batch)


def _named_prefilter(bank: FilterBank, given: str) -> Prefilter:
    name = match_name(given, known_prefilters(bank), f"prefilter for {bank.name}")
    if name == "balance":
        return balancing_prefilter(bank.lowpass, bank.highpass)
    if name == "symmetric":
        return _symmetric_prefilter(bank)
    if name == "repeated_row":
        row = constant_direction(bank.lowpass, bank.highpass)[..., None, None, :]
        return Prefilter(row.mT, row, name=name)
    matrix = (
        discrete_legendre(bank.r) if name == "legendre" else _constant_prefilters(bank.r).get(name)
    )
    if matrix is not None:
        return orthogonal_prefilter(in_default_precision(matrix), name)
    return Prefilter(*map(in_default_precision, _TABULATED[bank.name][name]), name=name)


def _symmetric_prefilter(bank: FilterBank) -> Prefilter:
    rotation, is_symmetric = _symmetric_rotation(bank)
    if is_constant(seen := known_values(is_symmetric)) and not np.all(seen):
        raise ValueError(
            f"The prefilter 'symmetric' needs scaling functions that are even or odd about one "
            f"centre, {(bank.r + 1) // 2} of them even, or that mirror into one another. Those of "
            f"{bank.name} are not{at_first_failure(~np.asarray(seen), 'banks')}. Use 'balance'."
        )
    spoiled = namespace(rotation).where(is_symmetric[..., None, None], rotation, np.nan)
    return orthogonal_prefilter(spoiled, "symmetric")


@in_one_program
def _symmetric_rotation(bank: FilterBank) -> tuple[Values, Values]:
    """The matrix of the prefilter "symmetric", and whether it keeps the parities of this bank."""
    rotation = moment_rotation(bank.lowpass, constant_direction(bank.lowpass, bank.highpass))
    return rotation, (lopsidedness(bank.lowpass, rotation) <= NEARLY_SYMMETRIC) | (bank.r == 1)


def _constant_prefilters(r: int) -> dict[str, np.ndarray]:
    pairs = {"haar": _HAAR, "haar_flipped": published.SIGNS @ _HAAR} if r == 2 else {}
    return {"none": np.eye(r), **pairs}


def match_name(given: str, names: Collection[str], kind: str) -> str:
    """The name that `given` spells, in any case and with any separator."""
    name = given.strip().lower().replace("-", "_").replace(" ", "_")
    if name in names:
        return name
    close = difflib.get_close_matches(name, names, cutoff=0.5)
    listed = ", ".join(list(names)[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")
    hint = f"Did you mean {' or '.join(close)}?" if close else f"Choose from {listed}."
    raise ValueError(f"Unknown {kind}: {given!r}. {hint}")
