"""Factorize a chunk of spectra on one grid, which is their own or a finer one.

The iteration is from Wilson (1972), as Dhamala, Rangarajan and Ding (2008) use it. They stay on the
samples' own grid.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import namespace
from jmsf.core.overflow import TOLERATED_UNDERFLOW, underflow_error
from jmsf.factorization.solution import Status
from jmsf.factorization.solvers.wilson import SampledFactor, factorize_samples
from jmsf.polynomial.grid import Grid
from jmsf.spectra import interpolation, upsampling
from jmsf.spectra.measures import deviations, inverse_of_factor, peak
from jmsf.spectra.solution import SpectrumSolution
from jmsf.spectra.uncertainty import (
    Uncertainty,
    relative_errors,
    rival_factor,
    transfer_error,
    turns_between,
)
from jmsf.spectra.validation import is_mistaken, status_of

_WORTH_A_GUESS = 3e-3  # a guess between the samples seldom does better than this
# So many finer grids may guess. The second is needed where a guess rises 30 dB in one bin.
_GUESSING_LEVELS = 2
# Refinement ends at this error. It is far below any estimate's noise, and just above rounding.
_GOAL = 1e-7
# By default an error is accepted up to one of the limits below.
_EXACT = 1e-5  # if the samples determine the spectrum; more means that it is nearly singular
_LAST_PLACES = 1e5  # units of rounding, if that is more: coherent channels lose them in float32
_GUESSED = 0.3  # if it is guessed; this is about the noise of an estimate from ten averages
_DROWNED = 1e-2  # for the part that comes from rounding in an empty band
_CREST = 100  # the most by which that rounding, at its worst frequency, exceeds its mean


class Attempt(NamedTuple):
    solution: SpectrumSolution
    uncertainty: Uncertainty
    level: Array  # of the grid for the derivative: 0 for the caller's, 1 for the first finer one
    guessed: Array  # whether the spectrum was guessed between its samples
    refinable: Array
    wrapping: tuple[Array, Array]  # from `upsampling.wrapping`, which every grid would find again


class _Guess(NamedTuple):
    """How far a rival guess leads from the answer. All are zero where nothing was guessed."""

    distance: Array  # of each entry of the transfer function
    turns: Array
    blur: Array


def solve_on_grid(
    chunk: Array,
    earlier: Attempt | None,
    grid: Grid,
    fine: Grid,
    level: int,
    tolerance: float | None,
) -> Attempt:
    xp = namespace(chunk)
    given = linalg.lanes_last(chunk).astype(xp.result_type(chunk.dtype, 1j))
    scale, eps = deviations(given), float(np.finfo(given.dtype).eps)
    own = xp.barrier(given * (1 / scale)[:, None]) * (1 / scale)[None]
    determined, unseen = upsampling.wrapping(own, grid) if earlier is None else earlier.wrapping
    guessed = ~determined & own.any(axis=(0, 1, 3))  # zeros only fill up a chunk
    guessed = guessed & (may_guess := 0 < level <= _GUESSING_LEVELS)
    scaled, rounding = _between_the_samples(own, grid, fine, guessed if may_guess else None)
    S = (scaled + linalg.adjoint(scaled)) / 2
    sampled = factorize_samples(S, fine)
    factor = upsampling.coarsened(sampled.samples, fine, grid)
    leading = fine.to_lags(sampled.samples)[..., :1]
    covariance = linalg.outer(leading, leading)
    decorrelator = linalg.whitener_of(covariance)
    unmixing = inverse_of_factor(leading, decorrelator).astype(factor.dtype)
    transfer = linalg.matmul(factor, unmixing)

    # The error comes from the grid, rounding in an empty band, underflow, and the guess.
    relative, worst = relative_errors(S, sampled, decorrelator, fine)
    drowned = rounding * xp.sqrt((linalg.energy(sampled.whitener) ** 2).mean(axis=-1))
    flushed = underflow_error(scale).max(axis=(0, 2))
    guess = _Guess(0 * transfer[..., 0].real, 0 * factor[0].real, 0 * relative)
    if may_guess:
        rival = lambda: _against_rival(own, S, sampled, transfer, grid, fine, guessed)  # noqa: E731
        guess = xp.cond(guessed.any(), rival, lambda: guess)
    overall = relative + unseen + drowned + flushed
    errors = transfer_error(factor, unmixing, overall, guess.distance, guess.blur)
    sizes, ratios = abs(transfer).max(axis=-1), (scale[:, None] / scale[None])[..., 0]
    error = xp.maximum(errors.max(axis=(0, 1)) / sizes.max(axis=(0, 1)), 2 * overall)

    resolved, mistaken = _is_resolved(S, sampled, grid, level, determined, relative, drowned, error)
    resolved = resolved if tolerance is None else error <= tolerance
    representable = xp.isfinite((sizes * ratios).sum(axis=(0, 1))) | ~xp.isfinite(error)
    underflows = (flushed > TOLERATED_UNDERFLOW) | ~representable
    status = status_of(scaled, sampled, fine, resolved, underflows, is_refined=level > 0)

    solved = (status == Status.SUCCESS.value) | (status == Status.COARSE_GRID.value)
    # Back in the caller's units, with NaN for the problems that have no factor.
    blank = xp.where(solved, 1, np.nan)[None, None, :, None].astype(scale.dtype)
    units = scale[:, None] * scale[None]
    as_returned = (errors * ratios).max(axis=(0, 1)) / (sizes * ratios).max(axis=(0, 1))
    weights = units / units.max(axis=(0, 1))
    residual = peak((own - linalg.outer(factor, factor)) * weights) / peak(own * weights)
    solution = SpectrumSolution(
        transfer=linalg.lanes_first(transfer * (ratios[..., None] * blank)),
        covariance=linalg.lanes_first(covariance * (units * blank))[:, 0],
        residual=xp.where(solved, residual, np.inf),
        error=xp.where(solved, xp.fmin(xp.maximum(error, as_returned), 1), np.inf),
        status=status,
        steps=sampled.steps,
    )
    # A finer grid may improve on this answer.
    goal = max(min(_GOAL, tolerance or _GOAL), 1e3 * eps)
    is_rough = worst > xp.where(determined, goal, _WORTH_A_GUESS * (1 + 4 * level))
    unfinished = (solved & is_rough) | (status == Status.STALLED.value)
    turns = guess.turns + (worst + unseen + drowned + flushed)[:, None]
    uncertainty = Uncertainty(xp.moveaxis(turns, 0, -1), guess.blur)
    return Attempt(
        solution,
        uncertainty,
        level=xp.where(guessed, 0, level).astype(np.int32),
        guessed=guessed,
        refinable=unfinished & ~mistaken & (determined | (level < _GUESSING_LEVELS)),
        wrapping=(determined, unseen),
    )


def _is_resolved(
    S: Array,
    sampled: SampledFactor,
    grid: Grid,
    level: int,
    determined: Array,
    relative: Array,
    drowned: Array,
    error: Array,
) -> tuple[Array, Array]:
    """Whether each error passes the default limits, and whether the grid was misread."""
    xp, eps = namespace(S), float(np.finfo(S.dtype).eps)
    mistaken = xp.zeros_like(determined)
    if level == 0:
        suspect = ~determined & (relative > max(_EXACT, 1e3 * eps))
        mistaken = suspect & xp.cond(
            suspect.any(), lambda: is_mistaken(S, sampled.whitener, grid), lambda: suspect
        )
    exact = (relative <= max(_EXACT, _LAST_PLACES * eps) + _CREST * drowned) & (drowned <= _DROWNED)
    return xp.where(determined, exact, error <= _GUESSED) & ~mistaken, mistaken


def _between_the_samples(
    S: Array, grid: Grid, fine: Grid, guessed: Array | None
) -> tuple[Array, Array]:
    """The spectrum on the finer grid, and the rounding error in its entries."""
    xp = namespace(S)
    exact, rounding = upsampling.refined(S, grid, fine)
    if guessed is None:
        return exact, rounding

    def either() -> Array:
        hermitian = (S + linalg.adjoint(S)) / 2
        return xp.where(guessed[:, None], interpolation.guessed(hermitian, grid, fine), exact)

    return xp.cond(guessed.any(), either, lambda: exact), xp.where(guessed, 0, rounding)


def _against_rival(
    own: Array,
    S: Array,
    sampled: SampledFactor,
    transfer: Array,
    grid: Grid,
    fine: Grid,
    guessed: Array,
) -> _Guess:
    xp, own = namespace(S), (own + linalg.adjoint(own)) / 2
    whitener = upsampling.coarsened(sampled.whitener, fine, grid)  # a guess keeps the samples
    rival = rival_factor(sampled, interpolation.rival_guess(whitener, grid, fine) - S, fine)
    leading = [fine.to_lags(F)[..., :1].astype(S.dtype) for F in (sampled.samples, rival)]
    factors = [upsampling.coarsened(F, fine, grid) for F in (sampled.samples, rival)]
    unmixing = inverse_of_factor(
        leading[1], linalg.whitener_of(linalg.outer(leading[1], leading[1]))
    )
    distance = abs(linalg.matmul(factors[1], unmixing) - transfer).max(axis=-1)
    return _Guess(
        xp.where(guessed, distance, 0),
        xp.where(guessed[:, None], turns_between(*factors) + turns_between(*leading), 0),
        xp.where(guessed, interpolation.blur(own, whitener, grid), 0),
    )
