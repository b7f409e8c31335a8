"""How a block band is stored, what can be wrong with one, and LAPACK's layout of the same.

A band has shape (..., size, n + 1, r, r), and entry [i, k] is block (i, i - k). The entries with
`k > i` lie outside the matrix.
"""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import adjoint, namespace
from jmsf.core.arguments import as_array, as_count, as_operand, check_finite
from jmsf.core.arrays import AnyArray, is_traced, known_values
from jmsf.core.limits import check_size
from jmsf.core.overflow import TOLERATED_UNDERFLOW

# Of a diagonal block, relative to its diagonal. This lets pass what single precision leaves, and
# the steps of a check by finite differences.
_TOLERATED_SKEW = 1e-5


def as_band(data: ArrayLike, name: str) -> Array:
    band = as_operand(data, name)
    if band.ndim < 4 or band.shape[-1] != band.shape[-2] or 0 in band.shape[-4:]:
        raise ValueError(
            f"{name} has shape {band.shape}, not (..., size, n + 1, r, r). "
            "jmsf.factorization.from_lapack converts from SciPy's layout."
        )
    return band


def hermitian(rows: Lanes, r: int) -> Lanes:
    """Block rows that start on the diagonal, with their r x r blocks there made Hermitian.

    A block that is far from Hermitian, or that would underflow, gets NaN.
    """
    xp, square = namespace(rows), rows[:, : len(rows)]
    block = np.arange(len(rows)) // r
    on_diagonal = (block[:, None] == block)[..., None]
    variances = xp.stack([square[j, j].real for j in range(len(rows))])
    sound = variances >= np.finfo(rows.dtype).tiny / TOLERATED_UNDERFLOW
    if r > 1 or np.iscomplexobj(rows):
        half = square / 2
        skew = xp.where(on_diagonal, abs(half - linalg.adjoint(half)), 0)
        sound = sound & (
            skew / variances[:, None] * skew <= _skew_limit(rows.dtype) ** 2 * variances
        )
        square = xp.where(on_diagonal, half + linalg.adjoint(half), square)
    return xp.concatenate([xp.where(sound, square, np.nan), rows[:, len(rows) :]], axis=1)


def is_by_columns(bands: AnyArray) -> AnyArray:
    """Whether each band has values outside its matrix, and zeros just where LAPACK pads its own."""
    size, taps = bands.shape[-4:-2]
    ends, lag = np.indices((min(size, taps), taps))[..., None, None]
    head, tail = bands[..., :taps, :, :, :], bands[..., -taps:, :, :, :][..., ::-1, :, :, :]

    def holds_values(rows: Array, where: np.ndarray) -> Array:
        return (where & (abs(rows) > 0)).any(axis=(-4, -3, -2, -1))

    padded = ~holds_values(tail, ends < lag) & holds_values(tail, (ends == lag) & (lag > 0))
    return padded & holds_values(head, ends < lag)


def check_band(band: np.ndarray, name: str) -> None:
    """Refuse what is wrong with a matrix's band and with a factor's alike."""
    check_finite(_inside(band), name)
    if len(wrong := np.argwhere(is_by_columns(band))):
        raise ValueError(
            f"{name}{at_index(wrong[0])} looks laid out by columns, with block (i + k, i) at "
            "[i, k]: its first rows have values outside the matrix, and its last rows end in "
            "zeros. Entry [i, k] must be block (i, i - k), and jmsf.factorization.from_lapack "
            "converts from SciPy's layout. If the band is right as it is, set its entries with "
            "k > i to zero."
        )


def check_hermitian(band: np.ndarray) -> None:
    half = band[..., 0, :, :] / 2
    deviations = np.sqrt(abs(np.diagonal(band[..., 0, :, :], 0, -2, -1)))
    skew = abs(half - adjoint(half)) / deviations[..., None] / deviations[..., None, :]
    if len(wrong := np.argwhere(skew > _skew_limit(band.dtype))):
        *problem, row, _, _ = wrong[0]
        block = half[*problem, row]
        triangular = np.triu(block, 1).any() != np.tril(block, -1).any()
        raise ValueError(
            f"Diagonal block {row} of the matrix{at_index(problem)} is not Hermitian: it differs "
            f"from its adjoint by {2 * skew[tuple(wrong[0])]:.1e} of its diagonal."
            + (" Fill in both of its triangles." if triangular else "")
        )


