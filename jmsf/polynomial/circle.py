"""The eigenvalues of a product filter on the unit circle."""

from typing import NamedTuple

import numpy as np

from jmsf.arrays import adjoint

_ENTRIES_PER_PASS = 2**22


class Dip(NamedTuple):
    angle: float
    value: float


def normalize(P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`P` with a Hermitian `P_0` of unit diagonal, and the scale taken from each channel."""
    variance = np.abs(np.diagonal(P[0]))
    scale = np.sqrt(np.where(variance > 0, variance, np.abs(P).max() or 1))
    scaled = P / scale[:, None] / scale
    scaled[0] = (scaled[0] + adjoint(scaled[0])) / 2
    return scaled, scale


def two_sided(P: np.ndarray) -> np.ndarray:
    """The coefficients of `z^n ... z^-n`, which is the order that a factor has."""
    return np.concatenate([P[:0:-1], adjoint(P)])


def spread(P: np.ndarray) -> float:
    """How far unit noise in the coefficients can be expected to move an eigenvalue."""
    return 2 * float(np.sqrt((2 * len(P) - 1) * P.shape[-1]))


def eigenvalues(P: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The eigenvalues of `P(exp(i angle))` in rising order, with shape (*angles.shape, r)."""

    def of_part(part: np.ndarray) -> np.ndarray:
        ahead = np.tensordot(np.exp(1j * np.outer(part, np.arange(1, len(P)))), P[1:], 1)
        return np.linalg.eigvalsh(P[0] + ahead + adjoint(ahead))

    passes = 1 + angles.size * (len(P) + P[0].size) // _ENTRIES_PER_PASS
    values = [of_part(part) for part in np.array_split(angles.ravel(), passes)]
    return np.concatenate(values).reshape(*angles.shape, P.shape[-1])


def smallest(P: np.ndarray, angles: np.ndarray) -> np.ndarray:
    return eigenvalues(P, angles)[..., 0]


def lowest_point(P: np.ndarray) -> Dip:
    """Where the smallest eigenvalue is least: a grid search, then a zoom on its minima."""
    points = 16 * len(P)
    step = 2 * np.pi / points
    ahead = np.fft.ifft(np.concatenate([P[:1] / 2, P[1:]]), points, axis=0) * points
    values = np.linalg.eigvalsh(ahead + adjoint(ahead))[:, 0]
    rise = np.stack([np.roll(values, 1), np.roll(values, -1)]) - values
    # Between grid points a minimum sinks by less than its neighbours rise.
    contenders = (rise.min(axis=0) >= 0) & (values - rise.max(axis=0) <= values.min())
    angles = step * np.flatnonzero(contenders)
    for _ in range(9):
        step /= 8
        nearby = angles[:, None] + step * np.arange(-8, 9)
        values = smallest(P, nearby)
        angles = np.take_along_axis(nearby, values.argmin(axis=1)[:, None], 1)[:, 0]
    return Dip(float(wrap(angles[values.min(axis=1).argmin()])), float(values.min()))


def normal_rank(P: np.ndarray, noise: float) -> int:
    """The rank that `P` has almost everywhere on the circle."""
    points = 4 * len(P)
    values = eigenvalues(P, 2 * np.pi * (np.arange(points) + 0.3) / points)
    return int((values.max(axis=0) > 2 * noise * spread(P)).sum())


def wrap(angles: np.ndarray | float) -> np.ndarray:
    """Angles brought into (-pi, pi]."""
    return np.pi - np.mod(np.pi - angles, 2 * np.pi)
