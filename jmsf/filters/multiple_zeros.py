"""Divide the multiple zeros on the unit circle out of a scalar filter.

Rounding scatters such a zero over a region in which it hides any other. What is left after the
division has those others in plain view.
"""

import numpy as np
import scipy.linalg

from jmsf.polynomial import circle
from jmsf.polynomial.chains import centred_lags, chebyshev_basis

# A multiple zero makes the first few moments vanish, and the next one not. A smooth stopband's rise
# gradually. These pairs are how small they must be, of the filter's norm, and how large the next.
_GAPS = (1e-15, 1e-12), (1e-11, 1e-6)  # the second is for published taps, which have twelve digits
_HIGHEST = 128  # no double-precision taps could show a higher multiplicity
_NEWTON_STEPS = 8  # from a cluster's centre; each doubles the digits


def without_multiple_zeros(h: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """`h` divided by the multiple zeros that are evident, given all its scattered `zeros`."""
    divisor = np.ones(1, complex)
    for members in _clusters(h, zeros):
        angle, multiplicity = _multiple_zero(h, members)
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


def _multiple_zero(h: np.ndarray, members: np.ndarray) -> tuple[float, int]:
    """The angle and multiplicity of the zero in a cluster, which is 0 if none is evident."""
    centre, lags = np.angle(members.sum()), centred_lags(len(h))
    basis = chebyshev_basis(len(h), min(len(h), len(members) + 3, _HIGHEST))[0].T
    h = h / np.linalg.norm(h)

    def moments(angle: float) -> tuple[np.ndarray, np.ndarray]:
        terms = h * np.exp(-1j * np.longdouble(angle) * lags).astype(complex)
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
            return angle, multiplicity
    return centre, 0
