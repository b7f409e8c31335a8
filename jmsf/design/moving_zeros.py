"""Polynomial postfactors, which reach the factors of P that are not minimum phase."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.core.arguments import as_array, as_numpy, check_finite
from jmsf.polynomial import reflection
from jmsf.polynomial.products import product_of
from jmsf.polynomial.roots import determinant_zeros
from jmsf.polynomial.shapes import as_host_polynomial, restore_form

_REACH = 1e-2  # how roughly a zero may be given


def reflect_zeros(H: ArrayLike, zeros: ArrayLike, *, direction: ArrayLike | None = None) -> Array:
    """Another factor of the same product filter, with each of these zeros moved to `1 / conj(z)`.

    `zeros` are among `jmsf.determinant_zeros(H)`, to two digits or more. One at the origin goes to
    infinity. For a real `H`, the conjugate of a complex zero moves with it, listed or not. List a
    multiple zero as often as it should move. Runs on the host.

    The result is unique up to a constant postfactor, unless `H` loses more than one rank at a
    zero. Then `direction`, a vector of size r, picks the combination of columns that is changed.
    For the origin, `optimize_postfactor(delays=...)` searches for it.

    Args:
        H: One factor, of shape (taps, r, r), or (taps,) if scalar.
        zeros: Those to move.
        direction: See above.

    Returns:
        A factor in the shape of `H`.

    Example:
        >>> print(abs(jmsf.design.reflect_zeros([2, 1], [-0.5])).round(12))
        [1. 2.]
    """
    given = as_array(H, "H")
    factor = as_host_polynomial(given, "H")
    real = np.isrealobj(factor)
    tolerance = float(np.finfo(given.dtype).eps) ** 0.75
    waiting = list(np.atleast_1d(as_numpy(zeros, "zeros")).astype(complex).ravel())
    check_finite(waiting, "zeros")
    r = factor.shape[-1]
    preferred = np.eye(r)[-1] if direction is None else as_numpy(direction, "direction")
    if preferred.shape != (r,):
        raise ValueError(f"direction must have shape ({r},), not {preferred.shape}.")
    scale = np.abs(factor).max(axis=(0, 2), keepdims=True)
    start = factor = factor / np.where(scale == 0, 1, scale)
    while waiting:
        zero = _locate(factor, waiting.pop(0), tolerance)
        if reflection.is_scatter(*_within_the_circle(factor, zero), tolerance):
            if abs(abs(zero) - 1) <= tolerance**0.5:
                continue  # a zero on the circle is its own reflection
            raise ValueError(
                f"{zero:.4g} is only rounding's scatter of a multiple zero on the unit circle, so "
                "there is nothing to reflect. jmsf.circle_zeros lists those zeros."
            )
        factor = _reflect(factor, zero, preferred, tolerance)
        if real and zero.imag:
            factor = reflection.made_real(_reflect(factor, zero.conjugate(), preferred, tolerance))
            partners = [i for i, z in enumerate(waiting) if abs(z - zero.conjugate()) < _REACH]
            waiting = [z for i, z in enumerate(waiting) if i not in partners[:1]]
    if np.abs(product_of(factor) - product_of(start)).max() > tolerance**0.5:
        raise ValueError("These zeros cannot be reflected accurately: they are multiple or close.")
    return restore_form((factor * scale).astype(given.dtype), given.ndim == 1)


def _within_the_circle(factor: np.ndarray, z: complex) -> tuple[np.ndarray, complex]:
    """`H` as a polynomial in `1 / z`, or `z^n H` as one in `z`, whichever has no large power."""
    return (factor, 1 / z) if abs(z) > 1 else (factor[::-1], z)


def _locate(factor: np.ndarray, guess: complex, tolerance: float) -> complex:
    """The zero that `guess` stands for."""
    known = determinant_zeros(factor)
    distances = np.abs(known - guess)
    if not (distances <= _REACH * max(abs(guess), 1)).any():
        listed = np.array2string(known, precision=3)
        raise ValueError(f"{guess:.4g} is not a zero of det H, whose zeros are {listed}.")
    nearest = known[distances.argmin()]
    # Rounding scatters a multiple zero, but leaves the mean of its cluster in place.
    cluster = known[np.abs(known - nearest) <= 1e-3]
    for zero in (0 * guess, cluster.mean(), nearest):
        smallest = np.linalg.svd(
            reflection.value_at(*_within_the_circle(factor, zero)), compute_uv=False
        )[-1]
        if smallest <= tolerance and abs(zero - nearest) <= _REACH:
            break
    return float(zero.real) if abs(zero.imag) <= tolerance else complex(zero)


def _reflect(
    factor: np.ndarray, zero: complex, preferred: np.ndarray, tolerance: float
) -> np.ndarray:
    """Multiply the column that vanishes at `zero` by `(1 - conj(zero) z) / (z - zero)`."""
    _, values, rows = np.linalg.svd(reflection.value_at(*_within_the_circle(factor, zero)))
    null = rows[-1]
    if len(choices := rows[values <= tolerance]) > 1 and (weights := choices @ preferred).any():
        null = weights.conj() @ choices / np.linalg.norm(weights)
    if abs(zero) > 1:
        return reflection.reflected_inward(factor, 1 / zero, null.conj())
    return reflection.reflected_inward(factor[::-1], zero, null.conj())[::-1]