def at_index(problem: ArrayLike) -> str:
    """Words for a problem's place in its batch, if it has one."""
    index = tuple(map(int, np.ravel(problem)))
    return f" at index {index}" if index else ""


def to_lapack(band: ArrayLike) -> Array:
    """A band in the layout of SciPy's `cholesky_banded` with `lower=True`.

    Entry [d, j] is the matrix's (j + d, j). Of each diagonal block only the lower triangle is kept.

    Args:
        band: A matrix's or a factor's, of shape (..., size, n + 1, r, r).

    Returns:
        Shape (..., (n + 1) * r, size * r), with zeros outside the matrix.

    Example:
        >>> print(jmsf.factorization.to_lapack(jmsf.factorization.banded_toeplitz([5, 2], 3)))
        [[5. 5. 5.]
         [2. 2. 0.]]
    """
    blocks = as_array(as_band(band, "band"), "band")
    xp = namespace(blocks)
    *batch, size, taps, r, _ = blocks.shape
    column = xp.arange(size * r, dtype=np.int32)
    row = column + xp.arange(taps * r, dtype=np.int32)[:, None]
    lag = row // r - column // r
    places = ((row // r * taps + lag) * r + row % r) * r + column % r
    found = xp.take_clipped(blocks.reshape(*batch, size * taps * r * r), places, len(batch))
    return xp.where((row < size * r) & (lag < taps), found, 0)


def from_lapack(ab: ArrayLike, r: int = 1, *, triangular: bool = False) -> Array:
    """The band of r x r blocks, from the layout of SciPy's `cholesky_banded` with `lower=True`.

    It undoes `to_lapack`. If `ab` has `(n + 1) * r` rows, its last `r - 1` reach into a further
    block. That block is added if they have values there. Under `jit` it cannot be, and the band is
    then NaN, so append a row of zeros to such an `ab`.

    Args:
        ab: Of shape (..., rows, size * r). Entry [d, j] is the matrix's (j + d, j).
        r: The size of the blocks.
        triangular: Whether `ab` is a factor. Otherwise the diagonal blocks are made Hermitian.

    Returns:
        Shape (..., size, n + 1, r, r), with zeros outside the matrix.

    Example:
        >>> print(jmsf.factorization.from_lapack([[5, 6, 7], [1, 2, 0]])[..., 0, 0])
        [[5. 0.]
         [6. 1.]
         [7. 2.]]
    """
    diagonals, r = as_array(ab, "ab"), as_count(r, "r")
    if diagonals.ndim < 2 or 0 in diagonals.shape[-2:] or diagonals.shape[-1] % r:
        raise ValueError(f"ab has shape {diagonals.shape}, not (..., rows, size * {r}).")
    xp = namespace(diagonals)
    *batch, rows, columns = diagonals.shape
    taps = -(-(rows - 1) // r) + 1
    check_size("the number of entries of the band", diagonals.size // rows * taps * r)
    lag, i, j = np.indices((taps, r, r), np.int32)
    offset, is_upper = lag * r + i - j, (lag == 0) & (i < j)
    start = r * xp.arange(columns // r, dtype=np.int32)[:, None, None, None]
    column = start + np.where(is_upper, i, j) - lag * r
    flat = diagonals.reshape(*batch, rows * columns)
    found = xp.take_clipped(flat, abs(offset) * columns + column, len(batch))
    found = xp.where(is_upper, 0 if triangular else found.conj(), found)
    band = xp.where((column >= 0) & (abs(offset) < rows), found, 0)
    if r == 1 or rows % r:
        return band
    overhangs = (known_values(band)[..., -1:, :, :] != 0).any(axis=(-4, -3, -2, -1), keepdims=True)
    if is_traced(overhangs):
        return xp.where(overhangs, np.nan, band[..., :-1, :, :])
    return band if overhangs.any() else band[..., :-1, :, :]


def _inside(band: np.ndarray) -> np.ndarray:
    return np.where(np.tri(*band.shape[-4:-2], dtype=np.bool_)[..., None, None], band, 0)


def _skew_limit(dtype: np.dtype) -> float:
    return max(_TOLERATED_SKEW, float(np.finfo(dtype).eps) ** 0.5)
