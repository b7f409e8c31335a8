"""Kolmogorov's formula: for a scalar, `log H` is the causal half of `log P`.

Only the first n + 1 coefficients of each series matter. So a fine grid is taken as several shifted
copies of a coarse one, whose short FFTs run side by side and stay in the cache.

Sayed and Kailath (2001) describe the plain form, on one grid.
"""

import math
from typing import ClassVar

import equinox as eqx
import numpy as np
import scipy.fft
from jax import Array

from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import AnyArray
from jmsf.factorization.judge import Evidence
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers import sizing
from jmsf.factorization.solvers.interface import Iterate, Solver, fits_to_rounding
from jmsf.polynomial.grid import unfolded
from jmsf.runtime.chunks import Sizes
from jmsf.runtime.timing import Effort

_LAST_PLACES = 32  # of misfit, which is all that the FFTs leave; more is aliasing


class Cepstrum(Solver):
    """FFTs on a grid of `density` points for each tap, a multiple of eight.

    A zero at distance `d` from the circle needs about `40 / d` points. With fewer it stalls.
    """

    density: int = eqx.field(static=True)

    effort: ClassVar[Effort] = Effort(passes=10, kernels=100)

    def iterate(self, P: Lanes, noise: Noise) -> Iterate:
        factor, power, _ = self._series(P)
        inverse = 1 / power
        sensitivity, peak = inverse.mean(axis=(0, 2)), inverse.max(axis=(0, 2))
        converged = fits_to_rounding(P, factor, _LAST_PLACES)
        steps = namespace(P).ones(P.shape[-1], np.int32)
        return Iterate(factor, steps, Evidence(converged, sensitivity, peak))

    def approximate(self, P: AnyArray) -> tuple[Lanes, Array, Array]:
        """A factor on any grid, its sensitivity, and whether it is sure to be minimum phase."""
        factor, power, samples = self._series(P)
        points = samples.shape[-1]
        kept = namespace(P).pad(factor[0].T, ((0, 0), (0, points - P.shape[1])))
        tail = samples - _values(kept, _shifts(self.density * 3 // 4, points, P))
        # By Rouché's theorem, dropping a tail that is this small moves no zero across the circle.
        return factor, (1 / power).mean(axis=(0, 2)), (abs(tail) < abs(samples)).all(axis=(0, 2))

    def _series(self, P: AnyArray) -> tuple[Lanes, Array, Array]:
        """The factor, the values of P, and those of the series from which the factor is cut."""
        xp = namespace(P)
        taps = P.shape[1]
        points = _coarse_points(taps)
        half = xp.where(xp.arange(points) == 0, 0.5, 1).astype(P.dtype)[None]
        # Without the barrier, XLA would compute the scaled P anew for every shift.
        causal = xp.barrier(xp.pad(P[0].T, ((0, 0), (0, points - taps))) * half)

        shifts = _shifts(self.density, points, P)
        power = _twice_real_part(shifts * causal.astype(shifts.dtype)[None])
        logarithms = unfolded(xp.fft.rfft(xp.log(power), norm="forward"), points)
        cepstrum = _gather(logarithms, shifts, P) * half
        # H's series is shorter than its logarithm's, so fewer shifted grids will do.
        shifts = _shifts(self.density * 3 // 4, points, P)
        samples = xp.exp(_values(cepstrum, shifts))
        factor = _gather(xp.fft.fft(samples, norm="forward"), shifts, P)[:, :taps].T[None]
        return factor, power, samples

    def sizes(self, taps: int, r: int) -> Sizes:
        return sizing.of_cepstrum(self.density * _coarse_points(taps))


def _coarse_points(taps: int) -> int:
    return 2 * scipy.fft.next_fast_len((taps + 1) // 2, real=True)


def _shifts(density: int, points: int, P: AnyArray) -> Array:
    """The phase of each lag on each shifted grid. For a real P, half of them mirror the others."""
    count = density if np.iscomplexobj(P) else density // 2
    angles = 2j * np.pi * (np.arange(count)[:, None, None] + 0.5) / (density * points)
    side, dtype = math.isqrt(points) + 1, np.promote_types(P.dtype, np.complex64)
    # Two short tables keep the program small, and need no sines at run time.
    coarse, fine = (np.exp(angles * np.arange(side) * unit).astype(dtype) for unit in (side, 1))
    coarse, fine = namespace(P).barrier((coarse.swapaxes(1, 2), fine))
    return (coarse * fine).reshape(count, 1, -1)[..., :points]


def _values(series: Array, shifts: Array) -> Array:
    return namespace(series).fft.ifft(shifts * series.astype(shifts.dtype)[None], norm="forward")


def _twice_real_part(series: Array) -> Array:
    """Twice the real part of a power series on the coarse grid, by a real FFT."""
    xp = namespace(series)
    points = series.shape[-1]
    mirror = xp.concatenate([series[..., :1], series[..., : points // 2 - 1 : -1]], axis=-1)
    return xp.fft.irfft(series[..., : points // 2 + 1] + mirror.conj(), points, norm="forward")


def _gather(coefficients: Array, shifts: Array, P: AnyArray) -> Array:
    """The first coefficients on the fine grid, from those on each shifted one."""
    terms = coefficients * shifts.conj()
    return (terms if np.iscomplexobj(P) else terms.real).mean(axis=0)
