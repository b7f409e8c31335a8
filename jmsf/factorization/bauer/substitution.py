"""Solves and the determinant, from the Cholesky factor of a block banded matrix."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import namespace
from jmsf.core.arguments import as_operand, check_finite
from jmsf.core.arrays import AnyArray, from_cpu, is_known_to_fail, known_size, known_values
from jmsf.core.limits import check_size
from jmsf.core.overflow import describe_overflow
from jmsf.factorization.bauer import recursion, storage
from jmsf.runtime.chunks import map_chunks_anywhere
from jmsf.runtime.compilation import compiled
from jmsf.runtime.devices import on_shards
from jmsf.runtime.timing import Work

Sweeps = tuple[bool, ...]  # for each in turn, whether it is with the adjoint of L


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
    return _solve(L, b, (bool(adjoint),))


def banded_logdet(L: ArrayLike) -> Array:
    """The logarithm of the determinant of `L L^H`.

    Args:
        L: A factor from `banded_cholesky`, of shape (..., size, n + 1, r, r).

    Returns:
        Real numbers of shape (...).

    Example:
        >>> L = jmsf.factorization.banded_cholesky(jmsf.factorization.banded_toeplitz([5, 2], 2))
        >>> print(np.exp(jmsf.factorization.banded_logdet(L)).round(10))
        21.0
    """
    factor = from_cpu(storage.as_band(L, "L"))
    logdet = 2 * namespace(factor).log(abs(_diagonal(factor))).sum(axis=(-2, -1))
    if is_known_to_fail(logdet):
        _check_factor(np.asarray(known_values(factor)))
    return logdet


def _solve(L: ArrayLike, b: ArrayLike, sweeps: Sweeps) -> Array:
    factor, right = storage.as_band(L, "L"), as_operand(b, "b")
    rows = factor.shape[-4] * factor.shape[-1]
    if right.ndim == 0 or right.shape[-min(right.ndim, 2)] != rows:
        raise ValueError(
            f"b has shape {right.shape}, but L needs ({rows},) or (..., {rows}, k)."
            + " Use b[..., None] for a batch of vectors." * (right.shape[-1:] == (rows,))
        )
    try:
        batch = jnp.broadcast_shapes(factor.shape[:-4], right.shape[:-2])
    except ValueError:
        raise ValueError(
            f"The batch of L, {factor.shape[:-4]}, and that of b, {right.shape[:-2]}, do not "
            "broadcast."
        ) from None
    check_size("the number of entries of the solution", math.prod(batch + right.shape[-2:]))
    if right.ndim > 1 and factor.shape[:-4] == right.shape[:-2]:
        x = on_shards(_solve_batch, (factor, right), range(len(batch)), (sweeps,))
    else:
        x = _solve_batch(factor, right, sweeps)
    if is_known_to_fail(x):
        check_finite(right, "b")
        _check_factor(np.asarray(known_values(factor)))
        raise ValueError(describe_overflow("The solution", x))
    return x


def _check_factor(L: np.ndarray) -> None:
    storage.check_band(L, "L")
    if len(zeros := np.argwhere(_diagonal(L) == 0)):
        *problem, row, _ = zeros[0]
        raise ValueError(
            f"L{storage.at_index(problem)} is singular: its diagonal has a zero in block row {row}."
        )


def _diagonal(L: AnyArray) -> AnyArray:
    return L[..., 0, :, :].diagonal(0, -2, -1)


def _work(L: Array, b: Array, sweeps: Sweeps) -> Work:
    size = L.shape[-4]
    return recursion.rows_work(size * len(sweeps), max(L.size, b.size) // size // 4)


@compiled(static=1, work=_work)
def _solve_batch(L: Array, b: Array, sweeps: Sweeps) -> Array:
    """A factor that several members of `b` share is not copied: they become further columns."""
    if b.ndim == 1:
        return _solve_batch(L, b[:, None], sweeps)[..., 0]
    xp, dtype = namespace(L, b), np.promote_types(L.dtype, b.dtype)
    size, taps, r, _ = L.shape[-4:]
    batch = jnp.broadcast_shapes(L.shape[:-4], b.shape[:-2])
    own = (1,) * (len(batch) + 4 - L.ndim) + L.shape[:-4]
    shared = [axis for axis, length in enumerate(own) if length == 1]
    last = list(range(-len(shared), 0))
    b = xp.moveaxis(xp.broadcast_to(b.astype(dtype), batch + b.shape[-2:]), shared, last)

    count, columns = math.prod(own), math.prod(b.shape[-len(shared) - 1 :])
    flat = L.astype(dtype).reshape(count, size, taps, r, r), b.reshape(count, size, r, columns)
    # The sweeps keep two copies of their operands, and their derivative about a dozen.
    entries = size * r * (taps * r + 2 * known_size(columns))
    solve = functools.partial(_solve_chunk, sweeps=sweeps)
    fitting = linalg.MOST_IN_ONE_KERNEL // max(known_size(columns) * taps * r * r, 1)
    sizes = min(max(fitting, 1), 8), entries // 2 + 1
    x = map_chunks_anywhere(solve, *sizes, *flat, like=flat[1], uncut_entries=entries // 10 + 1)
    return xp.moveaxis(x.reshape(b.shape), last, shared)


def _solve_chunk(L: Array, b: Array, sweeps: Sweeps) -> Array:
    xp = namespace(L, b)
    count, size, taps, r, _ = L.shape
    x = xp.moveaxis(xp.where(storage.is_by_columns(L)[:, None, None, None], np.nan, b), 0, -1)
    window = xp.zeros((taps * r, *x.shape[2:]), x.dtype)
    # In reverse mode each product of a row with the window is summed.
    unrolled = linalg.fits_one_kernel(window, r, copies=r)

    def step(
        adjoint: bool, window: Lanes, given: tuple[Array, Array, Lanes]
    ) -> tuple[Lanes, Lanes]:
        index, entries, b = given
        blocks = entries.reshape(taps, r, r, count)
        inside = xp.where(np.arange(taps)[:, None, None, None] <= index, blocks, 0)
        row = inside.swapaxes(0, 1).reshape(r, taps * r, count)
        return (_backward if adjoint else _forward)(window, row, b, unrolled)

    def sweep(window: Lanes, L: Array, x: Array, unroll: int) -> Array:
        for adjoint in sweeps:
            rows = xp.arange(size, dtype=np.int32), L, x
            body = functools.partial(step, adjoint)
            x = xp.scan(body, window, rows, reverse=adjoint, unroll=unroll)[1]
        return x

    # With two axes, a single factor needs no copy to be in lanes.
    entries = xp.moveaxis(L, 0, -1).reshape(size, taps * r * r * count)
    return xp.moveaxis(linalg.run_loop(sweep, r, window, entries, x, copies=r), -1, 0)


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
