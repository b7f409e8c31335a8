"""A factor is unique only up to a unitary matrix on its right. Ours has a triangular `C_0`."""

import numpy as np

from jmsf.backends.dispatch import adjoint, namespace
from jmsf.core.arrays import AnyArray, Values

_DEPENDENT = 1e-4  # of the least singular value: a row this near the earlier ones' span is in it


def tidied(H: AnyArray) -> Values:
    """`H` without the rounding errors above the diagonal of `C_0`, or the imaginary ones on it."""
    xp = namespace(H)
    k, i, j = np.indices(H.shape[-3:], sparse=True)
    return xp.where((k > 0) | (i > j), H, xp.where(i == j, H.real, 0))


def canonical(H: np.ndarray) -> np.ndarray:
    """One factor, turned so that `C_0` is in lower echelon form with positive pivots."""
    rotation, triangle = np.linalg.qr(adjoint(H[0, pivot_rows(H[0])]))
    phases = np.exp(1j * np.angle(np.diagonal(triangle)))
    return np.asarray(tidied(H @ (rotation * (phases if np.iscomplexobj(H) else phases.real))))


def pivot_rows(C_0: np.ndarray) -> list[int]:
    """The rows of a matrix with independent columns that are not combinations of earlier rows."""
    r, rank = C_0.shape
    if rank in (0, r):
        return list(range(rank))
    rest, chosen = C_0, []
    tolerance = _DEPENDENT * np.linalg.svd(C_0, compute_uv=False)[-1]
    for index in range(r):
        if (norm := np.linalg.norm(rest[index])) > tolerance:
            chosen.append(index)
            unit = rest[index] / norm
            rest = rest - np.outer(rest @ unit.conj(), unit)
    return chosen[:rank]
