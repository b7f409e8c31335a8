"""Solves with the Cholesky factor of a block banded matrix, by substitution.

Forward substitution is `x_i = L_ii^-1 (b_i - sum_k L_(i, i-k) x_(i-k))`, and backward substitution
is the same with `L^H`, from the last row. From `L x = b`, a derivative is one more solve:
`dx = L^-1 (db - dL x)`.
"""

import functools
import math
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Inexact

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import adjoint, namespace
from jmsf.core.arguments import as_flag, as_operand, check_finite, common_batch
from jmsf.core.arrays import Values, as_values, from_cpu, is_known_to_fail, known_size, known_values
from jmsf.core.overflow import describe_overflow
from jmsf.factorization.bauer import lapack, sizing, storage, sweeps
from jmsf.factorization.bauer.storage import Band
from jmsf.factorization.bauer.sweeps import Bands
from jmsf.runtime.adjoints import Rules
from jmsf.runtime.chunks import map_chunks_anywhere
from jmsf.runtime.compilation import compiled, in_one_program
from jmsf.runtime.devices import on_shards

Adjoints = tuple[bool, ...]  # for each solve in turn, whether it is with `L^H`
Sides = Inexact[Values, "..."]  # (size * r,), or (..., size * r, columns)


def banded_solve(L: ArrayLike, b: ArrayLike) -> Array:
    """The solution `x` of `L L^H x = b`. The SciPy equivalent is `cho_solve_banded`.

    Args:
        L: A factor from `banded_cholesky`, of shape (..., size, n + 1, r, r).
        b: One vector of shape (size * r,), or shape (..., size * r, k). As in `np.linalg.solve`,
            its leading axes broadcast with those of `L`.

    Returns:
        Shape (..., size * r) for a vector, and otherwise (..., size * r, k).

    Example:
        >>> L = jmsf.factorization.banded_cholesky(jmsf.factorization.banded_toeplitz([5, 2], 3))
        >>> print(jmsf.factorization.banded_solve(L, [7, 9, 7]).round(12))
        [1. 1. 1.]
    """
    return _solve(L, b, (False, True))


def banded_solve_triangular(L: ArrayLike, b: ArrayLike, adjoint: bool = False) -> Array:
    """`L^-1 b`, which whitens a signal whose covariance is `L L^H`.

    Args:
        L: As in `banded_solve`, and so is `b`. Nothing above its diagonal is read.
        adjoint: Whether to give `L^-H b` instead.

    Returns:
        The shape that `banded_solve` gives.

    Example:
        >>> L = jmsf.factorization.from_lapack([[2, 2], [1, 0]])
        >>> print(jmsf.factorization.banded_solve_triangular(L, [2, 3]))
        [1. 1.]
    """
    as_in_lapack = ("C",) if np.iscomplexobj(L) else ("C", "T")
    return _solve(L, b, (adjoint in as_in_lapack or as_flag(adjoint, "adjoint"),))


def _solve(L: ArrayLike, b: ArrayLike, adjoints: Adjoints) -> Array:
    factor, right = storage.as_band(L, "L"), as_operand(b, "b")
    rows = factor.shape[-4] * factor.shape[-1]
    if right.ndim == 0 or right.shape[-min(right.ndim, 2)] != rows:
        raise ValueError(
            f"b has shape {right.shape}, but L needs ({rows},) or (..., {rows}, k)."
            + " Use b[..., None] for a batch of vectors." * (right.shape[-1:] == (rows,))
        )
    batch = common_batch(
        {"L": factor.shape[:-4], "b": right.shape[:-2]}, math.prod(right.shape[-2:])
    )
    if right.ndim > 2 and factor.shape[:-4] == right.shape[:-2]:
        x = on_shards(solve_at_once, (factor, right), range(len(batch)), (adjoints,))
    else:
        x = solve_at_once(factor, right, adjoints)
    if is_known_to_fail(x):
        check_finite(right, "b")
        storage.check_factor(np.asarray(known_values(factor)))
        raise ValueError(describe_overflow("The solution", x))
    return x


def solve_at_once(L: Band, b: Sides, adjoints: Adjoints) -> Sides:
    if sizing.is_short(L, b) and b.ndim <= 2 and b.size and b.dtype == L.dtype:
        sides = np.asarray(b).reshape(1, len(L), L.shape[-1], -1)
        return as_values(lapack.solve(np.asarray(L)[None], sides, adjoints)).reshape(b.shape)
    return _with_factor(L, b, adjoints=adjoints)


