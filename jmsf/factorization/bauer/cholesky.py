"""The Cholesky factor of a block banded matrix, and why there may be none."""

import math
from typing import NoReturn

import numpy as np
import scipy.linalg
from jax import Array
from jax.typing import ArrayLike

from jmsf.core.arrays import AnyArray, from_cpu, is_known_to_fail, known_values
from jmsf.core.overflow import check_variances
from jmsf.factorization.bauer import recursion, storage
from jmsf.runtime.chunks import map_chunks_anywhere
from jmsf.runtime.compilation import compiled
from jmsf.runtime.devices import on_shards

_REMEDY = (
    "If it is only semidefinite, rounding alone can do that, so add a little to its diagonal. For "
    "the Toeplitz matrix of a product filter, jmsf.Bauer(size) and bauer_rows do that for you."
)


def banded_cholesky(band: ArrayLike) -> Array:
    """The lower Cholesky factor of a Hermitian block banded matrix, stored like its input.

    The cost is `size n^2 r^3`. The SciPy equivalent is `scipy.linalg.cholesky_banded`.

    A matrix that is not positive definite raises, and so does a band that is laid out by columns
    or whose diagonal blocks are not Hermitian. Under `jit` or `vmap` it cannot, and the factor has
    NaN in the faulty row and in those that depend on it.

    Args:
        band: The lower band, of shape (..., size, n + 1, r, r), as `banded_toeplitz` gives it.
            Entry [i, k] is block (i, i - k), and is ignored if `k > i`.

    Returns:
        The factor's band, in the same shape, with zeros outside the matrix.

    Example:
        >>> band = jmsf.factorization.banded_toeplitz([4, 0], 2)
        >>> print(jmsf.factorization.banded_cholesky(band)[:, 0].ravel())
        [2. 2.]
    """
    blocks = storage.as_band(band, "band")
    factor = on_shards(factor_batch, (blocks,), range(blocks.ndim - 4))
    if is_known_to_fail(last_pivots(from_cpu(known_values(factor)))):
        explain_breakdown(blocks, factor, _REMEDY)
    return factor


@compiled(work=lambda bands: recursion.rows_work(bands.shape[-4], bands.size // bands.shape[-4]))
def factor_batch(bands: Array) -> Array:
    size, taps, r, _ = bands.shape[-4:]
    flat = bands.reshape(math.prod(bands.shape[:-4]), size, taps, r, r)
    lanes, (uncut, work) = recursion.cpu_lanes(taps, r), recursion.work_entries(size, taps, r)
    factors = map_chunks_anywhere(
        recursion.factor_bands, lanes, work, flat, like=flat, uncut_entries=uncut
    )
    return factors.reshape(bands.shape)


def last_pivots(factor: Array) -> Array:
    """The last pivot of each block row, which any fault in that row turns into NaN."""
    return factor[..., 0, -1, -1]


def explain_breakdown(band: AnyArray, factor: AnyArray, remedy: str) -> NoReturn:
    """Raise with the cause. The band is examined only now, so success costs no pass over it."""
    band, factor = (np.asarray(known_values(array)) for array in (band, factor))
    storage.check_band(band, "band")
    check_variances(band, "band")
    storage.check_hermitian(band)
    *problem, row = np.argwhere(~np.isfinite(last_pivots(factor)))[0]
    raise ValueError(
        f"The matrix{storage.at_index(problem)} is not positive definite to working precision: its "
        f"Cholesky factor breaks down in block row {_row_in_group(band[*problem], row)}. {remedy}"
    )


def _row_in_group(band: np.ndarray, first: int) -> int:
    """Rows that are taken together may fail together. SciPy's LAPACK tells which of them did."""
    ab = storage.to_lapack(band[: first + recursion.LARGEST_GROUP])
    order = scipy.linalg.get_lapack_funcs("pbtrf", [ab])(ab, lower=True)[1]
    return max((order - 1) // band.shape[-1], first)
