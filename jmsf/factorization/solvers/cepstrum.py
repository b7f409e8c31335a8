"""Kolmogorov's formula: for a scalar, `log H` is the causal half of `log P`."""

import equinox as eqx
import jax.numpy as jnp
import scipy.fft

from jmsf.execution.lanes import Lanes
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers.solver import Iterate, Solver, fits_to_rounding
from jmsf.polynomial.grid import Grid

_CPU_SAMPLES = 2**15  # what stays in the second-level cache
_LAST_PLACES = 16  # of misfit, which is all that the FFTs leave; more is aliasing


class Cepstrum(Solver):
    """Two FFTs on a grid with an even `density` of points for each tap.

    A zero at distance `d` from the circle needs about `60 / d` points. With fewer it stalls.
    """

    density: int = eqx.field(static=True)

    def iterate(self, P: Lanes, noise: Noise) -> Iterate:
        lags, real = P[0].T, not jnp.iscomplexobj(P)
        fine = Grid(self.work_entries(lags.shape[1], 1), real)
        coarse = Grid(fine.n_fft // self.density, real)
        power = 2 * fine.to_samples(lags).real - lags[:, :1].real
        cepstrum = fine.to_lags(jnp.log(power).astype(jnp.result_type(P.dtype, 1j)))
        causal = cepstrum[:, : fine.n_fft // 2].at[:, 0].multiply(0.5)
        # The factor is a polynomial, so a coarse grid determines it. Folding samples log H there.
        folded = sum(jnp.split(causal, self.density // 2, axis=1))
        factor = coarse.to_lags(jnp.exp(coarse.to_samples(folded)))[:, : lags.shape[1]].T[None]
        sensitivity = (1 / power).mean(axis=1)
        memory = 1 / power.min(axis=1) / sensitivity
        converged = fits_to_rounding(P, factor, _LAST_PLACES)
        return Iterate(factor, jnp.ones(len(lags), jnp.int32), converged, memory, sensitivity)

    def cpu_lanes(self, taps: int, r: int) -> int:
        return max(_CPU_SAMPLES // self.work_entries(taps, r), 1)

    def work_entries(self, taps: int, r: int) -> int:
        return self.density * scipy.fft.next_fast_len(taps, real=True)