@compiled(static=1, work=lambda L, *_: sizing.over_lapack(L.shape))
def solve_batch(L: Band, b: Sides, adjoints: Adjoints) -> Sides:
    """Solve for a batch. Members of `b` that share a factor become further columns of one solve."""
    if b.ndim == 1:
        return solve_batch(L, b[:, None], adjoints)[..., 0]
    xp, dtype = namespace(L, b), np.promote_types(L.dtype, b.dtype)
    size, taps, r, _ = L.shape[-4:]
    batch = jnp.broadcast_shapes(L.shape[:-4], b.shape[:-2])
    own = (1,) * (len(batch) + 4 - L.ndim) + L.shape[:-4]
    shared = [axis for axis, length in enumerate(own) if length == 1]
    last = list(range(-len(shared), 0))
    b = xp.broadcast_to(xp.asarray(b, dtype), batch + b.shape[-2:])
    if 0 in b.shape:
        return b
    b = xp.moveaxis(b, shared, last) if shared else b

    count, columns = math.prod(own), math.prod(b.shape[-len(shared) - 1 :])
    flat = xp.asarray(L, dtype).reshape(count, size, taps, r, r), b.reshape(count, size, r, columns)
    if isinstance(L, np.ndarray):
        x = lapack.solve(*flat, adjoints)
    else:
        solve = functools.partial(_solve_chunk, adjoints=adjoints)
        lanes, entries, uncut = sizing.solve_sizes(size, taps, r, columns)
        x = map_chunks_anywhere(solve, lanes, entries, *flat, like=flat[1], uncut_entries=uncut)
    return xp.moveaxis(x.reshape(b.shape), last, shared) if shared else x.reshape(b.shape)


def _solve_chunk(L: Bands, b: Inexact[Values, "count size r columns"], adjoints: Adjoints) -> Sides:
    xp, (count, size, taps, r, _) = namespace(L, b), L.shape
    x = xp.moveaxis(xp.where(storage.is_by_columns(L)[:, None, None, None], np.nan, b), 0, -1)
    window = xp.zeros((taps * r, *x.shape[2:]), x.dtype)
    unrolled = linalg.fits_one_kernel(window, r, copies=r)

    def step(is_adjoint: bool, window: Lanes, given: tuple[Lanes, ...]) -> tuple[Lanes, Lanes]:
        index, entries, b = given
        blocks = entries.reshape(taps, r, r, -1)
        inside = xp.where(np.arange(taps)[:, None, None, None] <= index, blocks, 0)
        row = inside.swapaxes(0, 1).reshape(r, taps * r, -1)
        # Division by an infinite pivot would give zero, and hide the fault.
        if is_adjoint == adjoints[0]:
            b = b + 0 * entries[0, : r * r : r + 1, None]
        return (_backward if is_adjoint else _forward)(window, row, b, unrolled)

    entries = xp.moveaxis(L, 0, -1).reshape(size, 1, taps * r * r, count)
    index = xp.minimum(xp.arange(size, dtype=np.int32), taps).astype(x.real.dtype)
    index = xp.broadcast_to(index[:, None, None, None], (size, 1, 1, count))
    passes = [(functools.partial(step, is_adjoint), is_adjoint) for is_adjoint in adjoints]
    return xp.moveaxis(sweeps.sweep(passes, window, index, entries, x, r=r), -1, 0)


def _forward(earlier: Lanes, row: Lanes, b: Lanes, unrolled: bool) -> tuple[Lanes, Lanes]:
    """`earlier` has the last blocks of the solution, the latest first."""
    xp, r = namespace(earlier), len(row)
    if unrolled or r <= linalg.LARGEST_UNROLLED or len(earlier) == r:
        known = (row[:, r:, None] * earlier[:-r]).sum(axis=1)
    else:
        known = linalg.matmul(row[:, r:], earlier[:-r])
    x = xp.barrier(linalg.solve_lower(row[:, :r], b - known, unrolled))
    return xp.concatenate([x, earlier[:-r]]), x


