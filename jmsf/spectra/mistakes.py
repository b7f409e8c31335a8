"""Recognize samples that are not a spectrum around the whole circle, as the grid says they are.

Interpolation would smooth over each of these, and give a plausible wrong answer.
"""

import numpy as np

from jmsf.arrays import AnyArray, namespace
from jmsf.execution import lanes
from jmsf.polynomial.grid import Grid
from jmsf.spectra.measures import peak, whitened

_SEAM_CREST = 5  # a step this many times the typical one comes by chance to one place in 1,000
_HALVED_CREST = 6  # for the steps at the ends, whose noise is larger and has a longer tail
_NEAR_A_HALF = 0.25  # in the logarithm: how far a smooth spectrum's own slope may move an end


def is_mistaken(S: AnyArray, whitener: AnyArray, grid: Grid) -> AnyArray:
    if grid.one_sided:
        return has_halved_ends(S, grid)
    # A spectrum that mirrors itself has been solved by its first half, unless it is being traced.
    halved = has_halved_ends(S[..., : grid.n_fft // 2 + 1], grid)
    return namespace(S).where(_mirrors(S), halved, looks_one_sided(S) | _has_seam(S, whitener))


def looks_one_sided(S: AnyArray) -> AnyArray:
    """Whether a spectrum starts as that of real data does, but does not mirror itself."""
    starts_real = peak(S[..., :1].imag) <= np.finfo(S.dtype).eps ** 0.5 * peak(S)
    return starts_real & ~_mirrors(S)


def has_halved_ends(S: AnyArray, grid: Grid) -> AnyArray:
    """Whether all the bins of an `rfft` grid but its ends have been doubled, as SciPy does."""
    xp = namespace(S)
    if S.shape[-1] < 8:
        return xp.zeros(S.shape[2], bool)
    steps = xp.diff(xp.log(lanes.diagonal(S)).mean(axis=0), axis=-1)
    typical = xp.median(abs(steps), axis=-1)
    # Removing each segment's mean lowers the first bin further. An odd grid has no bin at Nyquist.
    first, last = steps[:, 0], (steps[:, 0] if grid.n_fft % 2 else -steps[:, -1])
    is_half = abs(last - np.log(2)) < _NEAR_A_HALF + 3 * typical
    least = xp.minimum(first, last)
    return (
        is_half
        & (least > np.log(2) - 2 * _NEAR_A_HALF)
        & (first + last > 2 * _HALVED_CREST * typical)
    )


def _mirrors(S: AnyArray) -> AnyArray:
    mirror = S[..., -np.arange(S.shape[-1])].conj()
    return peak(S - mirror) <= np.finfo(S.dtype).eps ** 0.5 * peak(S)


def _has_seam(S: AnyArray, whitener: AnyArray) -> AnyArray:
    """Whether the spectrum jumps between its last bin and its first, as part of a circle does."""
    xp = namespace(S)
    change = xp.roll(S, -1, axis=-1) - S
    before, after = (
        xp.sqrt(lanes.energy(whitened(W, change))) for W in (whitener, xp.roll(whitener, -1, -1))
    )
    steps = before + after
    beside = xp.minimum(steps[:, 0], steps[:, -min(2, S.shape[-1])])  # which a slope would share
    return steps[:, -1] > xp.maximum(_SEAM_CREST * xp.median(steps, axis=-1), 2 * beside)
