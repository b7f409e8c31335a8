"""Give each sampled spectrum its status. Samples have shape (r, r, problems, frequencies).

That includes samples which are not a spectrum around the whole circle, as the grid says they are.
Interpolation would smooth over such a mistake, and give a plausible wrong answer.
"""

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import Values
from jmsf.factorization.solution import Status
from jmsf.factorization.solvers.wilson import SampledFactor
from jmsf.polynomial.grid import Grid
from jmsf.spectra.measures import peak, whitened
from jmsf.spectra.uncertainty import redundancy

# What the other channels leave unexplained of a channel must be this many times its rounding.
_LEAST_DIGITS = 100
_SEAM_CREST = 5  # a step this many times the typical one comes by chance to one place in 1,000
_HALVED_CREST = 6  # for the steps at the ends, whose noise is larger and has a longer tail
# A smooth spectrum's own slope may move the logarithm at an end by this much.
_NEAR_A_HALF = 0.25


def status_of(
    scaled: Array,
    sampled: SampledFactor,
    grid: Grid,
    resolved: Array,
    underflows: Array,
    is_refined: bool,
) -> Array:
    """The status of each spectrum of unit mean powers, given whether its error is `resolved`.

    A spectrum is refined only after its own samples have passed, so they are not examined again.
    """
    xp = namespace(scaled)
    S, eps = (scaled + linalg.adjoint(scaled)) / 2, float(np.finfo(scaled.dtype).eps)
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
    margin = eps**0.5 * (abs(linalg.diagonal(S)).max(axis=0) + eps**0.5)
    lifted = S + margin * linalg.identity_like(S)
    return ~linalg.is_definite(lifted).all(axis=-1)


def _has_gap(S: Array) -> Array:
    """Whether a channel has a bin with nothing but rounding in it, as demeaning leaves."""
    xp = namespace(S)
    power = linalg.diagonal(S)
    padded = xp.pad(power, ((0, 0), (0, 0), (1, 1)), mode="reflect")
    neighbours = xp.minimum(padded[..., :-2], padded[..., 2:])
    # Well below what any estimate draws by chance: one bin in 1e9, even without averaging.
    return (power < np.finfo(S.dtype).eps ** 0.6 * neighbours).any(axis=(0, 2))


def is_mistaken(S: Values, whitener: Values, grid: Grid) -> Values:
    if grid.one_sided:
        return has_halved_ends(S, grid)
    # A spectrum that mirrors itself has been solved by its first half, unless it is being traced.
    halved = has_halved_ends(S[..., : grid.n_fft // 2 + 1], grid)
    return namespace(S).where(_mirrors(S), halved, looks_one_sided(S) | _has_seam(S, whitener))


def looks_one_sided(S: Values) -> Values:
    """Whether a spectrum starts as that of real data does, but does not mirror itself."""
    starts_real = peak(S[..., :1].imag) <= np.finfo(S.dtype).eps ** 0.5 * peak(S)
    return starts_real & ~_mirrors(S)


def has_halved_ends(S: Values, grid: Grid) -> Values:
    """Whether all the bins of an `rfft` grid but its ends have been doubled, as SciPy does."""
    xp = namespace(S)
    if S.shape[-1] < 8:
        return xp.zeros(S.shape[2], bool)
    steps = xp.diff(xp.log(linalg.diagonal(S)).mean(axis=0), axis=-1)
    typical = xp.median(abs(steps), axis=-1)
    # Removing each segment's mean lowers the first bin further. An odd grid has no bin at Nyquist.
    first, last = steps[:, 0], (steps[:, 0] if grid.n_fft % 2 else -steps[:, -1])
    is_half = abs(last - np.log(2)) < _NEAR_A_HALF + 3 * typical
    least = xp.minimum(first, last)
    stands_out = first + last > 2 * _HALVED_CREST * typical
    return is_half & (least > np.log(2) - 2 * _NEAR_A_HALF) & stands_out


def _mirrors(S: Values) -> Values:
    mirror = S[..., -np.arange(S.shape[-1])].conj()
    return peak(S - mirror) <= np.finfo(S.dtype).eps ** 0.5 * peak(S)


def _has_seam(S: Values, whitener: Values) -> Values:
    """Whether the spectrum jumps between its last bin and its first, as part of a circle does."""
    xp = namespace(S)
    change = xp.roll(S, -1, axis=-1) - S
    before, after = (
        xp.sqrt(linalg.energy(whitened(W, change))) for W in (whitener, xp.roll(whitener, -1, -1))
    )
    steps = before + after
    beside = xp.minimum(steps[:, 0], steps[:, -min(2, S.shape[-1])])  # which a slope would share
    return steps[:, -1] > xp.maximum(_SEAM_CREST * xp.median(steps, axis=-1), 2 * beside)
