"""The block Toeplitz matrix of a product filter: block (i, j) is `P_{j-i}`.

It is that of Kolev, Cooklev and Keinert, section 3.1, whose figure has the blocks transposed.
"""

from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import adjoint, namespace
from jmsf.core.arguments import as_count
from jmsf.core.limits import check_size
from jmsf.polynomial.shapes import as_polynomial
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


def leading_blocks(product: Array, rows: int, columns: int) -> Array:
    """The matrix's top left corner, of so many block rows and columns."""
    xp = namespace(product)
    *batch, taps, r, _ = product.shape
    # Lags -n ... n, and then a zero block for everything outside the band.
    zero = xp.zeros_like(product[..., :1, :, :])
    blocks = xp.concatenate([adjoint(product[..., :0:-1, :, :]), product, zero], axis=-3)
    lag = xp.arange(columns)[None] - xp.arange(rows)[:, None]
    index = xp.where(abs(lag) < taps, lag + taps - 1, 2 * taps - 1)
    return blocks[..., index, :, :].swapaxes(-3, -2).reshape(*batch, rows * r, columns * r)


@in_one_program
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
    product, _ = as_polynomial(P, "P")
    size = as_count(size, "size")
    check_size("the number of entries of the band", product.size * size)
    xp = namespace(product)
    inside = xp.arange(product.shape[-3]) <= xp.arange(size)[:, None]
    return xp.where(inside[..., None, None], adjoint(product)[..., None, :, :, :], 0)
