"""Find the mirror symmetry of a filter's functions, from its coefficients."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import AnyArray


class Mirror(NamedTuple):
    """`phi_j(c_j - t) = sum_i reflection[i, j] phi_i(t)`, where `phi_j` is centred at `c_j / 2`."""

    reflection: np.ndarray
    doubled_centres: np.ndarray

    def image(self, rows: np.ndarray, doubled_centre: int) -> np.ndarray:
        """The filter of functions built from `phi` by `rows`, once they are mirrored."""
        taps, _, r = rows.shape
        source = 2 * doubled_centre - self.doubled_centres - np.arange(taps)[:, None]
        padded = np.concatenate([rows, np.zeros_like(rows[:1])])
        picked = padded[np.where((source >= 0) & (source < taps), source, -1), :, np.arange(r)]
        return picked.mT @ self.reflection

    def of_lowpass(self, lowpass: np.ndarray) -> np.ndarray:
        """The image of the scaling functions' own filter."""
        turned, centres = self.reflection @ lowpass, enumerate(self.doubled_centres)
        return np.concatenate([self.image(turned[:, [i]], c) for i, c in centres], axis=1)

    def parity(self, row: np.ndarray, tolerance: float) -> tuple[int, int]:
        """+1, -1 or 0 for one function that is symmetric, antisymmetric or neither, and its `c`."""
        energy = row[:, 0] ** 2
        places = np.arange(len(row))[:, None] + self.doubled_centres / 2
        doubled_centre = round((energy * places).sum() / (energy.sum() or 1))
        image = self.image(row, doubled_centre)
        fits = [sign for sign in (1, -1) if np.abs(row - sign * image).max() <= tolerance]
        return (fits[0] if fits else 0), doubled_centre


def find_mirror(lowpass: np.ndarray, tolerance: float) -> Mirror | None:
    """How the scaling functions mirror, each into itself or else into one another."""
    for mirror in _candidates(doubled_centres(lowpass)):
        if np.abs(lowpass - mirror.of_lowpass(lowpass)).max() <= tolerance:
            return mirror
    return None


def doubled_centres(lowpass: AnyArray) -> AnyArray:
    """A function's energy is centred where it is, so these satisfy the refinement equation."""
    energy, least = lowpass**2, np.finfo(lowpass.dtype).tiny
    energy = energy / namespace(energy).maximum(energy.sum(axis=(0, 2), keepdims=True), least)
    places = np.arange(len(lowpass), dtype=lowpass.dtype)[:, None]
    moments, shares = (energy.sum(axis=2) * places).sum(axis=0), energy.sum(axis=0) / 2
    centres = 2 * moments
    for _ in range(len(lowpass).bit_length() + 2):  # each step halves the error
        centres = moments + (shares * centres).sum(axis=1)
    return centres


def _candidates(centres: np.ndarray) -> Iterator[Mirror]:
    r = len(centres)
    if r <= 8:  # past that, trying every pattern of signs takes too long
        for signs in itertools.product([1, -1], repeat=r - 1):
            yield Mirror(np.diag([1, *signs]), np.rint(centres).astype(int))
    yield Mirror(np.eye(r)[::-1], np.full(r, round(centres.mean())))
