"""The log-determinant of a block banded matrix, and the band of its inverse, from its factor.

`log det A = 2 sum_j log |L_jj|`. The inverse `Z` has `Z L = L^-H`, whose lower triangle is only the
diagonal `1 / conj(L_jj)`. That determines the band of `Z`, by the upward sweep of `derivatives`.
"""

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import Values, as_values, from_cpu, is_known_to_fail, known_values
from jmsf.core.overflow import describe_overflow
from jmsf.factorization.bauer import storage
from jmsf.factorization.bauer.derivatives import factor_adjoint, factor_change, hermitian_product
from jmsf.factorization.bauer.storage import Band, diagonal, with_diagonal
from jmsf.runtime.adjoints import Rules
from jmsf.runtime.autodiff import nan_unless
from jmsf.runtime.compilation import in_one_program
from jmsf.runtime.devices import on_shards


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
    if 0 in factor.shape[-4:]:
        return as_values(np.zeros(factor.shape[:-4], np.finfo(factor.dtype).dtype))
    return _checked(
        on_shards(_logdet, (factor,), range(factor.ndim - 4)), factor, "The determinant"
    )


def banded_inverse(L: ArrayLike) -> Array:
    """The entries of `(L L^H)^-1` that lie inside the band.

    If `L L^H` is a precision matrix, these are the marginal variances and the covariances of
    neighbours. The cost is about twice that of `banded_cholesky`, and linear in `size`.

    Args:
        L: A factor from `banded_cholesky`, of shape (..., size, n + 1, r, r).

    Returns:
        The same shape. Entry [i, k] is block (i, i - k), or zero outside the matrix.

    Example:
        >>> L = jmsf.factorization.banded_cholesky(jmsf.factorization.banded_toeplitz([2, -1], 3))
        >>> print(jmsf.factorization.banded_inverse(L)[:, 0].ravel().round(12))
        [0.75 1.   0.75]
    """
    factor = from_cpu(storage.as_band(L, "L"))
    if 0 in factor.shape[-4:]:
        return factor
    return _checked(on_shards(_inverse, (factor,), range(factor.ndim - 4)), factor, "The inverse")


def _checked(result: Values, L: Band, what: str) -> Values:
    if is_known_to_fail(result):
        storage.check_factor(np.asarray(known_values(L)))
        raise ValueError(describe_overflow(what, result))
    return result


def _is_sound(L: Band) -> Values:
    xp, taps = namespace(L), L.shape[-3]
    head, rest = storage.inside(L[..., :taps, :, :, :]), L[..., taps:, :, :, :]
    finite = [xp.isfinite(x).all(axis=(-4, -3, -2, -1)) for x in (head, rest)]
    return finite[0] & finite[1] & ~storage.is_by_columns(L)


@in_one_program
def _sum_of_logs(L: Band) -> Float[Values, "*batch"]:
    return nan_unless(_is_sound(L), 2 * namespace(L).log(abs(diagonal(L))).sum(axis=(-2, -1)))


_logdet = Rules(
    _sum_of_logs,
    lambda _, L, dL: 2 * (diagonal(dL) / diagonal(L)).real.sum(axis=(-2, -1)),
    lambda _, L, weight: [with_diagonal(2 * weight[..., None, None] / diagonal(L).conj(), L)],
)


def _diagonal_blocks_times(factor: float, band: Band) -> Band:
    band = from_cpu(band)
    return namespace(band).where(
        (np.arange(band.shape[-3]) == 0)[:, None, None], factor * band, band
    )


@in_one_program
def _band_of_inverse(L: Band) -> Band:
    Y = factor_adjoint(L, with_diagonal(1 / diagonal(L).conj(), L))
    return nan_unless(_is_sound(L), _diagonal_blocks_times(2, Y))


def _push_inverse(Z: Band, L: Band, dL: Band) -> Band:
    """The lower triangle of `dZ L + Z dL` is the change of `1 / conj(L_jj)`."""
    right = with_diagonal((diagonal(dL) / diagonal(L) ** 2).conj(), L)
    Y = _diagonal_blocks_times(0.5, Z)
    return _diagonal_blocks_times(2, factor_adjoint(L, -right - hermitian_product(Y, dL)))


def _pull_inverse(Z: Band, L: Band, weight: Band) -> list[Band]:
    X = from_cpu(factor_change(L, _diagonal_blocks_times(2, weight)))
    right = with_diagonal((diagonal(X) / diagonal(L) ** 2).conj(), L)
    return [-right - from_cpu(hermitian_product(_diagonal_blocks_times(0.5, Z), X))]


_inverse = Rules(_band_of_inverse, _push_inverse, _pull_inverse)
