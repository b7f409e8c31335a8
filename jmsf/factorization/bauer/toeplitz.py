"""The block Toeplitz matrix of a product filter: block (i, j) is `P_{j-i}`.

It is that of Kolev, Cooklev and Keinert, section 3.1, whose figure has the blocks transposed.
"""

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Inexact

from jmsf.backends.dispatch import adjoint, namespace
from jmsf.core.arguments import as_array, as_count
from jmsf.core.arrays import Values
from jmsf.core.limits import check_size
from jmsf.factorization.bauer.storage import Band, inside
from jmsf.polynomial.shapes import as_polynomial, block_shape, with_blocks
from jmsf.runtime.adjoints import Rules
from jmsf.runtime.compilation import in_one_program


@in_one_program
def dense_toeplitz(P: ArrayLike, size: int) -> Array:
    """The matrix with `size` block rows, of shape (..., size * r, size * r).

    Args:
        P: `P_0 ... P_n`, of shape (..., n + 1, r, r), or (n + 1,) if scalar.
        size: The number of block rows.

    Returns:
        A Hermitian matrix whose block (i, j) is `P_{j-i}`.

    Example:
        >>> print(jmsf.factorization.dense_toeplitz([5, 2], 2))
        [[5. 2.]
         [2. 5.]]
    """
    product, _ = as_polynomial(P, "P")
    size = as_count(size, "size")
    taps = product.shape[-3]
    check_size("the number of entries of the Toeplitz matrix", product.size // taps * size**2)
    return leading_blocks(product, size, size)


def leading_blocks(
    product: Inexact[Values, "*batch taps r r"], rows: int, columns: int
) -> Inexact[Values, "*batch height width"]:
    """The matrix's top left corner, of so many block rows and columns."""
    xp = namespace(product)
    *batch, taps, r, _ = product.shape
    # Lags -n ... n, and then a zero block for everything outside the band.
    zero = xp.zeros_like(product[..., :1, :, :])
    blocks = xp.concatenate([adjoint(product[..., :0:-1, :, :]), product, zero], axis=-3)
    lag = xp.arange(columns)[None] - xp.arange(rows)[:, None]
    index = xp.where(abs(lag) < taps, lag + taps - 1, 2 * taps - 1)
    return blocks[..., index, :, :].swapaxes(-3, -2).reshape(*batch, rows * r, columns * r)


def banded_toeplitz(P: ArrayLike, size: int) -> Array:
    """The lower band, of shape (..., size, n + 1, r, r): entry [i, k] is block (i, i - k).

    Args:
        P: `P_0 ... P_n`, of shape (..., n + 1, r, r), or (n + 1,) if scalar.
        size: The number of block rows.

    Returns:
        The band, with zeros where `i - k` is negative.

    Example:
        >>> jmsf.factorization.banded_toeplitz([5, 2], 3).shape
        (3, 2, 1, 1)
    """
    product, size = as_array(P, "P"), as_count(size, "size")
    block_shape(product.shape, "P")
    check_size("the number of entries of the band", product.size * size)
    return toeplitz_band(product, size=size)


@in_one_program
def _band(P: Inexact[Values, "..."], size: int) -> Band:
    row = adjoint(with_blocks(P, "P"))[..., None, :, :, :]
    return inside(namespace(P).broadcast_to(row, (*row.shape[:-4], size, *row.shape[-3:])))


def _pull(_: Band, P: Inexact[Values, "*shape"], weight: Band, size: int) -> list[Values]:
    return [adjoint(inside(weight).sum(axis=-4)).reshape(P.shape)]


toeplitz_band = Rules(_band, lambda _, __, change, size: _band(change, size), _pull)
