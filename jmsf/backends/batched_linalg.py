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
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Inexact

from jmsf.backends import dispatch
from jmsf.backends.dispatch import namespace
from jmsf.backends.kernels import MOST_SUMMED
from jmsf.core.arrays import AnyArray, Values, as_values, known_size

Result = TypeVar("Result")
Lanes: TypeAlias = Inexact[Values, "_rows _columns ..."]  # the lanes come last

LARGEST_UNROLLED = 8  # the code for a larger matrix takes too long to compile
LARGEST_UNROLLED_ALONE = 4  # a single lane gains nothing from vector instructions
# A long loop compiles its step once, so larger blocks are unrolled there.
_LARGEST_IN_ONE_KERNEL = 16
_FEWEST_NUMPY_LANES = 4  # lanes for each row after the first, from which NumPy unrolls


def from_polynomials(polynomials: AnyArray) -> Lanes:
    """(lanes, taps, r, r) to a block row."""
    count, taps, r, _ = polynomials.shape
    return as_values(polynomials).transpose(2, 1, 3, 0).reshape(r, taps * r, count)


def to_polynomials(row: AnyArray) -> Values:
    """A block row to (lanes, taps, r, r)."""
    r, width, count = row.shape
    return as_values(row).reshape(r, width // r, r, count).transpose(3, 1, 0, 2)


def from_row(row: Lanes) -> Lanes:
    """A block row to its blocks, (r, r, taps, lanes)."""
    return row.reshape(len(row), -1, len(row), row.shape[-1]).swapaxes(1, 2)


def to_row(blocks: Lanes) -> Lanes:
    return blocks.swapaxes(1, 2).reshape(len(blocks), -1, blocks.shape[-1])


def to_lane(polynomial: AnyArray) -> Lanes:
    """One polynomial, (taps, rows, columns), as blocks with a single lane."""
    return as_values(polynomial).transpose(1, 2, 0)[..., None]


def from_lane(blocks: Lanes) -> Values:
    return blocks[..., 0].transpose(2, 0, 1)


def lanes_first(A: Lanes) -> Array:
    return A.transpose(*range(2, A.ndim), 0, 1)


def lanes_last(A: Array) -> Lanes:
    lanes = A.transpose(-2, -1, *range(A.ndim - 2))
    # NumPy keeps the order in memory, where XLA chooses its own.
    return np.ascontiguousarray(lanes) if type(A) is np.ndarray and unrolls(lanes) else lanes


def identity_like(A: Lanes) -> Lanes:
    identity = namespace(A).eye(A.shape[0], A.shape[1], dtype=A.dtype)
    return _in_each_lane(identity, A)


def identity_polynomial(like: Lanes) -> Lanes:
    """The constant identity, as blocks."""
    return from_row(identity_like(to_row(like)))


def generic_like(A: Lanes) -> Lanes:
    """A fixed matrix in general position, the same in each lane."""
    draws = np.random.default_rng(0).standard_normal(A.shape[1::-1]).T.astype(A.dtype)
    return _in_each_lane(draws, A)


def adjoint(A: Lanes) -> Lanes:
    return A.conj().swapaxes(0, 1)


def diagonal(A: Lanes) -> Array:
    """The real part of the diagonal, as (rows, lanes)."""
    return A.diagonal().real.transpose(-1, *range(A.ndim - 2))


def largest(A: Lanes) -> Array:
    return abs(A).max(axis=(0, 1))


def energy(A: Lanes) -> Array:
    """The squared Frobenius norm."""
    if A.shape[2:] == (1,):  # XLA vectorizes a sum across lanes, and a dot product along one
        return dispatch.matmul(A.ravel().conj(), A.ravel()).real[None]
    return (A * A.conj()).real.sum(axis=(0, 1))


def drop_first_block(row: Lanes) -> Lanes:
    """Shift a block row to the left, and fill in with zeros."""
    r = row.shape[0]
    return namespace(row).pad(row[:, r:], ((0, 0), (0, r), (0, 0)))


def matmul(A: Lanes, B: Lanes, unrolled: bool = False) -> Lanes:
    """Here and below, `unrolled` rules a library out, as a loop in one kernel requires."""
    if not (unrolled or unrolls(B)):
        return lanes_last(namespace(A, B).matmul_by_parts(lanes_first(A), lanes_first(B)))
    return functools.reduce(operator.add, (A[:, k, None] * B[k] for k in range(len(B))))


def outer(A: Lanes, B: Lanes) -> Lanes:
    """`A B^H`. Large work takes this form, since XLA on a CPU is twice as slow at `A^H B`."""
    return matmul(A, adjoint(B))


def solve(S: Lanes, B: Lanes) -> Lanes:
    """`S^-1 B`, or NaN where the Hermitian `S` is not positive definite."""
    xp = namespace(S, B)
    size = len(S)
    if not unrolls(S):
        return _with_lapack(_solve_definite, S, B)
    work = xp.concatenate([S, B], axis=1)
    for j in range(size):  # Gauss-Jordan, which drops one column at each step
        is_pivot = np.expand_dims(np.arange(size) == j, tuple(range(1, S.ndim)))
        multipliers = xp.where(is_pivot, -1, work[:, :1]) / _positive(work[j, 0])
        work = xp.where(is_pivot, 0, work[:, 1:]) - multipliers * work[j, 1:]
    return work


def solve_general(A: Lanes, B: Lanes, pivoting: bool = True) -> Lanes:
    """`A^-1 B` for any `A`. Partial pivoting takes most of a small solve's time."""
    xp = namespace(A, B)
    if not unrolls(A):
        return _with_lapack(xp.solve, A, B)
    work = xp.concatenate([A, B], axis=1)
    row = np.expand_dims(np.arange(len(A)), tuple(range(1, A.ndim)))
    for j in range(len(A)):  # Gauss-Jordan, which drops one column at each step
        pivot, others = work[j], work
        for i in range(j + 1, len(A)) if pivoting else ():
            larger = abs(work[i, :1]) > abs(pivot[:1])
            pivot = xp.where(larger, work[i], pivot)
            others = xp.where(larger, xp.where(row == i, work[j], work), others)
        pivot = pivot[1:] * (1 / pivot[:1])
        work = xp.where(row == j, pivot, others[:, 1:] - others[:, :1] * pivot)
    return work


def whiten(S: Lanes, B: Lanes) -> Lanes:
    """`L^-1 B` for the Cholesky factor `L` of `S`, or NaN where there is none."""
    xp = namespace(S, B)
    if not unrolls(S):
        return _with_lapack(_whiten, S, B)
    work, rows, pivots = xp.concatenate([S, B], axis=1), [], []
    for j in reversed(range(len(S))):
        pivots.append(_positive(work[0, 0]))
        rows.append(work[0, j + 1 :])
        work = work[1:, 1:] - work[1:, :1] / pivots[-1] * work[0, 1:]
    return xp.stack(rows) / xp.sqrt(xp.stack(pivots))[:, None]


def whitener_of(S: Lanes) -> Lanes:
    """`L^-1` itself, so that `S^-1 = L^-H L^-1`."""
    return whiten(S, identity_like(S))


def is_definite(S: Lanes) -> Array:
    """For each lane, whether Cholesky's method finds all its pivots positive."""
    return namespace(S).isfinite(energy(whiten(S, S[:, :1])))


def cholesky_rows(A: Lanes, unrolled: bool = False) -> Lanes:
    """The first rows of an upper Cholesky factor, from those of its matrix, or NaN if it has none.

    `A` is not read below its diagonal.
    """
    xp, size = namespace(A), len(A)
    if not (unrolled or unrolls(A)):
        return _with_lapack(_cholesky_rows, A)
    rows, column = [], np.arange(A.shape[1])[:, None]
    for j in range(size):
        rows.append(_from_diagonal_on(A[0] * xp.rsqrt(A[0, j].real), column - j))
        A = A[1:] - rows[-1][j + 1 : size, None].conj() * rows[-1]
    return xp.stack(rows)


def whiten_rows(S: Lanes, B: Lanes) -> Lanes:
    """`B L^-H`, the adjoint form of `whiten`."""
    if not unrolls(S):
        return _with_lapack(_whiten_rows, S, B)
    return adjoint(whiten(S, adjoint(B)))


def orthonormal_rows(A: Lanes) -> Lanes:
    """Orthonormal rows that span those of a wide `A`."""
    xp = namespace(A)

    def without_q(A: Array) -> Array:  # which a GPU's library forms for one matrix at a time
        for _ in range(2):  # the second pass restores the orthogonality that the first lost
            A = xp.solve_triangular(xp.linalg.qr(A.T, mode="r").T, A)
        return A

    return xp.platform_dependent(
        A,
        cpu=functools.partial(_with_lapack, lambda A: xp.linalg.qr(A.T)[0].T),
        default=functools.partial(_with_lapack, without_q),
    )


def orthonormal_columns(A: Lanes) -> Lanes:
    """Gram-Schmidt, for a few columns."""
    xp = namespace(A)
    columns: list[Lanes] = []
    for column in xp.split(A, A.shape[1], axis=1):
        for earlier in columns:
            column = column - earlier * (earlier.conj() * column).sum(axis=0, keepdims=True)
        columns.append(column * xp.rsqrt(energy(column)).astype(A.dtype)[None, None])
    return xp.concatenate(columns, axis=1)


def least_squares(A: Lanes, B: Lanes) -> tuple[Lanes, Lanes, Array]:
    """For a real `A` of full rank: the `X` with `A X` nearest `B`, the triangular factor of
    `B - A X`, and the most by which an entry of `X` moves per unit of change in `B`."""
    xp = namespace(A)
    size, width = A.shape[1], A.shape[1] + B.shape[1]

    def reduce(augmented: Array) -> Array:
        R = xp.linalg.qr(augmented, mode="r")
        right = xp.concatenate([xp.eye(size, dtype=A.dtype), R[:size, size:]], axis=1)
        solved = xp.solve_triangular(R[:size, :size], right, lower=False)
        return xp.concatenate([solved, R[size:]])

    missing_rows = (0, max(width - len(A), 0)), (0, 0), (0, 0)
    reduced = _with_lapack(reduce, xp.pad(xp.concatenate([A, B], axis=1), missing_rows))
    gain = xp.sqrt((reduced[:size, :size] ** 2).sum(axis=1).max(axis=0))
    return reduced[:size, size:], reduced[size:, size:], gain


def invert_lower(L: Lanes) -> Lanes:
    """The inverse of a lower triangular matrix."""
    return solve_lower(L, identity_like(L))


def solve_lower(L: Lanes, B: Lanes, unrolled: bool = False) -> Lanes:
    """`L^-1 B`, from the lower triangle of `L`."""
    xp, rows = namespace(L, B), []
    if not (unrolled or unrolls(L)):
        return _with_lapack(xp.solve_triangular, L, B)
    for j in range(len(L)):
        rows.append(B[0] / L[j, j])
        B = B[1:] - L[j + 1 :, j, None] * rows[-1]
    return xp.stack(rows)


def fits_one_kernel(state: Lanes, r: int, copies: int = 1) -> bool:
    """Whether `kernels` can make one kernel of a loop with this state and blocks of size `r`.

    The loop's largest array is so many `copies` of its state. Its steps must then be `unrolled`.
    """
    small = r <= _LARGEST_IN_ONE_KERNEL and known_size(state.size) * copies <= MOST_SUMMED
    return small and not isinstance(state, np.ndarray)


def one_by_one(function: Callable[[Any], Result], A: Any) -> Result:
    """Apply a function of lanes, on a CPU to each lane alone, so that none waits for another."""
    xp = namespace(first := jax.tree.leaves(A)[0])

    def alone(matrices: Any) -> Result:
        return function(jax.tree.map(lambda matrix: matrix[..., None], matrices))

    def in_turn(A: Any) -> Result:
        results = xp.in_turn(alone, jax.tree.map(lanes_first, A))
        return jax.tree.map(lambda leaf: xp.moveaxis(leaf[..., 0], 0, -1), results)

    if first.shape[-1] == 1:
        return function(A)
    return xp.platform_dependent(A, cpu=in_turn, default=function)


def unrolls(A: Lanes) -> bool:
    """Whether to work across the lanes. One lane gives nothing to vectorize over."""
    count = math.prod(A.shape[2:])
    if isinstance(A, np.ndarray):  # where each operation costs about as much as LAPACK on a lane
        return len(A) <= LARGEST_UNROLLED and count >= _FEWEST_NUMPY_LANES * (len(A) - 1)
    return len(A) <= (LARGEST_UNROLLED if count != 1 else LARGEST_UNROLLED_ALONE)


def _in_each_lane(matrix: AnyArray, A: Lanes) -> Lanes:
    return namespace(A).broadcast_to(matrix.reshape(matrix.shape + (1,) * (A.ndim - 2)), A.shape)


def _positive(pivot: Array) -> Array:
    return namespace(pivot).where(pivot.real > 0, pivot.real, np.nan)


def _with_lapack(function: Callable[..., Array], *operands: Lanes) -> Lanes:
    """Apply a function of matrices to each lane."""
    return lanes_last(namespace(*operands).for_each_matrix(function, *map(lanes_first, operands)))


def _whiten(S: Array, B: Array) -> Array:
    xp = namespace(S)
    return xp.solve_triangular(xp.cholesky(S), B)


def _cholesky_rows(A: Array) -> Array:
    row, column = np.indices(A.shape, sparse=True)
    S = A[:, : len(A)]
    whole = namespace(A).where(row >= row.T, dispatch.adjoint(S), S)
    return _from_diagonal_on(_whiten(whole, A), column - row)


def _from_diagonal_on(R: Array, offset: np.ndarray) -> Array:
    """Without what rounding leaves below the diagonal of a Cholesky factor, or imaginary on it."""
    xp = namespace(R)
    return xp.where(offset < 0, 0, xp.where(offset > 0, R, R.real) if np.iscomplexobj(R) else R)


def _whiten_rows(S: Array, B: Array) -> Array:
    xp = namespace(S)
    return xp.solve_triangular(xp.cholesky(S), B, left=False, adjoint=True)


def _solve_definite(S: Array, B: Array) -> Array:
    xp = namespace(S)
    L = xp.cholesky(S)
    return xp.solve_triangular(L, xp.solve_triangular(L, B), adjoint=True)
