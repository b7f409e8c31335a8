"""To and from the layouts in which LAPACK and SciPy keep a band, which are by diagonals.

In the lower one, entry [d, j] is the matrix's (j + d, j). In the upper one, entry [-1 - d, j] is
its (j - d, j).
"""

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Inexact

from jmsf.backends.dispatch import adjoint, namespace
from jmsf.core.arguments import as_array, as_count, as_flag
from jmsf.core.arrays import Values, anywhere, is_traced
from jmsf.core.limits import check_size
from jmsf.factorization.bauer.storage import Band, as_band
from jmsf.runtime.adjoints import Rules, is_differentiated
from jmsf.runtime.compilation import in_one_program

Diagonals = Inexact[Values, "*batch diagonals columns"]


def to_lapack(band: ArrayLike, *, lower: bool = True) -> Array:
    """A band in the layout of SciPy's `cholesky_banded`.

    Of each diagonal block only the lower triangle is read.

    Args:
        band: A matrix's or a factor's, of shape (..., size, n + 1, r, r).
        lower: If so, entry [d, j] is the matrix's (j + d, j). If not, which is SciPy's default,
            entry [-1 - d, j] is its (j - d, j), and a factor `L` becomes `L^H`.

    Returns:
        Shape (..., (n + 1) * r, size * r), with zeros outside the matrix.

    Example:
        >>> print(jmsf.factorization.to_lapack(jmsf.factorization.banded_toeplitz([5, 2], 3)))
        [[5. 5. 5.]
         [2. 2. 0.]]
    """
    return _to_lapack(as_array(as_band(band, "band"), "band"), lower=as_flag(lower, "lower"))


def from_lapack(
    ab: ArrayLike, r: int = 1, *, triangular: bool = False, lower: bool = True
) -> Array:
    """The band of r x r blocks, from the layout of SciPy's `cholesky_banded`.

    It undoes `to_lapack`. If `ab` has `(n + 1) * r` rows, its outer `r - 1` reach into a further
    block. That block is added if they have values there, or if a derivative is being taken. Under
    `jit` neither may be known, and the band or that derivative is then NaN. An `ab` with one more
    diagonal, of zeros, always gets the block.

    Args:
        ab: Of shape (..., rows, size * r).
        r: The size of the blocks.
        triangular: Whether `ab` is a factor. Otherwise the diagonal blocks are made Hermitian.
        lower: The layout, as in `to_lapack`.

    Returns:
        Shape (..., size, n + 1, r, r), with zeros outside the matrix.

    Example:
        >>> print(jmsf.factorization.from_lapack([[5, 6, 7], [1, 2, 0]])[..., 0, 0])
        [[5. 0.]
         [6. 1.]
         [7. 2.]]
    """
    ab, r = as_array(ab, "ab"), as_count(r, "r")
    if ab.ndim < 2 or (ab.shape[-1] and not ab.shape[-2]) or ab.shape[-1] % r:
        raise ValueError(f"ab has shape {ab.shape}, not (..., rows, size * {r}).")
    rows = ab.shape[-2]
    taps = -(-(rows - 1) // r) + 1
    check_size("the number of entries of the band", ab.size // max(rows, 1) * taps * r)
    options = {"r": r, "triangular": triangular, "lower": as_flag(lower, "lower")}
    if r == 1 or rows % r or is_differentiated(ab):
        return _from_lapack(ab, taps=taps, **options)
    if is_traced(ab):
        return _without_last_block(_from_lapack(ab, taps=taps, **options))
    band = _from_lapack(ab, taps=taps, **options)
    return band if anywhere(_fills_last_block, band) else band[..., :-1, :, :]


@in_one_program
def _diagonals(band: Band, lower: bool) -> Diagonals:
    xp, (*batch, size, taps, r, _) = namespace(band), band.shape
    place = xp.arange(size * r, dtype=np.int32)
    offset = xp.arange(taps * r, dtype=np.int32)[:, None]
    row, column = (place + offset, place) if lower else (place, place - offset[::-1])
    lag = row // r - column // r
    places = ((row // r * taps + lag) * r + row % r) * r + column % r
    found = xp.take_clipped(band.reshape(*batch, size * taps * r * r), places, len(batch))
    is_inside = (row < size * r) & (column >= 0) & (lag < taps)
    return xp.where(is_inside, found if lower else found.conj(), 0)


@in_one_program
def _blocks(ab: Diagonals, r: int, taps: int, triangular: bool, lower: bool) -> Band:
    xp, (*batch, rows, columns) = namespace(ab), ab.shape
    lag, i, j = np.indices((taps, r, r), np.int32)
    offset, is_upper = abs(lag * r + i - j), (lag == 0) & (i < j)
    start = r * xp.arange(columns // r, dtype=np.int32)[:, None, None, None]
    column = start + np.where(is_upper, i, j) - lag * r
    places = offset * columns + column if lower else (rows - 1 - offset) * columns + column + offset
    found = xp.take_clipped(ab.reshape(*batch, rows * columns), places, len(batch))
    found = xp.where(is_upper == lower, found.conj(), found) if np.iscomplexobj(ab) else found
    return xp.where((column >= 0) & (offset < rows) & ~(is_upper & bool(triangular)), found, 0)


def _pull_diagonals(_: Values, band: Band, weight: Diagonals, lower: bool) -> list[Values]:
    return [_blocks(weight, band.shape[-1], band.shape[-3], triangular=True, lower=lower)]


def _pull_blocks(
    _: Band, ab: Diagonals, weight: Band, r: int, taps: int, triangular: bool, lower: bool
) -> list[Values]:
    if not triangular:  # an entry below the diagonal also stands for its mirror image
        lag, i, j = np.indices((taps, r, r))
        weight = namespace(weight).where((lag == 0) & (i > j), weight + adjoint(weight), weight)
    whole, rows = _diagonals(weight, lower), ab.shape[-2]
    return [whole[..., :rows, :] if lower else whole[..., taps * r - rows :, :]]


_to_lapack = Rules(_diagonals, lambda _, __, x, lower: _diagonals(x, lower), _pull_diagonals)
_from_lapack = Rules(_blocks, lambda _, __, x, **options: _blocks(x, **options), _pull_blocks)


def _fills_last_block(band: Band) -> Values:
    return (band[..., -1:, :, :] != 0).any(axis=(-4, -3, -2, -1), keepdims=True)


def _shortened(band: Band) -> Values:
    return namespace(band).where(_fills_last_block(band), np.nan, band[..., :-1, :, :])


def _pull_shortened(_: Values, band: Band, weight: Values) -> list[Band]:
    """What a change in the dropped block would do is not known, and must not pass for zero."""
    xp = namespace(weight)
    return [xp.concatenate([weight, xp.full_like(weight[..., :1, :, :], np.nan)], axis=-3)]


_without_last_block = Rules(_shortened, lambda _, __, x: _shortened(x), _pull_shortened)
