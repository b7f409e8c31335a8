"""Divide the multiple zeros on the unit circle out of a scalar filter.

Rounding scatters such a zero over a region in which it hides any other. What is left after the
division has those others in plain view.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jmsf.polynomial import circle
from jmsf.polynomial.chebyshev import centred_lags, chebyshev_basis

# A zero of multiplicity m makes m moments vanish, and the next one jump. In a smooth stopband they
# rise gradually. Each pair gives the most for the first m, and the least for the next, relative to
# the filter's norm.
_GAPS = (1e-15, 1e-12), (1e-11, 1e-6)  # the second is for published taps, which have twelve digits
_LONGEST_WITH_PAIRS = 64  # taps; a longer stopband has many close pairs, and they hide nothing
_KEPT = 1e-9  # after other zeros have been moved, moments below this still count as vanishing
_HIGHEST = 128  # no double-precision taps could show a higher multiplicity
_NEWTON_STEPS = 8  # from a cluster's centre; each doubles the digits


class MultipleZero(NamedTuple):
    angle: float
    multiplicity: int

    def is_a_zero_of(self, h: np.ndarray) -> bool:
        moments = chebyshev_basis(len(h), self.multiplicity)[0].T @ _turned(h, self.angle)
        return bool(np.abs(moments).max() <= _KEPT * np.linalg.norm(h))


def multiple_zeros(h: np.ndarray, zeros: np.ndarray) -> list[MultipleZero]:
    """The multiple zeros on the circle that are evident, given all the scattered `zeros` of `h`."""
    fewest = 2 if len(h) <= _LONGEST_WITH_PAIRS else 3
    found = (_in_cluster(h, members) for members in _clusters(h, zeros) if len(members) >= fewest)
    return list(filter(None, found))


def divided(h: np.ndarray, zeros: list[MultipleZero]) -> np.ndarray:
    """`h` without these zeros, by least squares. Long division would magnify the rounding."""
    divisor = np.ones(1, complex)
    for angle, multiplicity in zeros:
        divisor = np.convolve(divisor, np.poly([np.exp(1j * angle)] * multiplicity))
    if not 1 < len(divisor) <= len(h):
        return h
    matrix = scipy.linalg.convolution_matrix(divisor, len(h) - len(divisor) + 1)
    Q, R = np.linalg.qr(matrix)
    rest = scipy.linalg.solve_triangular(R, Q.conj().T @ h)
    return rest if np.iscomplexobj(h) else rest.real


def _clusters(h: np.ndarray, zeros: np.ndarray) -> list[np.ndarray]:
    """Groups of two or more zeros, between which the filter never rises above its errors."""
    rounding = _GAPS[-1][0] * np.linalg.norm(h)

    def is_hidden(points: np.ndarray) -> np.ndarray:
        return np.abs(np.polyval(h, points)) <= rounding * np.maximum(np.abs(points), 1) ** len(h)

    feet = np.exp(1j * np.angle(zeros))
    near = zeros[is_hidden(feet) & is_hidden((zeros + feet) / 2)]
    near = near[np.argsort(np.angle(near))]
    angles = np.angle(near)
    gaps = np.diff(angles, append=angles[:1] + 2 * np.pi)
    joined = np.all([is_hidden(np.exp(1j * (angles + t * gaps))) for t in (0.3, 0.5, 0.8)], axis=0)
    ends = np.flatnonzero(~joined) + 1
    first = ends[-1] if len(ends) else 0  # a group may run through the angle pi
    groups = np.split(np.roll(near, -first), np.sort((ends - first) % max(len(near), 1))[1:])
    return [group for group in groups if len(group) > 1]


def _in_cluster(h: np.ndarray, members: np.ndarray) -> MultipleZero | None:
    centre, lags = np.angle(members.sum()), centred_lags(len(h))
    basis = chebyshev_basis(len(h), min(len(h), len(members) + 3, _HIGHEST))[0].T
    h = h / np.linalg.norm(h)

    def moments(angle: float) -> tuple[np.ndarray, np.ndarray]:
        terms = _turned(h, angle)
        return basis @ terms, basis @ (-1j * lags * terms)

    for multiplicity in range(len(basis) - 1, 1, -1):
        angle = centre
        for _ in range(_NEWTON_STEPS):  # the last moment that vanishes has a simple root
            values, slopes = moments(angle)
            angle -= np.nan_to_num(values[multiplicity - 1] / slopes[multiplicity - 1]).real
        sizes = np.abs(moments(angle)[0])
        # The angle's own last place moves the last moment by its slope.
        left = (sizes - 4 * np.finfo(float).eps * np.abs(slopes))[:multiplicity].max()
        is_near = abs(circle.wrap(angle - centre)) <= np.abs(members - np.exp(1j * centre)).max()
        if is_near and any(left <= small and sizes[multiplicity] > large for small, large in _GAPS):
            return MultipleZero(angle, multiplicity)
    return None


def _turned(h: np.ndarray, angle: float) -> np.ndarray:
    return h * np.exp(-1j * np.longdouble(angle) * centred_lags(len(h))).astype(complex)
