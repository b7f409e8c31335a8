"""The derivative of a spectrum's factor, from `S = T Cov T^H` and not from the iteration.

The lag zero of `T^-1 dS T^-H` is `dCov`, and its positive lags are `T^-1 dT Cov`.
"""

import functools

import jax
import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import adjoint, matmul, outer
from jmsf.backends.dispatch import namespace
from jmsf.polynomial.grid import Grid
from jmsf.runtime.chunks import map_chunks_anywhere
from jmsf.runtime.compilation import compiled
from jmsf.spectra import upsampling
from jmsf.spectra.measures import inverse_of_factor, whitened


@compiled(static=1)
def spectrum_tangent(
    transfer: Array, covariance: Array, level: Array, dS: Array, grid: Grid
) -> tuple[Array, Array]:
    """For a flat batch, each on the grid of its own `level` of refinement. Linear in `dS`."""
    r, batches = transfer.shape[-1], (transfer, covariance, dS.astype(transfer.dtype))
    changes = [
        map_chunks_anywhere(
            functools.partial(_tangent, grid=grid, fine=fine),
            1,
            2 * r * r * fine.frequencies,
            *batches,
            like=(transfer, covariance),
            where=level == index,
        )
        for index, fine in enumerate([grid, *upsampling.finer_grids(grid, r)])
    ]
    return jax.tree.map(lambda *terms: sum(terms), *changes)


def _tangent(
    transfer: Array, covariance: Array, dS: Array, grid: Grid, fine: Grid
) -> tuple[Array, Array]:
    transfer, covariance, deviations = standardized(transfer, covariance)
    rows, columns = deviations[:, None, :, None], deviations[:, None, None]
    dS = dS * (1 / rows) * (1 / columns)
    T = upsampling.interpolated(linalg.lanes_last(transfer), grid, fine, causal=True)
    change = upsampling.interpolated(linalg.lanes_last(dS), grid, fine)
    noise = linalg.lanes_last(covariance).astype(T.dtype)[..., None]
    # With `Cov = L L^H` and `F = T L`, no step squares the correlation of the channels.
    decorrelator = linalg.whitener_of(noise)
    L = outer(noise, decorrelator)
    F = matmul(T, L)
    inverse = inverse_of_factor(F, linalg.whitener_of(outer(F, F)))
    M = whitened(inverse, (change + adjoint(change)) / 2)
    dT = matmul(matmul(F, fine.causal_part(M, np.arange(fine.n_fft) > 0)), decorrelator)
    dCov = linalg.lanes_first(fine.to_lags(whitened(L, M))[..., 0])
    dT = linalg.lanes_first(upsampling.coarsened(dT, fine, grid))
    return dT * (rows / columns), dCov * (rows * columns)[:, 0]


def standardized(T: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """A flat batch in its innovations' units, where no product can overflow; and those units."""
    xp = namespace(T)
    deviations = xp.sqrt(xp.diagonal(covariance, 0, 1, 2).real)
    rows, columns = deviations[:, :, None], deviations[:, None]
    return T * (columns / rows)[:, None], covariance * (1 / rows) * (1 / columns), deviations


def invert(T: Array, covariance: Array) -> Array:
    """`T^-1 = Cov T^H S^-1`, which needs only Cholesky's method."""
    weighted = matmul(T, covariance)
    return adjoint(linalg.solve(outer(weighted, T), weighted))
