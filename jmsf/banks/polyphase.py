"""The polyphase form of a filter, and its factorization into degree-one paraunitary stages.

The factorization is in Vaidyanathan (1993). Our stages are projectors of any rank.
"""

from typing import Any

import numpy as np

from jmsf.backends.dispatch import namespace

_MOST_POLISHES = 60  # a regular filter takes five, and one with tiny ends halves its misfit in each


def to_polyphase(taps: Any) -> Any:
    """Blocks `[F_2j, F_2j+1]`: (taps, rows, p) to (ceil(taps / 2), rows, 2 p)."""
    count, rows, p = taps.shape
    padded = namespace(taps).pad(taps, ((0, 1), (0, 0), (0, 0))) if count % 2 else taps
    pairs = padded.reshape(len(padded) // 2, 2, rows, p)
    return pairs.transpose(0, 2, 1, 3).reshape(len(pairs), rows, 2 * p)


def from_polyphase(blocks: Any) -> Any:
    count, rows, width = blocks.shape
    return blocks.reshape(count, rows, 2, -1).transpose(0, 2, 1, 3).reshape(-1, rows, width // 2)


def shifted_products(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """`sum_j A_j B_{j+l}^T` for each shift `l`, with zero in the middle. Batches broadcast."""
    count = A.shape[-3]
    padded = np.pad(B, [(0, 0)] * (B.ndim - 3) + [(count - 1, count - 1), (0, 0), (0, 0)])
    shifts = range(2 * count - 1)
    return np.stack([(A @ padded[..., s : s + count, :, :].mT).sum(-3) for s in shifts], axis=-3)


def duality_defect(filters: np.ndarray, duals: np.ndarray) -> float:
    """The largest entry of `sum_k F_k G_{k+2l}^T - delta_l I`."""
    products = shifted_products(to_polyphase(filters), to_polyphase(duals))
    products[len(products) // 2] -= np.eye(products.shape[-1])
    return float(np.abs(products).max())


def orthogonalized(filters: np.ndarray, fixed_rows: int = 0) -> tuple[np.ndarray, float]:
    """Orthogonal filters near these, of shape (taps, rows, r), by Gauss-Newton; and their misfit.

    The first rows stay as they are, and their own misfit does not count.
    """
    fixed, own = np.split(filters, [fixed_rows], axis=1)
    fixed, units = to_polyphase(fixed), np.eye(own.size).reshape(-1, *own.shape)
    units = np.stack([to_polyphase(unit) for unit in units])
    best, least = own, np.inf
    for _ in range(_MOST_POLISHES):
        blocks = to_polyphase(own)
        gram = shifted_products(blocks, blocks)
        gram[len(blocks) - 1] -= np.eye(own.shape[1])
        errors = np.append(shifted_products(blocks, fixed), gram)
        if (size := np.abs(errors).max()) < least:
            best, least = own, size
        if size < 10 * np.finfo(float).eps:
            break
        half = shifted_products(units, blocks)
        parts = shifted_products(units, fixed), half + half[:, ::-1].mT
        slopes = np.hstack([part.reshape(own.size, -1) for part in parts]).T
        # Directions that matter less than the misfit would take the step far from linear.
        own = own - np.linalg.lstsq(slopes, errors, rcond=size)[0].reshape(own.shape)
    return np.concatenate([filters[:, :fixed_rows], best], axis=1), float(least)


def peel(blocks: np.ndarray, negligible: float) -> tuple[np.ndarray, np.ndarray]:
    """Write paraunitary rows as `constant V_1(z) V_2(z) ...`, with `V = I - Q + Q z^-1`.

    Returns the constant and the projectors `Q`, each of the least rank that will do.
    """
    projectors = []
    while len(blocks) > 1:
        first, last = blocks[0], blocks[-1]
        # The end blocks have orthogonal row spaces. Weighing one against the other gives a small
        # direction to whichever knows it better.
        values, vectors = np.linalg.eigh(_modulus(last) - _modulus(first))
        delayed = vectors[:, values > negligible * np.abs(values).max()]
        projectors.append(delayed @ delayed.T)
        blocks = blocks[:-1] + (blocks[1:] - blocks[:-1]) @ projectors[-1]
    return blocks[0], np.reshape(projectors[::-1], (-1, *[blocks.shape[-1]] * 2))


def multiply_stages(start: Any, projectors: Any) -> Any:
    """The inverse of `peel`, for a `start` that has an axis of delays."""
    xp = namespace(start, projectors)

    def delay(blocks: Any, projector: Any) -> tuple[Any, None]:
        return blocks + xp.matmul(xp.roll(blocks, 1, 0) - blocks, projector), None

    return xp.scan(delay, xp.pad(start, ((0, len(projectors)), (0, 0), (0, 0))), projectors)[0]


def _modulus(block: np.ndarray) -> np.ndarray:
    _, values, rows = np.linalg.svd(block, full_matrices=False)
    return rows.T * values @ rows
