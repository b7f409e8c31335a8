"""The Cholesky factor of a block banded matrix, and why there may be none."""

import functools
import math
from typing import NoReturn

import numpy as np
import scipy.linalg
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Inexact

from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import (
    AnyArray,
    Values,
    anywhere,
    as_values,
    from_cpu,
    is_traced,
    known_values,
)
from jmsf.core.limits import MAX_WIDTH, check_size
from jmsf.core.messages import warn
from jmsf.core.overflow import check_variances
from jmsf.factorization.bauer import lapack, recursion, sizing, storage
from jmsf.factorization.bauer.derivatives import factor_adjoint, factor_change
from jmsf.factorization.bauer.layouts import to_lapack
from jmsf.factorization.bauer.storage import Band
from jmsf.factorization.bauer.substitution import solve_at_once
from jmsf.runtime.adjoints import Rules
from jmsf.runtime.chunks import map_chunks_anywhere
from jmsf.runtime.compilation import compiled, in_one_program
from jmsf.runtime.devices import on_shards

_SMALL_PIVOT = 0.01
_REMEDY = (
    "If it is only semidefinite, rounding alone can do that, so add a little to its diagonal. For "
    "the Toeplitz matrix of a product filter, jmsf.Bauer(size) and bauer_rows do that for you."
)


def banded_cholesky(band: ArrayLike) -> Array:
    """The lower Cholesky factor of a Hermitian block banded matrix, stored like its input.

    The cost is `size n^2 r^3`. The SciPy equivalent is `scipy.linalg.cholesky_banded`.

    A matrix that is not positive definite raises, and so does a band that is laid out by columns
    or whose diagonal blocks are not Hermitian. Under `jit` or `vmap` it cannot, and the factor has
    NaN in the faulty row. A matrix that has a factor, but is singular to working precision, gives
    a warning.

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
    A = storage.as_band(band, "band")
    if 0 in A.shape[-4:]:
        return A
    check_size("degree x channels", (A.shape[-3] - 1) * A.shape[-1], MAX_WIDTH)
    if sizing.is_short(A):
        _check(A, L := as_values(lapack.factor(np.asarray(A)[None])[0]))
    elif not is_traced(known_values(L := on_shards(_factor, (A,), range(A.ndim - 4)))):
        _check(*from_cpu((known_values(A), known_values(L))))
    return L


@compiled(work=lambda A: sizing.over_lapack(A.shape))
def factor_batch(A: Band) -> Band:
    size, taps, r, _ = A.shape[-4:]
    flat = A.reshape(math.prod(A.shape[:-4]), size, taps, r, r)
    if isinstance(A, np.ndarray):
        return lapack.factor(flat).reshape(A.shape)
    lanes, (uncut, work) = sizing.cpu_lanes(taps, r), sizing.factor_entries(size, taps, r)
    factors = map_chunks_anywhere(
        recursion.factor_bands, lanes, work, flat, like=flat, uncut_entries=uncut
    )
    return factors.reshape(A.shape)


_factor = Rules(
    factor_batch, lambda L, _, dA: factor_change(L, dA), lambda L, _, C: [factor_adjoint(L, C)]
)


def has_failed(L: Band) -> Values:
    """Whether each block row has failed. Any fault in a row turns its last pivot into NaN."""
    return ~namespace(L).isfinite(L[..., 0, -1, -1])


def explain_breakdown(band: Band, factor: Band, remedy: str) -> NoReturn:
    """Raise with the cause. The band is examined only now, so success costs no pass over it."""
    band, factor = (as_values(np.asarray(known_values(array))) for array in (band, factor))
    storage.check_band(band, "band")
    check_variances(band, "band")
    storage.check_hermitian(band)
    *problem, row = np.argwhere(has_failed(factor))[0]
    raise ValueError(
        f"The matrix{storage.at_index(problem)} is not positive definite to working precision: its "
        f"Cholesky factor breaks down in block row {_row_in_group(band[*problem], row)}. {remedy}"
    )


def _row_in_group(band: Inexact[AnyArray, "size taps r r"], first: int) -> int:
    """Rows that are taken together may fail together. SciPy's LAPACK tells which of them did."""
    ab = to_lapack(band[: first + sizing.group_size(*band.shape[1:3])])
    order = scipy.linalg.get_lapack_funcs("pbtrf", [ab])(ab, lower=True)[1]
    return max((order - 1) // band.shape[-1], first)


def _check(A: Band, L: Band) -> None:
    if not anywhere(_has_small_pivot, A, L):
        return
    if anywhere(has_failed, L):
        explain_breakdown(A, L, _REMEDY)
    least = np.asarray(_least_eigenvalue(A, L))
    if len(singular := np.argwhere(~(least > np.finfo(L.dtype).eps))):
        warn(
            f"The matrix{storage.at_index(singular[0])} is singular to working precision: scaled "
            f"to a unit diagonal, its least eigenvalue is about {least[*singular[0]]:.0e}. Its "
            "log-determinant and its solves may have no correct digit."
        )


def _has_small_pivot(A: Band, L: Band) -> Values:
    """Whether a pivot is small or NaN. Only then is the conditioning examined, by two solves."""
    return ~(storage.diagonal(L).real ** 2 > _SMALL_PIVOT * storage.diagonal(A).real)


@in_one_program
def _least_eigenvalue(A: Band, L: Band) -> Values:
    """An upper bound on the least eigenvalue at unit diagonal, by one step of inverse iteration.

    With `D^2` the diagonal of `A`, a generic `g` and `z = D A^-1 D g`, it is `|g^H z| / |z|^2`.
    """
    D = storage.diagonal(A).real.reshape(*A.shape[:-4], -1, 1) ** 0.5
    g = np.resize(_generic(), D.shape[-2:]).astype(D.dtype)
    z = D * from_cpu(solve_at_once(L, D * g, (False, True)))
    return abs((g * z).sum(axis=(-2, -1))) / (abs(z) ** 2).sum(axis=(-2, -1))


@functools.cache
def _generic() -> np.ndarray:
    return np.random.default_rng(0).standard_normal(4099)
