"""Alpert's multiwavelets, whose scaling functions are the first r Legendre polynomials on [0, 1].

Wavelet i is what remains of polynomial `r + i` on the two halves of the interval, once all earlier
ones are taken out. Little remains of the last ones, so this is done in long decimal numbers.

They are from Alpert (1993), and are computed here for any r.
"""

import decimal

import numpy as np
import scipy.linalg

MOST_POLYNOMIALS = 64
_SPARE_DIGITS = 40  # beyond two for each polynomial, which is more than cancellation takes


def alpert_filters(r: int) -> tuple[np.ndarray, np.ndarray]:
    """Wavelet i has `r + i` vanishing moments, and its next one is positive."""
    with decimal.localcontext(decimal.Context(prec=_SPARE_DIGITS + 2 * r)):
        rows = _on_right_half(r)
        # Even and odd functions are orthogonal already, and each is known by its right half.
        for k in range(r, 2 * r):
            for earlier in rows[k % 2 : k : 2]:
                rows[k] -= earlier * (2 * earlier.dot(rows[k]))
            rows[k] /= (2 * rows[k].dot(rows[k])).sqrt()
    right = rows.astype(float)
    left = right * (-1.0) ** np.add.outer(np.arange(2 * r), np.arange(r))
    both = np.stack([left, right])
    return both[:, :r], both[:, r:]


def discrete_legendre(r: int) -> np.ndarray:
    """Row k is the polynomial of degree k on r equally spaced samples. The rows are orthonormal."""
    k = np.arange(1, r)
    recurrence = k * np.sqrt((r**2 - k**2) / (4 * k**2 - 1)) / 2
    vectors = scipy.linalg.eigh_tridiagonal(np.zeros(r), recurrence)[1]
    return vectors * np.sign(vectors[0])


def _on_right_half(r: int) -> np.ndarray:
    """The first 2 r polynomials, in the first r of those of the right half. All are orthonormal."""
    size = 2 * r
    # On [-1, 1], x p_k = b_k p_{k-1} + b_{k+1} p_{k+1}. On the right half, x is (1 + y) / 2.
    b = np.array([k / decimal.Decimal(abs(4 * k**2 - 1)).sqrt() for k in range(size)])
    rows = np.full((size, size), decimal.Decimal(0))
    rows[0, 0] = decimal.Decimal("0.5").sqrt()
    for k in range(size - 1):
        times_y = np.append(0, b[1:] * rows[k, :-1]) + np.append(b[1:] * rows[k, 1:], 0)
        rows[k + 1] = ((rows[k] + times_y) / 2 - b[k] * rows[k - 1]) / b[k + 1]
    return rows[:, :r]
