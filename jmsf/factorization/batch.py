"""Run a solver over a flat batch: scale, check, iterate and judge, one chunk at a time."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.arrays import adjoint
from jmsf.execution import lanes
from jmsf.execution.chunks import map_chunks
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Solution, Status
from jmsf.factorization.solvers.solver import Solver
from jmsf.limits import check_size


@functools.partial(jax.jit, static_argnums=(1, 2))
def solve_batch(P: Array, solver: Solver, noise: Noise) -> Solution:
    """Solve problems of shape (count, taps, r, r), in pure XLA."""
    _, taps, r, _ = P.shape
    size = solver.chunk_size(taps, r)
    check_size("the solver's work array", solver.work_entries(taps, r))
    return map_chunks(lambda chunk: _solve_chunk(chunk, solver, noise), size, P)


def _solve_chunk(chunk: Array, solver: Solver, noise: Noise) -> Solution:
    count, taps, r, _ = chunk.shape
    given = lanes.from_polynomials(chunk)
    variance = lanes.diagonal(given[:, :r])
    scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    row_scale, column_scale = scale[:, None], jnp.tile(scale, (taps, 1))
    P = given / row_scale / column_scale
    skew = (P[:, :r] - lanes.adjoint(P[:, :r])) / 2
    P = jnp.concatenate([P[:, :r] - skew, P[:, r:]], axis=1)

    iterate = solver.iterate(P)

    difference = lanes.misfit(P, iterate.factor)
    misfit, size = lanes.largest(difference), lanes.largest(given)
    # A maximum may lose a NaN on some backends, but a sum cannot.
    finite = jnp.isfinite((0 * given).sum(axis=(0, 1)))
    solved = jnp.isfinite(difference.sum(axis=(0, 1)))
    clear = noise.is_clear_of_circle(iterate.sensitivity, iterate.memory, misfit)
    status = jnp.select(
        [
            ~finite,
            lanes.largest(skew) > noise.limit,
            solved & iterate.converged & clear,
            solved & solver.truncates,
        ],
        [Status.NOT_FINITE, Status.NOT_HERMITIAN, Status.SUCCESS, Status.TRUNCATED],
        Status.STALLED,
    )
    solved &= status < Status.NOT_HERMITIAN.value
    stopping = iterate.sensitivity * misfit
    if iterate.truncation is not None:
        stopping = jnp.fmin(stopping, iterate.truncation)
    error = jnp.fmin(iterate.sensitivity * noise.level + stopping, 1)
    factor = _tidy_triangle(adjoint(lanes.to_polynomials(iterate.factor * column_scale)))
    return Solution(
        factor=jnp.where(solved[:, None, None, None], factor, jnp.nan),
        residual=jnp.where(
            solved, lanes.largest(difference * row_scale * column_scale) / size, jnp.inf
        ),
        error=jnp.where(solved, error, jnp.inf),
        status=status.astype(jnp.int32),
        steps=iterate.steps,
        rank=jnp.full(count, r, jnp.int32),
        zeros_on_circle=jnp.zeros(count, jnp.int32),
    )


def _tidy_triangle(factor: Array) -> Array:
    """Clear the rounding errors above the diagonal of C_0, and the imaginary ones on it."""
    k, i, j = np.indices(factor.shape[1:], sparse=True)
    return jnp.where((k > 0) | (i > j), factor, jnp.where(i == j, factor.real, 0))
