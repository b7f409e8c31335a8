"""Wilson's iteration: Newton's method for the factor, sampled on a grid of frequencies.

The method is from Wilson (1972). Here a grid that is too coarse is noticed, and gives a status.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import namespace
from jmsf.core.arguments import as_count
from jmsf.factorization.judge import Evidence
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers import sizing
from jmsf.factorization.solvers.interface import (
    Iterate,
    Solver,
    factor_from_innovations,
    fits_to_rounding,
)
from jmsf.polynomial.grid import Grid
from jmsf.runtime.chunks import Sizes
from jmsf.runtime.timing import Effort

_MAX_STEPS = 60  # more than halving the error at each step needs in double precision
_NEAR = 0.1  # to the identity, where a first-order inverse is good to 1%


class SampledFactor(NamedTuple):
    samples: Array
    whitener: Array  # the inverse of the spectrum's Cholesky factor at each frequency
    steps: Array
    converged: Array


def factorize_samples(S: Array, grid: Grid) -> SampledFactor:
    """A factor of each spectrum, causal and minimum phase as far as the grid can tell.

    Wilson's step is `F <- F [F^-1 S F^-H + I]_+`, where `[ ]_+` keeps the positive lags and half of
    lag zero. With `S = L L^H` and `W = L^-1 F`, that is `W <- W [(W^H W)^-1 + I]_+`.
    """
    xp = namespace(S)
    identity = linalg.identity_like(S)
    whitener = linalg.whiten(S, identity)
    tolerance = float(np.finfo(S.dtype).eps) * len(S)

    # The iterate is the whitened factor. It tends to a unitary matrix, so stays well conditioned.
    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        W, steps, running = state
        gram = linalg.matmul(linalg.adjoint(W), W)
        misfit = linalg.energy(gram - identity).max(axis=-1)
        # Near the identity a first-order inverse keeps the convergence quadratic.
        update = xp.cond(
            (misfit > _NEAR**2).any(),
            lambda: _newton_update(W, linalg.solve(gram, identity)),
            lambda: 3 * identity - gram,
        )
        # This step squares the misfit that it started from.
        W = linalg.matmul(W, grid.causal_part(update))
        return W, steps + running, running & (misfit > tolerance)

    steps = xp.ones(S.shape[2], np.int32)
    start = _first_step(S, whitener, grid), steps, steps == 1
    W, steps, running = xp.while_loop(
        lambda state: state[2].any() & (state[1].max() < _MAX_STEPS), improve, start
    )
    samples = linalg.matmul(S, linalg.matmul(linalg.adjoint(whitener), W))
    return SampledFactor(samples, whitener, steps, ~running & xp.isfinite(W.sum(axis=(0, 1, 3))))


def _newton_update(W: Array, ratio: Array) -> Array:
    """`ratio + I`, where `ratio` is `(W^H W)^-1`. Rescaling W to balance them saves early steps."""
    balance = linalg.diagonal(ratio).sum(axis=(0, 2)) / linalg.energy(W).sum(axis=-1)
    scale = balance[:, None] ** 0.25
    return ratio * (1 / scale) + linalg.identity_like(ratio) * scale


def _first_step(S: Array, whitener: Array, grid: Grid) -> Array:
    """Start from each channel's own factor, times a constant for their correlation.

    The inverse of that guess is known, so this step needs no solve.
    """
    xp = namespace(S)
    # No later step removes aliasing from the guess, and one channel can have sharper notches than
    # the matrix has. So the cepstrum is damped, to reach rounding within half the grid.
    damping = float(np.finfo(S.dtype).eps) ** (2 * np.arange(grid.n_fft) / grid.n_fft)
    own = xp.exp(grid.causal_part(xp.log(linalg.diagonal(S)).astype(S.dtype), damping))
    inverse = own.conj() * (1 / (own * own.conj()).real)
    rest = S * inverse[:, None] * inverse.conj()
    correlation = grid.to_lags(rest)[..., :1]
    unmix = linalg.whitener_of(correlation)
    ratio = linalg.matmul(linalg.matmul(unmix, rest), linalg.adjoint(unmix))
    W = linalg.matmul(whitener * own, linalg.matmul(correlation, linalg.adjoint(unmix)))
    return linalg.matmul(W, grid.causal_part(_newton_update(W, ratio)))


class Wilson(Solver):
    """Wilson's method on `n_fft` frequencies, by default at least 512 and 64 for each tap.

    It is here for comparison with FieldTrip, MVGC and spectral_connectivity. A zero at distance
    `d` from the unit circle needs about `70 / d` frequencies; with fewer the status is `STALLED`.
    For a spectrum that is already sampled, use `factorize_spectrum`.
    """

    n_fft: int | None = eqx.field(static=True)
    effort: ClassVar[Effort] = Effort(passes=25, kernels=350)  # its work arrays are longer

    def __init__(self, n_fft: int | None = None):
        self.n_fft = None if n_fft is None else as_count(n_fft, "n_fft")

    def iterate(self, P: Lanes, noise: Noise) -> Iterate:
        r, taps = len(P), P.shape[1] // len(P)
        grid = Grid(self._points(taps), one_sided=not np.iscomplexobj(P))
        if grid.n_fft < 2 * taps - 1:
            raise ValueError(f"n_fft must be at least {2 * taps - 1} for this P, not {grid.n_fft}.")
        lags = P.reshape(r, taps, r, -1).transpose(2, 0, 3, 1).conj()
        causal = grid.to_samples(namespace(P).updated(lags, np.s_[..., 0], lags[..., 0] / 2))
        sampled = factorize_samples(causal + linalg.adjoint(causal), grid)

        coefficients = grid.to_lags(sampled.samples)[..., :taps]
        row = coefficients.transpose(1, 3, 0, 2).conj().reshape(P.shape)
        factor = factor_from_innovations(linalg.matmul(coefficients[..., 0], row))
        inverse = linalg.energy(sampled.whitener)
        sensitivity = inverse.mean(axis=-1)
        converged = sampled.converged & fits_to_rounding(P, factor)
        return Iterate(factor, sampled.steps, Evidence(converged, sensitivity, inverse.max(-1)))

    def sizes(self, taps: int, r: int) -> Sizes:
        return sizing.of_wilson(r, self._points(taps))

    def _points(self, taps: int) -> int:
        return self.n_fft or max(512, 1 << (64 * taps - 1).bit_length())
