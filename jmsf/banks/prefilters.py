"""Prefilters by name."""

import difflib
from collections.abc import Collection

import equinox as eqx
import numpy as np

from jmsf.backends.dispatch import in_default_precision
from jmsf.banks import published
from jmsf.banks.alpert import discrete_legendre
from jmsf.banks.filter_bank import (
    FilterBank,
    Prefilter,
    balancing_prefilter,
    constant_direction,
)

_MOST_LISTED = 30  # names in a message
_HAAR = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
# Less of each pair's difference, which has a quantizer treat the finest details more coarsely.
_DAMPED_HAAR = np.array([[1], [0.88]]) * _HAAR[None]
_TABULATED = published.PREFILTERS | {
    "photo2": {"damped_haar": (_DAMPED_HAAR, np.linalg.inv(_DAMPED_HAAR))}
}


def prefilter_names(bank: FilterBank) -> list[str]:
    constant = [*_constant_prefilters(bank.r), "balance", "legendre", "repeated_row"]
    return constant + list(_TABULATED.get(bank.name, ()))


def with_prefilter(bank: FilterBank, prefilter: Prefilter | str) -> FilterBank:
    """The same filters with another prefilter."""
    chosen = _named_prefilter(bank, prefilter) if isinstance(prefilter, str) else prefilter
    if not isinstance(chosen, Prefilter) or chosen.pre.shape[1] != bank.r:
        raise ValueError(f"prefilter must be a name, or a Prefilter for vectors of size {bank.r}.")
    return eqx.tree_at(lambda bank: bank.prefilter, bank, chosen)


def _named_prefilter(bank: FilterBank, given: str) -> Prefilter:
    name = match_name(given, prefilter_names(bank), f"prefilter for {bank.name}")
    if name == "balance":
        return balancing_prefilter(bank.lowpass, bank.highpass)
    if name == "repeated_row":
        direction = constant_direction(bank.lowpass, bank.highpass)
        return Prefilter(direction[None, :, None], direction[None, None], name=name)
    matrix = (
        discrete_legendre(bank.r) if name == "legendre" else _constant_prefilters(bank.r).get(name)
    )
    if matrix is not None:
        return Prefilter(*map(in_default_precision, (matrix[None], matrix.T[None])), name=name)
    return Prefilter(*map(in_default_precision, _TABULATED[bank.name][name]), name=name)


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
