"""How a block band is stored, and what can be wrong with one.

A band has shape (..., size, n + 1, r, r), and entry [i, k] is block (i, i - k). The entries with
`k > i` lie outside the matrix.
"""

from typing import TypeAlias

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Inexact, Int

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import adjoint, namespace
from jmsf.core.arguments import as_operand, check_finite
from jmsf.core.arrays import AnyArray, Values, as_values
from jmsf.core.overflow import TOLERATED_UNDERFLOW

Band: TypeAlias = Inexact[Values, "*batch size taps r r"]
AnyBand: TypeAlias = Inexact[AnyArray, "*batch size taps r r"]

# How far a diagonal block may be from Hermitian, relative to its diagonal. This lets pass what
# single precision leaves, and the steps of a check by finite differences.
_TOLERATED_SKEW = 1e-5
_MOST_PIVOT_ROUNDING = 16  # units of rounding, since the errors of many terms mostly cancel


def as_band(data: ArrayLike, name: str) -> Band:
    band = as_operand(data, name)
    is_square = band.ndim >= 4 and band.shape[-1] == band.shape[-2] != 0
    if not is_square or (band.shape[-4] and not band.shape[-3]):
        raise ValueError(
            f"{name} has shape {band.shape}, not (..., size, n + 1, r, r). "
            "jmsf.factorization.from_lapack converts from SciPy's layout."
        )
    return band


def blocks_at(
    band: Inexact[Values, "*batch size taps r columns"],
    row: Int[Values, "..."],
    lag: Int[AnyArray, "..."],
) -> Inexact[Values, "..."]:
    """The blocks `(row, row - lag)`, which are zero outside the matrix or the band."""
    xp, (*batch, size, taps, rows, columns) = namespace(band, row, lag), band.shape
    flat = band.reshape(*batch, size * taps, rows, columns)
    found = xp.take_clipped(flat, row * taps + lag, len(batch))
    is_inside = (lag >= 0) & (lag < taps) & (lag <= row) & (row < size)
    return xp.where(is_inside[..., None, None], found, 0)


def inside(band: AnyBand, triangular: bool = False) -> Band:
    """With zeros outside the matrix, and if it is `triangular` above the diagonal too."""
    xp, (size, taps, r) = namespace(band), band.shape[-4:-1]
    lag, i, j = np.indices((taps, r, r), np.int32)
    is_inside = lag <= xp.arange(size, dtype=np.int32)[:, None, None, None]
    return xp.where(is_inside & ((lag > 0) | (i >= j) | (not triangular)), band, 0)


def diagonal(band: AnyBand) -> Inexact[Values, "*batch size r"]:
    found = as_values(band)[..., 0, :, :].diagonal(0, -2, -1)
    # NumPy's innermost loop follows the order in memory, and should run down the band.
    return found.mT.copy().mT if isinstance(band, np.ndarray) else found


def with_diagonal(values: Inexact[Values, "*batch size r"], like: Band) -> Band:
    """The band of a diagonal matrix."""
    lag, i, j = np.indices(like.shape[-3:])
    found = namespace(values).where((lag == 0) & (i == j), values[..., None, :, None], 0)
    return found.astype(like.dtype)


def has_sound_pivots(
    pivots: Float[AnyArray, "*shape"], variances: Float[AnyArray, "*shape"], width: int
) -> Bool[Values, "..."]:
    """Whether each `L_jj^2` exceeds the rounding of the `width` terms that were taken from `A_jj`.

    A matrix with a smaller pivot is singular to working precision. NaN and inf fail too.
    """
    return pivots**2 > min(2 * width, _MOST_PIVOT_ROUNDING) * np.finfo(pivots.dtype).eps * variances


def is_large_enough(variances: Float[AnyArray, "*shape"]) -> Bool[Values, "..."]:
    return variances >= np.finfo(variances.dtype).tiny / TOLERATED_UNDERFLOW


def hermitian(rows: Inexact[AnyArray, "rows columns lanes"], r: int) -> Lanes:
    """Block rows that start on the diagonal, with their r x r blocks there made Hermitian.

    A block that is far from Hermitian, or that would underflow, gets NaN.
    """
    xp, square = namespace(rows), as_values(rows)[:, : len(rows)]
    block = np.arange(len(rows)) // r
    on_diagonal = (block[:, None] == block)[..., None]
    variances = xp.stack([square[j, j].real for j in range(len(rows))])
    sound = is_large_enough(variances)
    if r > 1 or np.iscomplexobj(rows):
        half = square / 2
        skew = xp.where(on_diagonal, abs(half - linalg.adjoint(half)), 0)
        limit = _skew_limit(rows.dtype) ** 2 * variances
        sound = sound & (skew / variances[:, None] * skew <= limit)
        square = xp.where(on_diagonal, half + linalg.adjoint(half), square)
    return xp.concatenate([xp.where(sound, square, np.nan), rows[:, len(rows) :]], axis=1)


def is_by_columns(bands: AnyBand) -> Bool[Values, "*batch"]:
    """Whether each band has values outside its matrix, and zeros just where LAPACK pads its own."""
    size, taps = bands.shape[-4:-2]
    ends, lag = np.indices((min(size, taps), taps))[..., None, None]
    head, tail = bands[..., :taps, :, :, :], bands[..., -taps:, :, :, :][..., ::-1, :, :, :]

    def holds_values(rows: AnyArray, where: np.ndarray) -> Values:
        return (where & (abs(as_values(rows)) > 0)).any(axis=(-4, -3, -2, -1))

    padded = ~holds_values(tail, ends < lag) & holds_values(tail, (ends == lag) & (lag > 0))
    return padded & holds_values(head, ends < lag)


def check_band(band: AnyBand, name: str) -> None:
    """Refuse what is wrong with a matrix's band and with a factor's alike."""
    check_finite(inside(band), name)
    if len(wrong := np.argwhere(is_by_columns(band))):
        raise ValueError(
            f"{name}{at_index(wrong[0])} looks laid out by columns, with block (i + k, i) at "
            "[i, k]: its first rows have values outside the matrix, and its last rows end in "
            "zeros. Entry [i, k] must be block (i, i - k), and jmsf.factorization.from_lapack "
            "converts from SciPy's layout. If the band is right as it is, set its entries with "
            "k > i to zero."
        )


def check_factor(L: Inexact[np.ndarray, "*batch size taps r r"]) -> None:
    check_band(L, "L")
    if len(zeros := np.argwhere(diagonal(L) == 0)):
        *problem, row, _ = zeros[0]
        raise ValueError(
            f"L{at_index(problem)} is singular: its diagonal has a zero in block row {row}."
        )


def check_hermitian(band: AnyBand) -> None:
    half = band[..., 0, :, :] / 2
    deviations = np.sqrt(abs(diagonal(band)))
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


def _skew_limit(dtype: np.dtype) -> float:
    return max(_TOLERATED_SKEW, float(np.finfo(dtype).eps) ** 0.5)
