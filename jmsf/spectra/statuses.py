"""Give each sampled spectrum its status. Samples have shape (r, r, problems, frequencies)."""

import numpy as np
from jax import Array

from jmsf.arrays import namespace
from jmsf.execution import lanes
from jmsf.factorization.solution import Status
from jmsf.factorization.solvers.wilson import SampledFactor
from jmsf.polynomial.grid import Grid
from jmsf.spectra.measures import peak
from jmsf.spectra.uncertainty import redundancy

_LEAST_DIGITS = 100  # times the rounding: what the others must leave of a channel's power


def status_of(
    scaled: Array,
    sampled: SampledFactor,
    grid: Grid,
    resolved: Array,
    underflows: Array,
    is_refined: bool,
) -> Array:
    """For spectra whose channels have unit mean power, given whether each error is acceptable.

    A spectrum is refined only after its own samples have passed, so they are not examined again.
    """
    xp = namespace(scaled)
    S, eps = (scaled + lanes.adjoint(scaled)) / 2, float(np.finfo(scaled.dtype).eps)
    definite = xp.isfinite(sampled.whitener.sum(axis=(0, 1, 3)))
    dependent = redundancy(S, sampled.whitener) * eps * _LEAST_DIGITS > 1
    failures = {
        **({} if is_refined else _faults_of_samples(scaled, S, grid, definite)),
        Status.SINGULAR: ~definite | dependent | _has_gap(S) | underflows,
        Status.STALLED: ~sampled.converged,
        Status.COARSE_GRID: ~resolved,
    }
    return xp.select([*failures.values()], [*failures], Status.SUCCESS).astype(np.int32)


def _faults_of_samples(scaled: Array, S: Array, grid: Grid, definite: Array) -> dict[Status, Array]:
    xp, eps = namespace(S), float(np.finfo(S.dtype).eps)
    return {
        Status.NOT_FINITE: ~xp.isfinite((0 * scaled).sum(axis=(0, 1, 3))),
        Status.NOT_HERMITIAN: peak(scaled - S) + _imaginary_ends(S, grid) > eps**0.5 * peak(S),
        Status.INDEFINITE: xp.cond(
            definite.all(), lambda: ~definite, lambda: _is_indefinite(S, eps)
        ),
    }


def _imaginary_ends(S: Array, grid: Grid) -> Array | float:
    """The spectrum of real data is real at frequency zero, and at Nyquist's."""
    ends = np.array([0, -1] if grid.n_fft % 2 == 0 else [0])
    return peak(S[..., ends].imag) if grid.one_sided else 0


def _is_indefinite(S: Array, eps: float) -> Array:
    margin = eps**0.5 * (abs(lanes.diagonal(S)).max(axis=0) + eps**0.5)
    lifted = S + margin * lanes.identity_like(S)
    return ~namespace(S).isfinite(lanes.whiten(lifted, S[:, :1]).sum(axis=(0, 1, 3)))


def _has_gap(S: Array) -> Array:
    """Whether a channel has a bin with nothing but rounding in it, as demeaning leaves."""
    xp = namespace(S)
    power = lanes.diagonal(S)
    padded = xp.pad(power, ((0, 0), (0, 0), (1, 1)), mode="reflect")
    neighbours = xp.minimum(padded[..., :-2], padded[..., 2:])
    # Well below what any estimate draws by chance: one bin in 1e9, even without averaging.
    return (power < np.finfo(S.dtype).eps ** 0.6 * neighbours).any(axis=(0, 2))
