"""Hundreds of low zeros on the circle, as in the stopband of a scalar FIR filter.

The general search takes too long on these, but a scalar's zeros can be read off a grid.
"""

import math

import numpy as np

from jmsf.factorization.degenerate.frames import Zero, without_conjugates
from jmsf.factorization.noise import Noise
from jmsf.polynomial import circle

# The highest multiplicity to look for. In a long filter, the first derivative that does not vanish
# at a higher zero is lost in the noise.
_HIGHEST = 4
_POINTS_PER_TAP = 128  # parts zeros that are a sixtieth of the usual spacing apart
_DISTINCT = 100  # times the noise: what the first derivative that does not vanish has to exceed
_DISTINCT_IF_SPARSE = 3
# Newton's method would crawl where another zero lies just inside, so bisections come first.
_BISECTIONS, _NEWTON_STEPS = 12, 3


def locate(P: np.ndarray, noise: Noise) -> list[Zero] | None:
    """The zeros of P on the circle. None if P is so flat somewhere that noise hides them."""
    n, points = len(P) - 1, _POINTS_PER_TAP * len(P)
    cell, tolerance, distinct = 2 * np.pi * n / points, noise.level * circle.spread(P), _DISTINCT
    # If most lags are zero, as in a seasonal model, noise adds up over few terms. The tolerance can
    # then be tighter, and there is no smooth stopband to guard against.
    if 2 * (np.abs(P) > noise.level).sum() < len(P):
        tolerance, distinct = noise.fitting, _DISTINCT_IF_SPARSE
    found: list[Zero] = []
    centres, radii = np.zeros(0), np.zeros(0)
    for multiplicity in range(_HIGHEST, 0, -1):
        # A zero of P of this even order is a simple root of the last derivative that vanishes.
        order = 2 * multiplicity
        last = circle.on_grid(P, points, order - 1)[:, 0, 0].real
        cells = np.flatnonzero((last <= 0) & (np.roll(last, -1) > 0))
        near = circle.Expansion.about(P, cells, points, order)
        offsets = np.full(len(cells), cell / 2)
        for step in cell / 2.0 ** np.arange(2, _BISECTIONS):
            offsets = offsets - step * np.sign(near.at(offsets, order - 1)[:, 0, 0].real)
        for _ in range(_NEWTON_STEPS):
            value, slope = (near.at(offsets, d)[:, 0, 0].real for d in (order - 1, order))
            offsets = np.clip(offsets - np.nan_to_num(value / slope), -cell, 2 * cell)
        values = np.stack([near.at(offsets, d)[:, 0, 0].real for d in range(order + 1)])
        angles = circle.wrap((cells * cell + offsets) / n)
        known = (np.abs(circle.wrap(angles[:, None] - centres)) <= radii).any(axis=1)
        flat = (values[0] <= tolerance) & (abs(values[1:-1]) <= tolerance).all(axis=0) & ~known
        angles, first = angles[flat], values[-1, flat]
        if (first < distinct * tolerance).any():
            return None
        reach = (10 * tolerance * math.factorial(order) / first) ** (1 / order) / n
        centres, radii = np.append(centres, angles), np.append(radii, reach)
        found += [Zero.at(angle, order) for angle in angles]
    return without_conjugates(found) if np.isrealobj(P) else found


def count_dips(P: np.ndarray, noise: Noise) -> int:
    """About how many zeros `det H` has on the circle or near it, from a grid alone."""
    values = circle.least_on_grid(P, 16 * len(P))
    hidden = values <= noise.level * circle.spread(P)
    # At this density a zero between grid points leaves a minimum far below its higher neighbour.
    neighbours = np.stack([np.roll(values, 1), np.roll(values, -1)])
    minima = (values <= neighbours.min(axis=0)) & (4 * values < neighbours.max(axis=0)) & ~hidden
    return round(minima.sum() + hidden.sum() / 16)
