"""How far the factor `F` of a sampled spectrum may be from the true one, and what follows from it.

The true factor is `F (I + E)`, and the size of `E` depends on no unit or mixing of the channels.
Samples have shape (r, r, problems, frequencies).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import matmul
from jmsf.backends.dispatch import namespace
from jmsf.factorization.solvers.wilson import SampledFactor
from jmsf.polynomial.grid import Grid
from jmsf.spectra.measures import inverse_of_factor, log_determinant, peak, whitened

# Safety factors for the distance to the rival guess, which is only one of many possible.
# On over a thousand exact models they kept the true error within ten times the estimate, and an
# accepted causality within its limit.
_FOR_THE_MODEL, _FOR_CAUSALITY, _FOR_BLUR = 2, 1.4, 0.5
_ROUNDING = 4  # last places of a factor with unit mean power, which two FFTs leave in its samples


class Uncertainty(NamedTuple):
    """What the error of a causality follows from, with the problems on the first axis."""

    turns: Array  # the angle by which each row of F may be off, (problems, frequencies, r)
    blur: Array  # as in `interpolation.blur`

    def of_causality(self, causality: Array) -> Array:
        """The error of each causality, `-2 log cos(angle)`, at its worst frequency."""
        xp = namespace(causality)
        errors = 2 * xp.sqrt(xp.expm1(causality)) * self.turns + self.turns**2
        return _FOR_CAUSALITY * errors.max(axis=1) + _FOR_BLUR * self.blur[:, None]


def relative_errors(
    S: Array, sampled: SampledFactor, decorrelator: Array, grid: Grid
) -> tuple[Array, Array]:
    """The size of `E` that comes from the grid and from rounding: overall, and at its worst.

    The worst may be in an empty band, where it matters to a causality but not to `F` as a whole.
    The `decorrelator` is the whitener of the innovations' covariance.
    """
    xp, (factor, whitener, *_) = namespace(S), sampled
    # A causal factor on a fine enough grid would not reach these lags.
    first = max(grid.n_fft // 2 - grid.n_fft // 32 - 1, 1)
    wrapped = grid.weigh_lags(factor, np.arange(grid.n_fft) >= first)
    # Kolmogorov's formula says that log det Cov is the mean of log det S.
    ratios = log_determinant(whitener) - log_determinant(decorrelator)
    cepstrum, eps = abs(grid.to_lags(ratios.astype(whitener.dtype))), np.finfo(S.dtype).eps
    rest = cepstrum[..., 0] / len(S) + eps * (10 + redundancy(S, whitener))
    # In an empty band those lags show only their own rounding. The cepstrum's still show aliasing.
    measured = xp.sqrt(linalg.energy(matmul(whitener, wrapped)))
    rounding = _ROUNDING * eps * xp.sqrt(len(S) * linalg.energy(whitener))
    by_cepstrum = cepstrum[..., first : grid.n_fft // 2 + 1].sum(axis=-1, keepdims=True)
    aliasing = xp.minimum(measured, xp.maximum(measured - rounding, 0) + by_cepstrum)
    overall = peak(wrapped) / peak(factor) + aliasing.mean(axis=-1) + rest
    return overall, xp.maximum(aliasing.max(axis=-1) + rest, overall)


def redundancy(S: Array, whitener: Array) -> Array:
    """The largest `S_ii (S^-1)_ii`: a channel's power over the part that no other explains."""
    return (linalg.diagonal(S) * (whitener * whitener.conj()).real.sum(axis=0)).max(axis=(0, 2))


def rival_factor(sampled: SampledFactor, change: Array, grid: Grid) -> Array:
    """The factor after a `change` of the spectrum, to first order."""
    F, whitener, *_ = sampled
    inverse = inverse_of_factor(F, whitener)
    return F + matmul(F, grid.causal_part(whitened(inverse, change)))


def turns_between(F: Array, other: Array) -> Array:
    """The sine of the angle between each row of one and that row of the other."""
    xp = namespace(F)
    unit = F * xp.rsqrt((F * F.conj()).real.sum(axis=1, keepdims=True))
    across = other - unit * (other * unit.conj()).sum(axis=1, keepdims=True)
    return xp.sqrt((abs(across) ** 2).sum(axis=1) / (abs(other) ** 2).sum(axis=1))


def transfer_error(
    F: Array, unmixing: Array, relative: Array, distance: Array, blur: Array
) -> Array:
    """For each entry of `T = F unmixing`, at its worst frequency, given the rival's `distance`.

    Strongly correlated innovations make `unmixing` large, and the error with it.
    """
    xp = namespace(F)
    rows = xp.sqrt((F * F.conj()).real.sum(axis=1).max(axis=-1))
    columns = xp.sqrt((unmixing * unmixing.conj()).real.sum(axis=0))[..., 0]
    return (relative + blur**2) * rows[:, None] * columns[None] + _FOR_THE_MODEL * distance
