"""Blocked Cholesky factorization of a banded matrix, one block row at a time."""

import math

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.arrays import adjoint, as_array, check_finite, from_cpu, is_traced, matmul, namespace
from jmsf.execution.executors import Cost
from jmsf.execution.programs import compiled
from jmsf.limits import MAX_WIDTH, check_size
from jmsf.ranges import check_variances


def banded_cholesky(band: ArrayLike) -> Array:
    """The lower Cholesky factor of a Hermitian block banded matrix, stored like its input.

    `band` has shape (..., size, n + 1, r, r), and entry [i, k] is block (i, i - k). The cost is
    `size n^2 r^3`. The SciPy equivalent is `scipy.linalg.cholesky_banded`.

    A matrix that is not positive definite raises. Under `jit` it cannot, and the rows from the
    breakdown on are NaN.

    Args:
        band: The lower band, as `banded_toeplitz` gives it.

    Returns:
        The factor's band, in the same shape.

    Example:
        >>> band = jmsf.factorization.banded_toeplitz([4, 0], 2)
        >>> print(jmsf.factorization.banded_cholesky(band)[:, 0].ravel())
        [2. 2.]
    """
    blocks = as_array(band, "band")
    if blocks.ndim < 4 or blocks.shape[-1] != blocks.shape[-2] or 0 in blocks.shape:
        raise ValueError(f"band has shape {blocks.shape}, not (..., size, n + 1, r, r).")
    check_finite(blocks, "band")
    check_variances(blocks, "band")
    factor = from_cpu(_factorize_bands(blocks))
    if not is_traced(factor) and len(broken := np.argwhere(~np.isfinite(factor))):
        *problem, row = (int(i) for i in broken[0, :-3])
        raise ValueError(
            f"The matrix{f' at index {tuple(problem)}' if problem else ''} is not positive "
            f"definite to working precision: its Cholesky factor breaks down in block row {row}."
        )
    return factor


def rows_cost(rows: int) -> Cost:
    return Cost(saving=rows * 6e-5, compiling=1)


@compiled(cost=lambda bands: rows_cost(math.prod(bands.shape[:-3])))
def _factorize_bands(bands: Array) -> Array:
    xp = namespace(bands)

    def factorize_band(band: Array) -> Array:
        return xp.scan(next_row, empty_window(band[0]), band)[1]

    return xp.in_turn(factorize_band, bands.reshape(-1, *bands.shape[-4:])).reshape(bands.shape)


def empty_window(row: Array) -> Array:
    """The window before the first row: an identity that nothing is coupled to."""
    width = (len(row) - 1) * row.shape[-1]
    check_size("degree x channels", width, MAX_WIDTH)
    return namespace(row).eye(width, dtype=row.dtype)


def next_row(window: Array, row: Array) -> tuple[Array, Array]:
    """Extend the factor by the matrix's next block `row`, of shape (n + 1, r, r).

    `window` is the factor's trailing n x n blocks, which are all that a new row depends on.
    Returns the next window and the factor's row.
    """
    xp = namespace(window)
    taps, r, _ = row.shape
    coupling = row[:0:-1].swapaxes(0, 1).reshape(r, len(window))
    left = adjoint(xp.solve_triangular(window, adjoint(coupling)))
    rest = row[0] - matmul(left, adjoint(left))
    corner = xp.cholesky(rest / 2 + adjoint(rest) / 2)
    new_row = xp.concatenate([left, corner], axis=1)
    extended = xp.concatenate([xp.pad(window, ((0, 0), (0, r))), new_row])
    return extended[r:, r:], new_row.reshape(r, taps, r).swapaxes(0, 1)[::-1]
