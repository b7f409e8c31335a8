"""How a signal continues past its ends."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.arrays import einsum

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
    size = len(mirror)
    count = x.shape[axis] // size
    before, after, period = (samples // size for samples in margins)

    def border(places: np.ndarray) -> Array:
        total = jnp.zeros((*x.shape[:axis], len(places) * size, *x.shape[axis + 1 :]), x.dtype)
        for term in _terms(places, count, period, mode) if len(places) else ():
            source, weight, mirrored = (np.broadcast_to(part, places.shape) for part in term)
            samples = jnp.take(x, source[:, None] * size + np.arange(size), axis, mode="clip")
            vectors = jnp.moveaxis(samples, (axis, axis + 1), (0, 1))
            if size > 1 and mirrored.any():
                turns = jnp.where(mirrored[:, None, None], mirror, np.eye(size, dtype=x.dtype))
                vectors = einsum("nab,nb...->na...", turns, vectors)
            elif mirrored.any():
                weight = weight * jnp.where(mirrored, mirror[0, 0], 1)
            vectors *= jnp.expand_dims(jnp.asarray(weight, x.dtype), range(1, vectors.ndim))
            total += jnp.moveaxis(vectors, (0, 1), (axis, axis + 1)).reshape(total.shape)
        return total

    return border(np.arange(-before, 0)), border(np.arange(count, count + after))


def extend(x: Array, axis: int, margins: Margins, mode: str, mirror: Array) -> Array:
    before, after = borders(x, axis, margins, mode, mirror)
    return jnp.concatenate([before, x, after], axis)


def _terms(places: np.ndarray, count: int, period: int, mode: str) -> list[tuple]:
    """The vector at each place, as a sum of (which vector, its weight, whether it is mirrored)."""
    last = count - 1
    edge = np.clip(places, 0, last)
    if mode == "zero":
        return []
    if mode == "periodic":
        return [(places % count, 1, False)]
    if mode == "periodization":  # a signal short of its period repeats its last vector
        return [(np.minimum(places % period, last), 1, False)]
    if mode in ("symmetric", "antisymmetric", "nonexpansive"):
        padded, once = _fold(places, period if mode == "nonexpansive" else count)
        source, twice = _fold(padded, count)
        return [(source, np.where(once & (mode == "antisymmetric"), -1, 1), once ^ twice)]
    if mode == "constant" or count == 1:  # one vector has no slope, and nothing to reflect
        return [(edge, 1, False)]
    if mode == "smooth":
        beyond = np.abs(places - edge)
        return [
            (edge, 1 + beyond, False),
            (np.clip(places, 1, last - 1) if count > 2 else last - edge, -beyond, False),
        ]
    turns, folded = np.divmod(places, 2 * last)
    back = folded > last
    source = np.where(back, 2 * last - folded, folded)
    if mode == "reflect":
        return [(source, 1, back)]
    return [
        (source, np.where(back, -1, 1), back),
        (last, 2 * (turns + back), False),
        (0, -2 * turns, False),
    ]


def _fold(places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each place is in a signal that is mirrored about both ends, and if it runs backward."""
    folded = places % (2 * count)
    return np.minimum(folded, 2 * count - 1 - folded), folded >= count
