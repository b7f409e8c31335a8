"""Linear algebra on many matrices at once, stored as (rows, columns, lanes).

With the batch on the last axis, a small product or elimination unrolls into a few vectorized
loops. Larger matrices go to the backend's own routines.

A polynomial is one block row, (r, taps * r, lanes). A product filter is `[P_0 ... P_n]` and a
factor is `[C_0^H ... C_n^H]`, which is a block row of the upper Cholesky factor.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Inexact

from jmsf import arrays
from jmsf.execution import loops

Result = TypeVar("Result")
Lanes = Inexact[Array, "rows columns *lanes"]

LARGEST_UNROLLED = 8  # the code for a larger matrix takes too long to compile
LARGEST_UNROLLED_ALONE = 4  # a single lane gains nothing from vector instructions


def from_polynomials(polynomials: Array) -> Lanes:
    """(lanes, taps, r, r) to a block row."""
    count, taps, r, _ = polynomials.shape
    return polynomials.transpose(2, 1, 3, 0).reshape(r, taps * r, count)


def to_polynomials(row: Lanes) -> Array:
    """A block row to (lanes, taps, r, r)."""
    r, width, count = row.shape
    return row.reshape(r, width // r, r, count).transpose(3, 1, 0, 2)


def from_row(row: Lanes) -> Lanes:
    """A block row to its blocks, (r, r, taps, lanes)."""
    return row.reshape(len(row), -1, len(row), row.shape[-1]).swapaxes(1, 2)


def to_row(blocks: Lanes) -> Lanes:
    return blocks.swapaxes(1, 2).reshape(len(blocks), -1, blocks.shape[-1])


def lanes_first(A: Lanes) -> Array:
    return jnp.moveaxis(A, (0, 1), (-2, -1))


def lanes_last(A: Array) -> Lanes:
    return jnp.moveaxis(A, (-2, -1), (0, 1))


def identity_like(A: Lanes) -> Lanes:
    identity = jnp.eye(A.shape[0], A.shape[1], dtype=A.dtype)
    return jnp.broadcast_to(jnp.expand_dims(identity, range(2, A.ndim)), A.shape)


def generic_like(A: Lanes) -> Lanes:
    """A fixed matrix in general position, the same in each lane."""
    draws = np.random.default_rng(0).standard_normal(A.shape[1::-1]).T.astype(A.dtype)
    return jnp.broadcast_to(np.expand_dims(draws, tuple(range(2, A.ndim))), A.shape)


def adjoint(A: Lanes) -> Lanes:
    return A.conj().swapaxes(0, 1)


def diagonal(A: Lanes) -> Array:
    """The real part of the diagonal, as (rows, lanes)."""
    return jnp.moveaxis(jnp.diagonal(A).real, -1, 0)


def largest(A: Lanes) -> Array:
    return jnp.abs(A).max(axis=(0, 1))


def energy(A: Lanes) -> Array:
    """The squared Frobenius norm."""
    if A.shape[2:] == (1,):  # XLA vectorizes a sum across lanes, and a dot product along one
        return arrays.matmul(A.ravel().conj(), A.ravel()).real[None]
    return (A * A.conj()).real.sum(axis=(0, 1))


def drop_first_block(row: Lanes) -> Lanes:
    """Shift a block row to the left, and fill in with zeros."""
    r = row.shape[0]
    return jnp.pad(row[:, r:], ((0, 0), (0, r), (0, 0)))


def matmul(A: Lanes, B: Lanes) -> Lanes:
    if not unrolls(B):
        product = _as_real_product if jnp.iscomplexobj(A) else arrays.matmul
        return lanes_last(product(lanes_first(A), lanes_first(B)))
    return functools.reduce(operator.add, (A[:, k, None] * B[k] for k in range(len(B))))


def outer(A: Lanes, B: Lanes) -> Lanes:
    """`A B^H`. XLA's CPU kernel takes twice as long over `A^H B`, so large work is done in rows."""
    return matmul(A, adjoint(B))


def solve(S: Lanes, B: Lanes) -> Lanes:
    """`S^-1 B`, or NaN where the Hermitian `S` is not positive definite."""
    size = len(S)
    if not unrolls(S):
        return _with_lapack(_solve_definite, S, B)
    work = jnp.concatenate([S, B], axis=1)
    for j in range(size):  # Gauss-Jordan, which drops one column at each step
        is_pivot = np.expand_dims(np.arange(size) == j, tuple(range(1, S.ndim)))
        multipliers = jnp.where(is_pivot, -1, work[:, :1]) / _positive(work[j, 0])
        work = jnp.where(is_pivot, 0, work[:, 1:]) - multipliers * work[j, 1:]
    return work


def whiten(S: Lanes, B: Lanes) -> Lanes:
    """`L^-1 B` for the Cholesky factor `L` of `S`, or NaN where there is none."""
    if not unrolls(S):
        return _with_lapack(_whiten, S, B)
    work, rows = jnp.concatenate([S, B], axis=1), []
    for j in reversed(range(len(S))):
        pivot = _positive(work[0, 0])
        rows.append(work[0, j + 1 :] / jnp.sqrt(pivot))
        work = work[1:, 1:] - work[1:, :1] / pivot * work[0, 1:]
    return jnp.stack(rows)


