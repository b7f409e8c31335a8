"""Find the mirror symmetry of a filter's functions, from its coefficients."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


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
    r = lowpass.shape[-1]
    # A function's energy is centred where it is, so the centres satisfy the refinement equation.
    energy = lowpass**2 / np.maximum((lowpass**2).sum(axis=(0, 2), keepdims=True), 1e-300)
    moments = energy.sum(axis=2).T @ np.arange(len(lowpass))
    centres = np.linalg.solve(np.eye(r) - energy.sum(axis=0) / 2, moments)
    for mirror in _candidates(centres):
        if np.abs(lowpass - mirror.of_lowpass(lowpass)).max() <= tolerance:
            return mirror
    return None


def _candidates(centres: np.ndarray) -> Iterator[Mirror]:
    r = len(centres)
    if r <= 8:  # past that, trying every pattern of signs takes too long
        for signs in itertools.product([1, -1], repeat=r - 1):
            yield Mirror(np.diag([1, *signs]), np.rint(centres).astype(int))
    yield Mirror(np.eye(r)[::-1], np.full(r, round(centres.mean())))