def _backward(known: Lanes, row: Lanes, b: Lanes, unrolled: bool) -> tuple[Lanes, Lanes]:
    """`known` is what the later blocks of the solution add to this row and to those before it."""
    xp, r, column = namespace(known), len(row), linalg.adjoint(row)
    # In reverse order, an upper triangle is a lower one.
    flipped = linalg.solve_lower(column[:r][::-1, ::-1], (b - known[:r])[::-1], unrolled)
    x = xp.barrier(flipped[::-1])
    return xp.padded_like(known, known[r:] + linalg.matmul(column[r:], x, unrolled)), x


def _push(x: Sides, L: Band, b: Sides, dL: Band, db: Sides, adjoints: Adjoints) -> Sides:
    """`M^-1 (db - dM x)`, where `M` is `L`, `L^H` or `L L^H`."""
    X, dB = (y[..., None] if b.ndim == 1 else y for y in (x, db))
    if len(adjoints) == 1:
        change = _times(dL, X, *adjoints)
    else:
        change = _times(dL, _times(L, X, True), False) + _times(L, _times(dL, X, True), False)
    return _with_factor(L, dB - change, adjoints=adjoints).reshape(x.shape)


def _pull(x: Sides, L: Band, b: Sides, weight: Sides, adjoints: Adjoints) -> list[Values]:
    """With `u = M^-H weight`, the gradient is `u` for `b`, and `-u x^H` for `M`."""
    X, W = (y[..., None] if b.ndim == 1 else y for y in (x, weight))
    U = from_cpu(_with_factor(L, W, adjoints=tuple(not flag for flag in reversed(adjoints))))
    if len(adjoints) == 1:
        slope = _outer(X, U, L) if adjoints[0] else _outer(U, X, L)
    else:
        slope = _outer(U, _times(L, X, True), L) + _outer(X, _times(L, U, True), L)
    slope = storage.inside(-slope, triangular=True)
    return [_summed_like(slope, L), _summed_like(U.reshape(x.shape), b)]


_with_factor = Rules(lambda L, b, adjoints: solve_batch(L, b, adjoints), _push, _pull)


def _earlier_blocks(x: Sides, L: Band) -> Inexact[Values, "..."]:
    """Block `i - k` of `x` at [i, k]. Outside the matrix it is arbitrary."""
    xp, (size, taps, r) = namespace(x), L.shape[-4:-1]
    places = xp.arange(size, dtype=np.int32)[:, None] - np.arange(taps, dtype=np.int32)
    return xp.take_clipped(x.reshape(*x.shape[:-2], size, r, x.shape[-1]), places, x.ndim - 2)


@in_one_program
def _times(L: Band, x: Sides, is_adjoint: bool) -> Sides:
    """`L x` or `L^H x`."""
    xp, (size, taps, r) = namespace(L, x), L.shape[-4:-1]
    L = storage.inside(L, triangular=True)
    if is_adjoint:
        terms = _product(adjoint(L), x.reshape(*x.shape[:-2], size, 1, r, x.shape[-1]))
        lag = np.arange(taps, dtype=np.int32)
        terms = storage.blocks_at(terms, xp.arange(size, dtype=np.int32)[:, None] + lag, lag)
    else:
        terms = _product(L, _earlier_blocks(x, L))
    return terms.sum(axis=-3).reshape(*terms.shape[:-4], size * r, x.shape[-1])


@in_one_program
def _outer(u: Sides, v: Sides, L: Band) -> Inexact[Values, "..."]:
    """The blocks of `u v^H`, laid out as `L` is."""
    blocks = u.reshape(*u.shape[:-2], L.shape[-4], 1, L.shape[-1], u.shape[-1])
    return _product(blocks, adjoint(_earlier_blocks(v, L)))


def _product(A: Values, B: Values) -> Values:
    """The products of many small matrices. For few terms a sum is faster than a library's call."""
    if not 0 < known_size(A.shape[-1]) <= 4:
        return namespace(A, B).matmul(A, B)
    return functools.reduce(
        operator.add, (A[..., k, None] * B[..., None, k, :] for k in range(A.shape[-1]))
    )


def _summed_like(slope: Values, array: Values) -> Values:
    """The gradient for an array that was broadcast, and perhaps promoted to complex."""
    own = (1,) * (slope.ndim - array.ndim) + array.shape
    shared = tuple(axis for axis, length in enumerate(own) if length == 1 != slope.shape[axis])
    total = (slope.sum(axis=shared) if shared else slope).reshape(array.shape)
    return (total if np.iscomplexobj(array) else total.real).astype(array.dtype)
