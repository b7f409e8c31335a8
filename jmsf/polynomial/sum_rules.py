"""The sum rules, by which scaling functions reproduce polynomials."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.arrays import einsum


def sum_rule_vectors(lowpass: np.ndarray, tolerance: float) -> np.ndarray:
    """The longest series `y(s)` with `y(2s) M(s) = y(s)` and `y(2s) M(s + i pi) = 0`, as rows.

    `M(s) = sum_k C_k exp(k s) / sqrt(2)`, with k counted from the filter's centre of energy.
    """
    taps, r, _ = lowpass.shape
    energy = (lowpass**2).sum(axis=(1, 2))
    lags = np.arange(taps) - np.arange(taps) @ energy / (energy.sum() or 1)
    both = np.concatenate([lowpass, (-1) ** np.arange(taps)[:, None, None] * lowpass], 2) / 2**0.5
    system = both.sum(axis=0)
    vectors = [np.linalg.svd(system - np.eye(r, 2 * r))[0][:, -1]]
    if np.abs(vectors[0] @ (system - np.eye(r, 2 * r))).max() > tolerance:
        return np.zeros((0, r))
    for order in range(1, taps * r):
        terms = np.stack(
            [
                2.0 ** (i - order)
                * (lags ** (order - i) / math.factorial(order - i))[:, None]
                * (y @ both)
                for i, y in enumerate(vectors)
            ]
        )
        matrix, known = system - 2.0**-order * np.eye(r, 2 * r), terms.sum(axis=(0, 1))
        y = np.linalg.lstsq(matrix.T, -known)[0]
        if np.abs(y @ matrix + known).max() > tolerance * np.abs(terms).sum(axis=(0, 1)).max():
            break
        vectors.append(y)
    return np.array(vectors)


def sum_rule_system(lowpass: Array, order: int) -> Array:
    """The matrix that annihilates `[y_0 ... y_{order-1}]` when those satisfy the sum rules."""
    taps, r, _ = lowpass.shape
    signs = ((-1) ** np.arange(taps)).astype(lowpass.dtype)[:, None, None]
    both = jnp.concatenate([lowpass, signs * lowpass], axis=2) / 2**0.5
    moments = einsum(
        "ak,kij->aij", taylor_terms(np.arange(taps) - (taps - 1) / 2, order, both.dtype), both
    )
    rows = [
        jnp.pad(2**i * moments[: order - i], ((i, 0), (0, 0), (0, 0))).at[i, :, :r].add(-jnp.eye(r))
        for i in range(order)
    ]
    return jnp.stack(rows).swapaxes(1, 2).reshape(order * r, -1)


def taylor_terms(places: np.ndarray, order: int, dtype: np.dtype) -> np.ndarray:
    return np.stack([places**a / math.factorial(a) for a in range(order)]).astype(dtype)
