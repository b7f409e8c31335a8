"""Linear algebra on many matrices at once, stored as (rows, columns, lanes).

With the batch on the last axis, a small product or elimination unrolls into a few vectorized
loops. Larger matrices go to the backend's own routines.

A polynomial is one block row, (r, taps * r, lanes). A product filter is `[P_0 ... P_n]` and a
factor is `[C_0^H ... C_n^H]`, which is a block row of the upper Cholesky factor.
"""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Inexact

from jmsf import arrays

Lanes = Inexact[Array, "rows columns *lanes"]

LARGEST_UNROLLED = 8
_MOST_LOOPED_ENTRIES = 2 * 48**2  # in all lanes together


def from_polynomials(polynomials: Array) -> Lanes:
    """(lanes, taps, r, r) to a block row."""
    count, taps, r, _ = polynomials.shape
    return polynomials.transpose(2, 1, 3, 0).reshape(r, taps * r, count)


def to_polynomials(row: Lanes) -> Array:
    """A block row to (lanes, taps, r, r)."""
    r, width, count = row.shape
    return row.reshape(r, width // r, r, count).transpose(3, 1, 0, 2)


def lanes_first(A: Lanes) -> Array:
    return jnp.moveaxis(A, (0, 1), (-2, -1))


def lanes_last(A: Array) -> Lanes:
    return jnp.moveaxis(A, (-2, -1), (0, 1))


def identity_like(A: Lanes) -> Lanes:
    identity = jnp.eye(A.shape[0], A.shape[1], dtype=A.dtype)
    return jnp.broadcast_to(jnp.expand_dims(identity, range(2, A.ndim)), A.shape)


def adjoint(A: Lanes) -> Lanes:
    return A.conj().swapaxes(0, 1)


def diagonal(A: Lanes) -> Array:
    """The real part of the diagonal, as (rows, lanes)."""
    return jnp.moveaxis(jnp.diagonal(A).real, -1, 0)


def largest(A: Lanes) -> Array:
    return jnp.abs(A).max(axis=(0, 1))


def energy(A: Lanes) -> Array:
    """The squared Frobenius norm."""
    return (A * A.conj()).real.sum(axis=(0, 1))


def drop_first_block(row: Lanes) -> Lanes:
    """Shift a block row to the left, and fill in with zeros."""
    r = row.shape[0]
    return jnp.pad(row[:, r:], ((0, 0), (0, r), (0, 0)))


def matmul(A: Lanes, B: Lanes) -> Lanes:
    if len(B) > LARGEST_UNROLLED:
        product = _as_real_product if jnp.iscomplexobj(A) and not _fits_cache(A) else arrays.matmul
        return lanes_last(product(lanes_first(A), lanes_first(B)))
    return functools.reduce(operator.add, (A[:, k, None] * B[k] for k in range(len(B))))


def solve(S: Lanes, B: Lanes) -> Lanes:
    """`S^-1 B`, or NaN where the Hermitian `S` is not positive definite."""
    size = len(S)
    if size > LARGEST_UNROLLED:
        return _eliminate(S, B) if _fits_cache(S) else _with_lapack(_solve_definite, S, B)
    work = jnp.concatenate([S, B], axis=1)
    for j in range(size):  # Gauss-Jordan, which drops one column at each step
        is_pivot = np.expand_dims(np.arange(size) == j, tuple(range(1, S.ndim)))
        multipliers = jnp.where(is_pivot, -1, work[:, :1]) / _positive(work[j, 0])
        work = jnp.where(is_pivot, 0, work[:, 1:]) - multipliers * work[j, 1:]
    return work


def whiten(S: Lanes, B: Lanes) -> Lanes:
    """`L^-1 B` for the Cholesky factor `L` of `S`, or NaN where there is none."""
    if len(S) > LARGEST_UNROLLED:
        return _eliminate(S, B, halfway=True) if _fits_cache(S) else _with_lapack(_whiten, S, B)
    work, rows = jnp.concatenate([S, B], axis=1), []
    for j in reversed(range(len(S))):
        pivot = _positive(work[0, 0])
        rows.append(work[0, j + 1 :] / jnp.sqrt(pivot))
        work = work[1:, 1:] - work[1:, :1] / pivot * work[0, 1:]
    return jnp.stack(rows)


def invert_lower(L: Lanes) -> Lanes:
    """The inverse of a lower triangular matrix with a positive diagonal."""
    work, rows = identity_like(L), []
    if len(L) > LARGEST_UNROLLED:
        return _eliminate(L, work) if _fits_cache(L) else _with_lapack(_solve_lower, L, work)
    for j in range(len(L)):
        rows.append(work[0] / L[j, j])
        work = work[1:] - L[j + 1 :, j, None] * rows[-1]
    return jnp.stack(rows)


def misfit(P: Lanes, factor: Lanes) -> Lanes:
    """The block row of `P - H H*`."""
    r, width, _ = P.shape

    def subtract_term(_: int, state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        rest, shifted = state
        return rest - matmul(adjoint(shifted[:, :r]), shifted), drop_first_block(shifted)

    return lax.fori_loop(0, width // r, subtract_term, (P, factor))[0]


def _positive(pivot: Array) -> Array:
    return jnp.where(pivot.real > 0, pivot.real, jnp.nan)


def _as_real_product(A: Array, B: Array) -> Array:
    """The same arithmetic as a complex product, for which XLA's CPU kernel is much slower."""
    rows, columns = jnp.concatenate([A.real, A.imag], -2), jnp.concatenate([B.real, B.imag], -1)
    halves = jnp.split(arrays.matmul(rows, columns), 2, -2)
    (re_re, re_im), (im_re, im_im) = (jnp.split(half, 2, -1) for half in halves)
    return lax.complex(re_re - im_im, re_im + im_re)


def _fits_cache(A: Lanes) -> bool:
    return A.size <= _MOST_LOOPED_ENTRIES


def _eliminate(S: Lanes, B: Lanes, *, halfway: bool = False) -> Lanes:
    """Gauss-Jordan as a loop, for `S^-1 B`. Stopping `halfway` gives what `whiten` does.

    For a few middle-sized matrices it beats LAPACK, whose idle threads spin on the other cores.
    """
    rows = np.arange(len(S))[:, None]

    def clear_column(j: Array, work: Array) -> Array:
        row = work[..., j, None, :]
        pivot = _positive(row[..., j, None])
        cleared = work - work[..., j, None] / pivot * row
        if halfway:
            return jnp.where(rows > j, cleared, jnp.where(rows == j, row * pivot**-0.5, work))
        return jnp.where(rows == j, row * (1 / pivot), cleared)

    work = lanes_first(jnp.concatenate([S, B], axis=1))
    return lanes_last(lax.fori_loop(0, len(S), clear_column, work))[:, len(S) :]


def _with_lapack(function: Callable[..., Array], *operands: Lanes) -> Lanes:
    """Apply a function of matrices to each lane.

    On a CPU the lanes go one by one. A batched LAPACK call waits on XLA's thread pool from inside
    it, and as few as two of them at once can deadlock.
    """
    lanes_shape = operands[0].shape[2:]
    flat = [lanes_first(A).reshape(-1, *A.shape[:2]) for A in operands]

    def one_by_one(*flat: Array) -> Array:
        return lax.map(lambda matrices: function(*matrices), flat)

    if len(flat[0]) == 1:
        result = function(*(A[0] for A in flat))
    else:
        result = lax.platform_dependent(*flat, cpu=one_by_one, default=function)
    return lanes_last(result.reshape(*lanes_shape, *result.shape[-2:]))


def _whiten(S: Array, B: Array) -> Array:
    return _solve_lower(_cholesky(S), B)


def _solve_definite(S: Array, B: Array) -> Array:
    L = _cholesky(S)
    return _solve_lower(L, _solve_lower(L, B), transpose_a=True, conjugate_a=True)


_cholesky = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
_solve_lower = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
