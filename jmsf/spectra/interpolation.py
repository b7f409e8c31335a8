"""Guess a spectrum between samples that do not determine it, as an unpadded estimate's do not.

On the samples' own grid Wilson's iteration wraps around, and makes false peaks. Samples have shape
(r, r, problems, frequencies).
"""

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import namespace
from jmsf.polynomial.grid import Grid, unfolded
from jmsf.spectra.measures import log_determinant, whitened
from jmsf.spectra.upsampling import by_kernel

_REACH = 3  # samples on each side; a longer polynomial rings further from each peak
# The curve gives way to the straight line where they differ by this share of the spectrum. That
# holds its correction below 0.35, so the guess stays definite.
_WILD = 0.6


def guessed(S: Array, grid: Grid, fine: Grid) -> Array:
    """A definite spectrum through every sample: a smooth curve, or near a sharp feature a line."""
    xp = namespace(S)
    # The line runs through the coherences and the logarithms of the powers. Through the powers
    # themselves it would have a sharp corner at the foot of each peak.
    sizes = xp.sqrt(linalg.diagonal(S))
    between = xp.exp(_through(xp.log(sizes).astype(S.dtype), grid, fine, reach=1).real)
    coherences = _through(S * (1 / (sizes[:, None] * sizes)), grid, fine, reach=1)
    line = coherences * (between[:, None] * between)
    correction = _through(S, grid, fine, _REACH) - line
    wildness = linalg.energy(whitened(linalg.whitener_of(line), correction)) / _WILD**2
    return line + correction * (1 / (1 + wildness**2))


def rival_guess(whitener: Array, grid: Grid, fine: Grid) -> Array:
    """A second guess, from straight lines through `S^-1`. Where the two differ, neither is sure."""
    inverse = _through(linalg.matmul(linalg.adjoint(whitener), whitener), grid, fine, reach=1)
    return linalg.solve(inverse, linalg.identity_like(inverse))


def blur(S: Array, whitener: Array, grid: Grid) -> Array:
    """The most by which `log det S` is higher between two samples than at either.

    That happens where a strong direction turns between them. Every guess then fills in the weak
    direction alike, so the rival does not show it.
    """
    xp = namespace(S)
    whole, own = S, log_determinant(whitener)
    if grid.one_sided:
        whole, own = (unfolded(x, grid.n_fft)[..., : grid.frequencies + 1] for x in (whole, own))
    between = log_determinant(linalg.whitener_of((whole + xp.roll(whole, -1, axis=-1)) / 2))
    excess = between - xp.maximum(own, xp.roll(own, -1, axis=-1))
    return excess[:, : -1 if grid.one_sided else None].max(axis=-1, initial=0)


def _through(S: Array, grid: Grid, fine: Grid, reach: int) -> Array:
    """Interpolate by Lagrange's polynomial through `reach` samples on each side."""
    density, offsets = fine.n_fft // grid.n_fft, np.arange(1 - reach, reach + 1)
    places = np.arange(density) / density
    kernel = [
        np.prod([(places - other) / (own - other) for other in offsets if other != own], axis=0)
        for own in offsets
    ]
    return by_kernel(S, grid, offsets, np.array(kernel))[..., : fine.frequencies]
