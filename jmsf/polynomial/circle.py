"""The eigenvalues of a product filter on the unit circle."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Float, Inexact

from jmsf.backends.dispatch import adjoint, namespace
from jmsf.core.arrays import AnyArray, Values
from jmsf.runtime.chunks import Platform, map_chunks

_ENTRIES_PER_CHUNK = 2**22  # 64 MB of complex values
_MOST_ZOOMED_ENTRIES = 2**15  # a zoom on more minima would take seconds
_TAYLOR_TERMS = 15  # which reach rounding within half a cell, at eight points for each tap


class Dip(NamedTuple):
    angle: float
    value: float


def without_dead_channels(P: AnyArray, noise: float) -> np.ndarray:
    """`P` with zeros for each channel that holds only the rounding of the others."""
    size = np.maximum(np.abs(P).max(axis=(0, 1)), np.abs(P).max(axis=(0, 2)))
    alive = size > noise * size.max()
    return np.asarray(P) * np.outer(alive, alive)


def two_sided(P: AnyArray) -> Values:
    """The coefficients of `z^n ... z^-n`, which is the order that a factor has."""
    return namespace(P).concatenate([P[:0:-1], adjoint(P)])


def spread(P: AnyArray) -> float:
    """How far unit noise in the coefficients can be expected to move an eigenvalue."""
    return 2 * float(np.sqrt((2 * len(P) - 1) * P.shape[-1]))


def eigenvalues(P: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The eigenvalues of `P(exp(i angle))` in rising order, with shape (*angles.shape, r)."""

    def of_part(part: np.ndarray) -> np.ndarray:
        ahead = np.tensordot(np.exp(1j * np.outer(part, np.arange(1, len(P)))), P[1:], 1)
        return np.linalg.eigvalsh(P[0] + ahead + adjoint(ahead))

    most = max(_ENTRIES_PER_CHUNK // (len(P) + P[0].size), 1)
    values = map_chunks(of_part, most, angles.ravel(), platform=Platform.NUMPY)
    return values.reshape(*angles.shape, P.shape[-1])


def smallest(P: np.ndarray, angles: np.ndarray) -> np.ndarray:
    return eigenvalues(P, angles)[..., 0]


def on_grid(P: AnyArray, points: int, order: int = 0) -> np.ndarray:
    """A derivative of `P` on an FFT grid. The variable is `n * angle`, which keeps it near one."""
    weights = (1j * np.arange(len(P)) / max(len(P) - 1, 1)) ** order
    weights[0] /= 2
    ahead = scipy.fft.ifft(weights[:, None, None] * P, points, axis=0, norm="forward")
    return ahead + adjoint(ahead)


class Expansion(NamedTuple):
    """Taylor series of `P` about some points of a grid, which has sixteen or more for each tap."""

    derivatives: np.ndarray  # (orders, places, r, r)

    @classmethod
    def about(cls, P: AnyArray, places: np.ndarray, points: int, order: int = 0) -> "Expansion":
        """The series at these `places`, for derivatives up to `order` within two cells of each."""
        reach, terms = 4 * np.pi * len(P) / points, 1
        while reach**terms / math.factorial(terms) > np.finfo(float).eps:
            terms += 1
        return cls(np.stack([on_grid(P, points, d)[places] for d in range(order + terms)]))

    def at(self, offsets: np.ndarray, order: int = 0) -> np.ndarray:
        """A derivative at `offsets` of shape (..., places), in the variable `n * angle`."""
        total = np.zeros((), complex)
        for power, term in reversed(list(enumerate(self.derivatives[order:], 1))):
            total = term + total * (offsets / power)[..., None, None]
        return total


def least_on_grid(P: AnyArray, points: int) -> np.ndarray:
    return _least(on_grid(P, points))


def lowest_point(P: AnyArray) -> Dip:
    """Where the smallest eigenvalue is least: a grid search, then a zoom on its minima."""
    n, points = max(len(P) - 1, 1), scipy.fft.next_fast_len(16 * len(P))
    values = least_on_grid(P, points)
    rise = np.stack([np.roll(values, 1), np.roll(values, -1)]) - values
    # Between grid points a minimum sinks by less than its neighbours rise.
    floor = values - rise.max(axis=0)
    places = np.flatnonzero((rise.min(axis=0) >= 0) & (floor <= values.min()))
    places = places[np.argsort(floor[places])[: max(_MOST_ZOOMED_ENTRIES // P[0].size, 4)]]
    near, offsets = Expansion.about(P, places, points), np.zeros(len(places))
    cell = step = 2 * np.pi * n / points
    for _ in range(9):  # to 1e-8 of a cell, where a minimum is flat to rounding
        step /= 8
        nearby = offsets + step * np.arange(-8, 9)[:, None]
        values = _least(near.at(nearby))
        offsets = np.take_along_axis(nearby, values.argmin(axis=0)[None], 0)[0]
    best = values.min(axis=0).argmin()
    return Dip(float(wrap((places[best] * cell + offsets[best]) / n)), float(values.min()))


def least_value(P: Inexact[Values, "taps lanes"]) -> Float[Values, " lanes"]:
    """The least value of long scalar product filters, also under a trace. It is never too low.

    Newton's method looks for a minimum in every cell of a grid, on the Taylor series of `P` there.
    """
    xp, points = namespace(P), scipy.fft.next_fast_len(8 * len(P))
    dtype = np.result_type(P.dtype, np.complex64)
    slopes = (1j * np.arange(len(P))[:, None] / len(P)).astype(dtype)
    causal = xp.concatenate([P[:1] / 2, P[1:]]).astype(slopes.dtype)

    def differentiate(series: Values, _: None) -> tuple[Values, Values]:
        return series * slopes, 2 * xp.fft.ifft(series, points, axis=0, norm="forward").real

    terms, reach = xp.scan(differentiate, causal, length=_TAYLOR_TERMS)[1], np.pi * len(P) / points

    def at(offsets: Values, order: int) -> Values:
        total = terms[-1]
        for power in reversed(range(1, _TAYLOR_TERMS - order)):
            total = terms[order + power - 1] + total * offsets / power
        return total

    def improve(_: int, offsets: Values) -> Values:
        curvature = abs(at(offsets, 2)) + np.finfo(P.dtype).tiny
        return xp.clip(offsets - at(offsets, 1) / curvature, -reach, reach)

    return at(xp.fori_loop(0, _TAYLOR_TERMS, improve, xp.zeros_like(terms[0])), 0).min(axis=0)


def _least(matrices: np.ndarray) -> np.ndarray:
    is_scalar = matrices.shape[-1] == 1
    return matrices[..., 0, 0].real if is_scalar else np.linalg.eigvalsh(matrices)[..., 0]


def normal_rank(P: np.ndarray, noise: float) -> int:
    """The rank that `P` has almost everywhere on the circle."""
    values = np.linalg.eigvalsh(on_grid(P, 4 * len(P) + 1))
    return int((values.max(axis=0) > 2 * noise * spread(P)).sum())


def wrap(angles: np.ndarray | float) -> np.ndarray:
    """Angles brought into (-pi, pi]."""
    return np.pi - np.mod(np.pi - angles, 2 * np.pi)
