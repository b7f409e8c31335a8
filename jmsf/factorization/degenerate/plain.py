"""Cyclic reduction on the host, where JAX cannot be called. It imposes no structure."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jmsf.arrays import adjoint
from jmsf.factorization.noise import Noise
from jmsf.polynomial.circle import two_sided
from jmsf.polynomial.products import host_product

_MAX_STEPS = 45  # doublings, by which Bauer's size is past any that rounding allows
_MOST_LIFTS = 25  # tenfold each, which passes any eigenvalue of a normalized P


class Plain(NamedTuple):
    factor: np.ndarray
    misfit: float
    steps: int
    sensitivity: float
    definite: bool  # converged, and clear of the circle


def reduce(P: np.ndarray, noise: Noise, lift: float = 0) -> Plain | None:
    """Factorize `P + lift I`. None if that is not positive definite to working precision."""
    taps, r, _ = P.shape
    degree = max(taps - 1, 1)
    width = degree * r
    blocks = np.pad(two_sided(P), ((2 * degree, 2 * degree), (0, 0), (0, 0)))
    index = np.arange(degree)[:, None] - np.arange(2 * degree) + len(blocks) // 2
    inner, coupling = np.hsplit(blocks[index].swapaxes(1, 2).reshape(width, -1), 2)
    inner = inner + lift * np.eye(width)
    innovations = np.hstack([inner[:r], coupling[:r, :r]])
    try:
        for steps in range(1, _MAX_STEPS + 1):  # noqa: B007
            both = _whiten(inner, np.hstack([coupling, adjoint(coupling)]))
            forward, backward = np.hsplit(both, 2)
            from_past = adjoint(forward) @ forward
            innovations[:, :width] -= from_past[:r]
            inner = inner - from_past - adjoint(backward) @ backward
            coupling = -adjoint(backward) @ forward
            if np.abs(coupling).max() < np.finfo(float).eps ** 0.75:
                break
        sensitivity = float(np.linalg.norm(_whiten(inner, np.eye(width, r))) ** 2)
        factor = adjoint(_whiten(innovations[:, :r], innovations)).reshape(-1, r, r)[:taps]
    except np.linalg.LinAlgError:
        return None
    misfit = float(np.abs(P - host_product(factor)).max())
    definite = noise.is_clear_of_circle(sensitivity * degree * 2.0**steps, misfit)
    return Plain(factor, misfit, steps, sensitivity, definite)


def reduce_lifted(P: np.ndarray, noise: Noise, least: float) -> Plain:
    """Factorize a semidefinite `P`, lifted by `least` or by as much more as it takes."""
    for _ in range(_MOST_LIFTS):
        if plain := reduce(P, noise, least):
            return plain
        least *= 10
    raise np.linalg.LinAlgError("No lift makes this P definite.")


def _whiten(S: np.ndarray, B: np.ndarray) -> np.ndarray:
    return scipy.linalg.solve_triangular(np.linalg.cholesky(S), B, lower=True, check_finite=False)
