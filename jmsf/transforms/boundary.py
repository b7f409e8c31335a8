"""How a signal continues past its ends."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jmsf.backends.dispatch import namespace

# In the order of PyWavelets' own numbers for them, and then ours.
MODES = (
    "zero", "symmetric", "constant", "smooth", "periodic", "periodization", "reflect",
    "antisymmetric", "antireflect", "nonexpansive",
)  # fmt: skip
_SHORT_FORMS = dict(zip(("zpd", "sym", "cpd", "sp1", "ppd", "per"), MODES, strict=False))

Modes = str | int | Sequence[str | int]


class Extension(NamedTuple):
    """How to continue an array along one axis. Lengths are in samples."""

    axis: int
    before: int
    after: int
    padding: int  # by which the signal falls short of its period
    mode: str
    size: int  # of the vectors that it holds
    mirror: Array | None  # what reflection does to each of them, if anything
    on_ends: tuple[Any, Any] = (0, 0)  # 1 where "nonexpansive" has a mirror on an end vector


class _Term(NamedTuple):
    """One vector of the signal for each place beyond its ends."""

    source: np.ndarray
    weight: np.ndarray | None = None
    mirrored: np.ndarray | None = None


def as_modes(given: Modes, count: int) -> tuple[str, ...]:
    """The full name of the mode for each of so many axes."""
    listed = list(given) if isinstance(given, list | tuple) else [given] * count
    if len(listed := listed * count if len(listed) == 1 else listed) != count:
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


def borders(x: Array, extension: Extension) -> tuple[Array, Array]:
    """The samples before and after `x`."""
    xp, (axis, before, after, padding, mode, size, mirror, on_ends) = namespace(x), extension
    ahead, count, behind = x.shape[:axis], x.shape[axis] // size, x.shape[axis + 1 :]
    vectors, shape = x.reshape(*ahead, count, size, *behind), (*ahead, before + after, *behind)
    margins = before // size, after // size, padding // size
    total = None
    if mode == "nonexpansive":
        terms = [_folded_term(count, *margins, on_ends)]
    else:  # past this length the two ends no longer meet, and all longer signals share their terms
        terms = _end_terms(min(count, 4 * sum(margins) + 4), *margins, mode)
    for source, weight, mirrored in terms:
        term = vectors.take(source, axis)
        if mirror is not None and mirrored is not None:
            turns = xp.where(mirrored[:, None, None], mirror, np.eye(size)).astype(x.dtype)
            # With more axes than these, XLA's sum in single precision can crash the process.
            columns = term.reshape(math.prod(ahead), len(source), 1, size, math.prod(behind))
            term = (turns[..., None] * columns).sum(axis=-2).reshape(term.shape)
        if weight is not None:
            term = term * weight.astype(x.dtype).reshape(-1, *(1,) * (term.ndim - axis - 1))
        total = term.reshape(shape) if total is None else total + term.reshape(shape)
    both = xp.zeros_like(x, shape=shape) if total is None else total
    first, last = xp.split(both, [before], axis)
    return first, last


def extend(x: Array, extension: Extension) -> Array:
    if not extension.before + extension.after:
        return x
    before, after = borders(x, extension)
    return namespace(x).concatenate([before, x, after], extension.axis)


@functools.lru_cache(maxsize=1024)
def _end_terms(count: int, before: int, after: int, padding: int, mode: str) -> list[_Term]:
    """The terms for both borders, whose sources in the second half count back from the end."""
    places = np.concatenate([np.arange(-before, 0), np.arange(count, count + after)])
    terms = _terms(places, count, count + padding, mode) if len(places) else []
    sources = (np.where(2 * t.source < count, t.source, t.source - count) for t in terms)
    # JAX remembers the dtype that it gave an array. So use one that x64 mode does not change.
    return [t._replace(source=s.astype(np.int32)) for t, s in zip(terms, sources, strict=True)]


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
        source, back = fold(places, count)
        return [_Term(source, None if mode == "symmetric" else np.where(back, -1, 1), back)]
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


def _folded_term(count: int, before: int, after: int, padding: int, on_ends: tuple) -> _Term:
    """The signal is mirrored to fill up its last block, and then about the ends of its blocks."""
    places = np.r_[-before:0, count : count + after].astype(np.int32)
    padded, once = fold(places, count + padding, *on_ends)
    source, twice = fold(padded, count)
    return _Term(source, None, once ^ twice)


def fold(places: Any, count: int, on_first: Any = 0, on_last: Any = 0) -> tuple[Any, Any]:
    """Where each place is in a signal that is mirrored about both ends, and if it runs backward."""
    xp = namespace(places, on_first)
    folded = xp.remainder(places, 2 * count - on_first - on_last)
    return xp.where(folded < count, folded, 2 * count - 1 - on_last - folded), folded >= count
