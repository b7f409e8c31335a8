"""How a signal continues past its ends."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.arrays import namespace

# In the order of PyWavelets' own numbers for them, and then ours.
MODES = (
    "zero", "symmetric", "constant", "smooth", "periodic", "periodization", "reflect",
    "antisymmetric", "antireflect", "nonexpansive",
)  # fmt: skip
_SHORT_FORMS = dict(zip(("zpd", "sym", "cpd", "sp1", "ppd", "per"), MODES, strict=False))

Modes = str | int | Sequence[str | int]


class Margins(NamedTuple):
    """How many samples to add at each end, and the length to which the signal is first padded."""

    before: int
    after: int
    period: int


def as_modes(given: Modes, count: int) -> tuple[str, ...]:
    """The full name of the mode for each of so many axes."""
    listed = list(given) if isinstance(given, list | tuple) else [given] * count
    if len(listed) != count:
        raise ValueError(f"There are {count} axes to transform, but {len(listed)} modes.")
    names: dict[object, str] = dict(enumerate(MODES[:-1]))
    names.update([*_SHORT_FORMS.items(), *zip(MODES, MODES, strict=True)])
    for mode in listed:
        if not isinstance(mode, str | int) or mode not in names:
            raise ValueError(f"Unknown mode {mode!r}. Choose from {', '.join(MODES)}.")
    return tuple(names[mode] for mode in listed)


def adds_coefficients(mode: str) -> bool:
    return mode not in ("periodization", "nonexpansive")


def block_count(length: int, hop: int, blocks: int, mode: str) -> int:
    """How many outputs a filter of this many blocks has."""
    return -(-length // hop) + (blocks - 1) * adds_coefficients(mode)


def borders(x: Array, axis: int, margins: Margins, mode: str, mirror: Array) -> tuple[Array, Array]:
    """The samples before and after `x`, which holds vectors of the size of `mirror`."""
    xp = namespace(x)
    if not margins.before + margins.after:
        nothing = namespace(x).slice_in_dim(x, 0, 0, axis=axis)
        return nothing, nothing
    size = len(mirror)
    count = x.shape[axis] // size
    before, after, period = (samples // size for samples in margins)

    xp, places = namespace(x), np.arange(-before, after)
    places[before:] += count
    ahead, behind = x.shape[:axis], x.shape[axis + 1 :]
    shape = *ahead, len(places) * size, *behind
    vectors, terms = x.reshape(*ahead, count, size, *behind), []
    for source, weight, mirrored in _terms(places, count, period, mode):
        term = vectors.take(source, axis, mode="clip")
        if mirrored is not None:
            turns = xp.where(mirrored[:, None, None], mirror, np.eye(size, dtype=x.dtype))
            columns = term.reshape(*ahead, len(places), 1, size, math.prod(behind))
            term = (turns.reshape(*(1,) * axis, *turns.shape, 1) * columns).sum(axis=-2)
        if weight is not None:
            term = term * weight.astype(x.dtype).reshape(-1, *(1,) * (term.ndim - axis - 1))
        terms.append(term.reshape(shape))
    both = functools.reduce(operator.add, terms) if terms else xp.zeros(shape, x.dtype)
    first, last = xp.split(both, [before * size], axis)
    return first, last


def extend(x: Array, axis: int, margins: Margins, mode: str, mirror: Array) -> Array:
    if not margins.before + margins.after:
        return x
    before, after = borders(x, axis, margins, mode, mirror)
    return namespace(x).concatenate([before, x, after], axis)


class _Term(NamedTuple):
    """One vector of the signal for each place beyond its ends."""

    source: np.ndarray
    weight: np.ndarray | None = None
    mirrored: np.ndarray | None = None


def _terms(places: np.ndarray, count: int, period: int, mode: str) -> list[_Term]:
    """The vector at each place, as a sum."""
    last = count - 1
    if mode == "zero":
        return []
    if mode == "periodic":
        return [_Term(places % count)]
    if mode == "periodization":  # a signal short of its period repeats its last vector
        return [_Term(np.minimum(places % period, last))]
    if mode in ("symmetric", "antisymmetric"):
        source, back = _fold(places, count)
        return [_Term(source, None if mode == "symmetric" else np.where(back, -1, 1), back)]
    if mode == "nonexpansive":
        padded, once = _fold(places, period)
        source, twice = _fold(padded, count)
        return [_Term(source, None, once ^ twice)]
    edge = np.clip(places, 0, last)
    if mode == "constant" or count == 1:  # one vector has no slope, and nothing to reflect
        return [_Term(edge)]
    if mode == "smooth":
        beyond = np.abs(places - edge)
        inner = np.clip(places, 1, last - 1) if count > 2 else last - edge
        return [_Term(edge, 1 + beyond), _Term(inner, -beyond)]
    turns, folded = np.divmod(places, 2 * last)
    back = folded > last
    source = np.where(back, 2 * last - folded, folded)
    if mode == "reflect":
        return [_Term(source, None, back)]
    return [
        _Term(source, np.where(back, -1, 1), back),
        _Term(np.full_like(places, last), 2 * (turns + back)),
        _Term(np.zeros_like(places), -2 * turns),
    ]


def _fold(places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each place is in a signal that is mirrored about both ends, and if it runs backward."""
    folded = places % (2 * count)
    return np.minimum(folded, 2 * count - 1 - folded), folded >= count
