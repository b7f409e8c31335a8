"""Move zeros of `det H` across the unit circle, which leaves `H H*` as it is. Runs on the host.

Zeros are given here as `a = 1 / z`, so those outside the circle have `|a| < 1`, and a delay is 0.
"""

import numpy as np
import scipy.linalg

from jmsf.backends.dispatch import adjoint
from jmsf.core.arrays import AnyArray
from jmsf.polynomial.roots import determinant_zeros, scalar_roots

LONGEST_BY_EIGENVALUES = 100  # taps, past which Aberth's method is the faster
_POLISHES = 4  # each doubles the digits
_ON_THE_WAY = np.array([0.25, 0.5, 0.75, 1])  # the places at which a path to the circle is sampled


def value_at(H: AnyArray, a: complex) -> np.ndarray:
    return np.tensordot(a ** np.arange(len(H)), H, 1)


def is_scatter(H: AnyArray, a: complex, noise: float) -> bool:
    """Whether `H` is singular to within `noise` all the way from a zero to the circle.

    Rounding scatters a multiple zero on the circle, and none of its members is really off it.
    """
    path = a + _ON_THE_WAY * (np.exp(1j * np.angle(a)) - a)
    return all(least_gain(H, point) <= noise for point in path)


def is_minimum_phase(H: AnyArray, noise: float) -> bool:
    """Whether each zero outside the circle is only scatter. A tall `H` has a regular top square."""
    r, rank = H.shape[1:]
    zeros = reciprocal_zeros(H[:, :rank])
    if zeros is None:
        return False
    outside = [a for a in zeros if abs(a) < 1]
    if rank < r:  # most zeros of the square are none of the whole
        outside = [a for a in outside if least_gain(H, a) <= noise]
    return all(is_scatter(H, a, noise) for a in outside)


def reciprocal_zeros(H: AnyArray) -> np.ndarray | None:
    """Every finite `a` at which `det H` vanishes, or None if they could not be found."""
    long_scalar = H.shape[-1] == 1 and len(H) > LONGEST_BY_EIGENVALUES
    return scalar_roots(H[:, 0, 0]) if long_scalar else determinant_zeros(H[::-1])


def polished(H: np.ndarray, a: complex) -> complex:
    """A zero after Newton's method, since moving other zeros may have disturbed it."""
    slope = H[1:] * np.arange(1, len(H))[:, None, None]
    for _ in range(_POLISHES):
        left, gains, right = np.linalg.svd(value_at(H, a), full_matrices=False)
        if gains[-1] <= np.finfo(float).eps * value_at(abs(H), abs(a)).max():
            break  # since a step would only follow the rounding
        rate = left[:, -1].conj() @ value_at(slope, a) @ right[-1].conj()
        better = a - gains[-1] / rate if rate else a
        if not (abs(better) < 1 and least_gain(H, better) < gains[-1] / 2):
            break
        a = better
    return a


def reflected_inward(H: np.ndarray, a: complex, null: np.ndarray | None = None) -> np.ndarray:
    """`H` with the zero at `a` moved to `1 / conj(a)`, in the unit vector `null` of `H(a)`."""
    if null is None:
        null = np.linalg.svd(value_at(H, a))[2][-1].conj()
    column = H @ null
    # Dividing from the last coefficient down is the stable direction for |a| < 1.
    bands = np.stack([np.full(len(H) - 1, -a), np.ones(len(H) - 1)])
    quotient = scipy.linalg.solve_banded((0, 1), bands, column[1:], check_finite=False)
    moved = np.pad(quotient, ((0, 1), (0, 0))) - np.conj(a) * np.pad(quotient, ((1, 0), (0, 0)))
    return H + (moved - column)[..., None] * null.conj()


def least_gain(H: AnyArray, a: complex) -> float:
    matrix = value_at(H, a)
    return abs(matrix[0, 0]) if len(matrix) == 1 else np.linalg.svd(matrix, compute_uv=False)[-1]


def made_real(factor: np.ndarray) -> np.ndarray:
    """Undo the constant unitary matrix by which `factor` differs from a real one."""
    rows = factor.reshape(-1, factor.shape[-1])
    rotation, triangle, _ = scipy.linalg.qr(adjoint(rows), pivoting=True)
    return (factor @ (rotation * np.sign(np.diagonal(triangle)))).real
