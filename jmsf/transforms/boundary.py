"""How a signal continues past its ends."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.arrays import einsum

MODES = ("periodization", "symmetric", "zero")


class Margins(NamedTuple):
    """How many samples to add at each end, and the period if the signal wraps."""

    before: int
    after: int
    period: int


def check_mode(mode: str) -> None:
    if mode not in MODES:
        raise ValueError(f"Unknown mode {mode!r}. Choose from {', '.join(MODES)}.")


def block_count(length: int, hop: int, blocks: int, mode: str) -> int:
    """How many outputs a filter of this many blocks has. Only periodization adds no extra ones."""
    return -(-length // hop) + (0 if mode == "periodization" else blocks - 1)


def borders(x: Array, axis: int, margins: Margins, mode: str, mirror: Array) -> tuple[Array, Array]:
    """The samples before and after `x`, which holds vectors of the size of `mirror`."""
    size = len(mirror)
    count = x.shape[axis] // size
    before, after, period = (samples // size for samples in margins)

    def border(places: np.ndarray) -> Array:
        shape = (*x.shape[:axis], len(places) * size, *x.shape[axis + 1 :])
        if mode == "zero" or not len(places):
            return jnp.zeros(shape, x.dtype)
        folded = places % (2 * count)
        source = np.minimum(folded, 2 * count - 1 - folded)
        if mode == "periodization":  # a signal short of its period repeats its last vector
            source = np.minimum(places % period, count - 1)
        samples = jnp.take(x, source[:, None] * size + np.arange(size), axis, mode="clip")
        if mode == "symmetric" and size > 1:
            turns = jnp.where((folded >= count)[:, None, None], mirror, np.eye(size, dtype=x.dtype))
            vectors = jnp.moveaxis(samples, (axis, axis + 1), (0, 1))
            turned = einsum("nab,nb...->na...", turns, vectors)
            samples = jnp.moveaxis(turned, (0, 1), (axis, axis + 1))
        return samples.reshape(shape)

    return border(np.arange(-before, 0)), border(np.arange(count, count + after))


def extend(x: Array, axis: int, margins: Margins, mode: str, mirror: Array) -> Array:
    before, after = borders(x, axis, margins, mode, mirror)
    return jnp.concatenate([before, x, after], axis)
