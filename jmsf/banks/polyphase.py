"""The polyphase form of a filter, and its factorization into degree-one paraunitary stages.

A filter `F_0, F_1, ...` has the polyphase matrix `E(z) = sum_j [F_2j, F_2j+1] z^-j`. If the filter
is orthogonal to its even shifts, then

    E(z) = constant V_1(z) V_2(z) ...,    V(z) = I - Q + Q z^-1,

for projectors `Q`. This is in Vaidyanathan (1993). Our projectors may have any rank.
"""

import numpy as np
from jaxtyping import Bool, Float

from jmsf.backends.dispatch import matmul, namespace
from jmsf.core.arrays import AnyArray, Values, as_values

_MOST_POLISHES = 60  # a regular filter takes five, and one with tiny ends halves its misfit in each


def to_polyphase(taps: Float[AnyArray, "*batch taps rows p"]) -> Float[Values, "*batch n rows 2*p"]:
    """The blocks `[F_2j, F_2j+1]`. An odd number of taps is filled up with a zero one."""
    *batch, count, rows, p = taps.shape
    pairs = lengthened(taps, count + count % 2).reshape(*batch, (count + 1) // 2, 2, rows, p)
    return pairs.swapaxes(-3, -2).reshape(*batch, (count + 1) // 2, rows, 2 * p)


def from_polyphase(blocks: Float[Values, "*batch n rows w"]) -> Float[Values, "*batch 2*n rows p"]:
    *batch, count, rows, width = blocks.shape
    pairs = blocks.reshape(*batch, count, rows, 2, width // 2)
    return pairs.swapaxes(-3, -2).reshape(*batch, 2 * count, rows, width // 2)


def as_rows(taps: Float[Values, "*batch taps rows p"]) -> Float[Values, "*batch rows taps*p"]:
    """`[F_0 F_1 ...]`, in which each row is a scalar filter."""
    *batch, count, rows, p = taps.shape
    return taps.swapaxes(-3, -2).reshape(*batch, rows, count * p)


def lengthened(
    taps: Float[AnyArray, "*batch taps rows p"], length: int, before: int = 0
) -> Float[Values, "*batch length rows p"]:
    """With so many zero taps `before` it, and as many after it as make this `length`."""
    if length == taps.shape[-3]:
        return as_values(taps)
    widths = (before, length - before - taps.shape[-3]), (0, 0), (0, 0)
    return namespace(taps).pad(taps, [*[(0, 0)] * (taps.ndim - 3), *widths])


def shifted_products(
    A: Float[Values, "*#batch n a w"], B: Float[Values, "*#batch n b w"]
) -> Float[Values, "*batch 2*n-1 a b"]:
    """`sum_j A_j B_{j+l}^T` for each shift `l`, with zero in the middle."""
    xp, (count, _, width) = namespace(A, B), A.shape[-3:]
    rows, padded = as_rows(A), as_rows(lengthened(B, 3 * count - 2, before=count - 1))

    def at_shift(shift: Values) -> Values:
        return matmul(rows, xp.dynamic_slice_in_dim(padded, shift * width, count * width, -1).mT)

    return xp.moveaxis(xp.in_turn(at_shift, xp.arange(2 * count - 1)), 0, -3)


def duality_defect(
    filters: Float[AnyArray, "*batch taps rows p"], duals: Float[AnyArray, "*batch taps rows p"]
) -> Float[Values, "*batch"]:
    """The largest entry of `sum_k F_k G_{k+2l}^T - delta_l I`."""
    products = shifted_products(to_polyphase(filters), to_polyphase(duals))
    return abs(products - _unit_impulse(products)).max(axis=(-3, -2, -1))


def orthogonalized(filters: Float[np.ndarray, "taps rows r"]) -> Float[np.ndarray, "taps rows r"]:
    """Orthogonal filters near these, by Gauss-Newton."""
    units = to_polyphase(np.eye(filters.size).reshape(-1, *filters.shape))
    best, least = filters, np.inf
    for _ in range(_MOST_POLISHES):
        blocks = to_polyphase(filters)
        gram = shifted_products(blocks, blocks)
        errors = (gram - _unit_impulse(gram)).ravel()
        if (size := np.abs(errors).max()) < least:
            best, least = filters, size
        if size < 10 * np.finfo(float).eps:
            break
        half = shifted_products(units, blocks)
        slopes = (half + half[:, ::-1].mT).reshape(filters.size, -1).T
        # Directions that matter less than the misfit would take the step far from linear.
        filters = filters - np.linalg.lstsq(slopes, errors, rcond=size)[0].reshape(filters.shape)
    return best


def peel(
    blocks: Float[Values, "*batch n rows w"], negligible: Float[Values, "*batch"] | float
) -> tuple[Float[Values, "*batch rows w"], Float[Values, "n-1 *batch w w"]]:
    """The constant and the projectors, each of the least rank that will do.

    The first and the last block have orthogonal row spaces. If `Q` projects on the last one's, then
    `E(z) V(z)^-1` is one block shorter. A part of that block below `negligible` is taken as zero.
    """
    xp, (*batch, count, rows, width) = namespace(blocks), blocks.shape
    is_last = np.arange(2 * rows) >= rows

    def shorten(blocks: Values, end: Values) -> tuple[Values, Values]:
        last = xp.dynamic_slice_in_dim(blocks, end, 1, -3)[..., 0, :, :]
        # Each direction belongs to the first block or to the last. Pivoting over both assigns it to
        # the one in which it is larger, and so better known.
        both = xp.concatenate([blocks[..., 0, :, :], last], axis=-2)
        basis, delayed = pivoted_basis(both, width, negligible, is_last)
        projector = matmul(basis.mT, basis * delayed[..., None])
        return blocks + _times(xp.roll(blocks, -1, -3) - blocks, projector), projector

    if count == 1:
        return blocks[..., 0, :, :], xp.zeros((0, *batch, width, width), blocks.dtype)
    blocks, projectors = xp.scan(shorten, blocks, xp.arange(1, count), reverse=True)
    return blocks[..., 0, :, :], projectors


def multiply_stages(
    start: Float[Values, "*batch delays rows w"], projectors: Float[Values, "stages *batch w w"]
) -> Float[Values, "*batch delays+stages rows w"]:
    """The inverse of `peel`, for a `start` that has an axis of delays."""
    xp = namespace(start, projectors)

    def delay(blocks: Values, projector: Values) -> tuple[Values, None]:
        return blocks + _times(xp.roll(blocks, 1, -3) - blocks, projector), None

    return xp.scan(delay, lengthened(start, start.shape[-3] + len(projectors)), projectors)[0]


def pivoted_basis(
    rows: Float[Values, "*batch m w"],
    count: int,
    negligible: Float[Values, "*batch"] | float,
    marked: Bool[np.ndarray, " m"] | bool = False,
) -> tuple[Float[Values, "*batch count w"], Bool[Values, "*batch count"]]:
    """Gram-Schmidt, with the largest remaining row first, until that one is `negligible`.

    It gives `count` orthonormal or zero rows, and says which of them came from `marked` ones.
    """
    xp, (*batch, m, width) = namespace(rows), rows.shape

    def extend(k: Values, state: tuple[Values, Values, Values]) -> tuple[Values, Values, Values]:
        rest, basis, origins = state
        energies = (rest**2).sum(axis=-1)
        is_pivot = energies.argmax(axis=-1)[..., None] == np.arange(m)
        pivot = xp.where(is_pivot[..., None], rest, 0).sum(axis=-2, keepdims=True)
        # A second projection removes what the rounding of larger rows has left in a small one.
        pivot = pivot - (_dots(basis, pivot) * basis).sum(axis=-2, keepdims=True)
        size = xp.sqrt(_dots(pivot, pivot))
        unit = pivot / xp.where(size > xp.asarray(negligible)[..., None, None], size, np.inf)
        is_new = np.arange(count) == k
        return (
            xp.where(is_pivot[..., None], 0, rest - _dots(rest, unit) * unit),
            xp.where(is_new[:, None], unit, basis),
            xp.where(is_new, (is_pivot & marked).any(axis=-1, keepdims=True), origins),
        )

    start = rows, xp.zeros((*batch, count, width), rows.dtype), xp.zeros((*batch, count), bool)
    return xp.fori_loop(0, count, extend, start)[1:]


def _dots(rows: Values, row: Values) -> Values:
    return (rows * row).sum(axis=-1, keepdims=True)


def _times(blocks: Values, matrix: Values) -> Values:
    return matmul(blocks, matrix[..., None, :, :])


def _unit_impulse(products: Values) -> np.ndarray:
    """`delta_l I`, in the layout of `shifted_products`."""
    shifts, rows, _ = products.shape[-3:]
    return (np.arange(shifts) == shifts // 2)[:, None, None] * np.eye(rows, dtype=products.dtype)