def whiten_rows(S: Lanes, B: Lanes) -> Lanes:
    """`B L^-H`, the adjoint form of `whiten`."""
    if not unrolls(S):
        return _with_lapack(_whiten_rows, S, B)
    return adjoint(whiten(S, adjoint(B)))


def orthonormal_rows(A: Lanes) -> Lanes:
    """Orthonormal rows that span those of a wide `A`."""
    return _with_lapack(lambda A: jnp.linalg.qr(A.mT)[0].mT, A)


def orthonormal_columns(A: Lanes) -> Lanes:
    """Gram-Schmidt, for a few columns."""
    columns: list[Lanes] = []
    for column in jnp.split(A, A.shape[1], axis=1):
        for earlier in columns:
            column -= earlier * (earlier.conj() * column).sum(axis=0, keepdims=True)
        columns.append(column * lax.rsqrt(energy(column)).astype(A.dtype)[None, None])
    return jnp.concatenate(columns, axis=1)


def least_squares(A: Lanes, b: Lanes) -> tuple[Array, Array, Array]:
    """For a real `A` of full rank: the `x` with `A x` nearest the column `b`, the distance that
    is left, and the most by which an entry of `x` moves per unit of change in `b`."""
    size = A.shape[1]

    def reduce(augmented: Array) -> Array:
        R = jnp.linalg.qr(augmented, mode="r")
        identity = jnp.broadcast_to(jnp.eye(size, dtype=A.dtype), (*R.shape[:-2], size, size))
        right = jnp.concatenate([identity, R[..., :size, size:]], axis=-1)
        solved = _solve_lower(R[..., :size, :size], right, lower=False)
        return jnp.concatenate([solved, R[..., size:, :]], axis=-2)

    augmented = jnp.pad(jnp.concatenate([A, b], axis=1), ((0, int(len(A) == size)), (0, 0), (0, 0)))
    reduced = _with_lapack(reduce, augmented)
    gain = jnp.sqrt((reduced[:size, :size] ** 2).sum(axis=1).max(axis=0))
    return reduced[:size, size], abs(reduced[size, size]), gain


def pseudoinverse(A: Lanes) -> Lanes:
    """Of a real `A` with independent columns."""

    def invert(A: Array) -> Array:
        Q, R = jnp.linalg.qr(A)
        return _solve_lower(R, Q.mT, lower=False)

    return _with_lapack(invert, A)


def invert_lower(L: Lanes) -> Lanes:
    """The inverse of a lower triangular matrix with a positive diagonal."""
    work, rows = identity_like(L), []
    if not unrolls(L):
        return _with_lapack(_solve_lower, L, work)
    for j in range(len(L)):
        rows.append(work[0] / L[j, j])
        work = work[1:] - L[j + 1 :, j, None] * rows[-1]
    return jnp.stack(rows)


def one_by_one(function: Callable[[Lanes], Result], A: Lanes) -> Result:
    """Apply a function of lanes, on a CPU to each lane alone, so that none waits for another."""

    def in_turn(A: Lanes) -> Result:
        results = lax.map(lambda matrix: function(matrix[..., None]), lanes_first(A))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., 0], 0, -1), results)

    if A.shape[-1] == 1:
        return function(A)
    return loops.platform_dependent(A, cpu=in_turn, default=function)


def unrolls(A: Lanes) -> bool:
    """Whether to work across the lanes. One lane gives nothing to vectorize over."""
    return len(A) <= (LARGEST_UNROLLED if math.prod(A.shape[2:]) != 1 else LARGEST_UNROLLED_ALONE)


def _positive(pivot: Array) -> Array:
    return jnp.where(pivot.real > 0, pivot.real, jnp.nan)


def _as_real_product(A: Array, B: Array) -> Array:
    """The same arithmetic as a complex product, for which XLA's CPU kernel is much slower."""
    rows, columns = jnp.concatenate([A.real, A.imag], -2), jnp.concatenate([B.real, B.imag], -1)
    halves = jnp.split(arrays.matmul(rows, columns), 2, -2)
    (re_re, re_im), (im_re, im_im) = (jnp.split(half, 2, -1) for half in halves)
    return lax.complex(re_re - im_im, re_im + im_re)


def _with_lapack(function: Callable[..., Array], *operands: Lanes) -> Lanes:
    """Apply a function of matrices to each lane.

    On a CPU the lanes go one by one. A batched LAPACK call waits on XLA's thread pool from inside
    it, and as few as two of them at once can deadlock.
    """
    lanes_shape = operands[0].shape[2:]
    flat = [lanes_first(A).reshape(math.prod(lanes_shape), *A.shape[:2]) for A in operands]

    def in_turn(*flat: Array) -> Array:
        return lax.map(lambda matrices: function(*matrices), flat)

    if math.prod(lanes_shape) == 1:
        result = function(*(A[0] for A in flat))
    else:
        result = loops.platform_dependent(*flat, cpu=in_turn, default=function)
    return lanes_last(result.reshape(*lanes_shape, *result.shape[-2:]))


def _whiten(S: Array, B: Array) -> Array:
    return _solve_lower(_cholesky(S), B)


def _whiten_rows(S: Array, B: Array) -> Array:
    return _solve_lower(_cholesky(S), B, left_side=False, transpose_a=True, conjugate_a=True)


def _solve_definite(S: Array, B: Array) -> Array:
    L = _cholesky(S)
    return _solve_lower(L, _solve_lower(L, B), transpose_a=True, conjugate_a=True)


_cholesky = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
_solve_lower = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
