"""Hundreds of low zeros on the circle, as in the stopband of a scalar FIR filter.

The general search takes too long on these. A scalar's zeros can be read off a grid, though, and
each needs only its own few conditions in Gauss-Newton.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jmsf.factorization.degenerate.lifted import as_lane
from jmsf.factorization.degenerate.newton import Fit
from jmsf.factorization.noise import Noise
from jmsf.polynomial import circle
from jmsf.polynomial.chains import Zero, centred_lags, chebyshev_basis
from jmsf.polynomial.jacobian import (
    as_change,
    as_reals,
    product_equations,
    product_jacobian,
    real_matrix,
)
from jmsf.polynomial.products import exact_misfit
from jmsf.progress import report

_HIGHEST = 4  # in a long filter, a higher zero's first derivative that remains is lost in noise
_POINTS_PER_TAP = 128  # parts zeros that are a sixtieth of the usual spacing apart
_DISTINCT = 100  # times the noise: what the first derivative that does not vanish has to exceed
_NEWTON_STEPS = 4  # from within one cell of the grid
_MAX_STEPS = 10  # the lifted start is close, and three or four do
_SETTLED = 1e-9  # a step leaves its own square as the misfit


class Located(NamedTuple):
    """The zeros of one multiplicity. A real P has their conjugates too."""

    multiplicity: int
    angles: np.ndarray


def locate(P: np.ndarray, noise: Noise) -> list[Located] | None:
    """The zeros of H on the circle. None if P is so flat somewhere that noise hides them."""
    n, points = len(P) - 1, _POINTS_PER_TAP * len(P)
    cell, tolerance = 2 * np.pi * n / points, noise.level * circle.spread(P)
    found, centres, radii = [], np.zeros(0), np.zeros(0)
    for multiplicity in range(_HIGHEST, 0, -1):
        # A zero of P of this even order is a simple root of the last derivative that vanishes.
        order = 2 * multiplicity
        last = circle.on_grid(P, points, order - 1)[:, 0, 0].real
        cells = np.flatnonzero((last <= 0) & (np.roll(last, -1) > 0))
        near = circle.Expansion.about(P, cells, points, order)
        offsets = np.full(len(cells), cell / 2)
        for _ in range(_NEWTON_STEPS):
            value, slope = (near.at(offsets, d)[:, 0, 0].real for d in (order - 1, order))
            offsets = np.clip(offsets - np.nan_to_num(value / slope), -cell, 2 * cell)
        values = np.stack([near.at(offsets, d)[:, 0, 0].real for d in range(order + 1)])
        angles = circle.wrap((cells * cell + offsets) / n)
        known = (np.abs(circle.wrap(angles[:, None] - centres)) <= radii).any(axis=1)
        flat = (values[0] <= tolerance) & (abs(values[1:-1]) <= tolerance).all(axis=0) & ~known
        angles, first = angles[flat], values[-1, flat]
        if (first < _DISTINCT * tolerance).any():
            return None
        reach = (10 * tolerance * math.factorial(order) / first) ** (1 / order) / n
        centres, radii = np.append(centres, angles), np.append(radii, reach)
        if np.isrealobj(P):
            on_edge = np.abs(np.sin(angles)) < reach / 100
            angles = np.where(on_edge, np.pi * (np.cos(angles) < 0), angles)
            angles = angles[angles >= 0]
        found += [Located(multiplicity, angles)] * (len(angles) > 0)
    return found


def impose(P: np.ndarray, H: np.ndarray, zeros: list[Located]) -> Fit:
    """Gauss-Newton from `H`, with each zero's conditions as further equations."""
    for steps in range(1, _MAX_STEPS + 1):
        report(f"imposing {sum(len(own.angles) for own in zeros)} zeros, step {steps}")
        lane = as_lane(H)
        right = product_equations(as_lane(exact_misfit(P, H)), lane)
        blocks = [_conditions(lane, own) for own in zeros]
        system = np.vstack(
            [np.hstack([product_jacobian(lane)[..., 0], right]), *(b[0] for b in blocks)]
        )
        size = system.shape[1] - 1
        R = scipy.linalg.qr(system, mode="r", overwrite_a=True, check_finite=False)[0][:size]
        unknowns = scipy.linalg.solve_triangular(R[:, :-1], R[:, -1], check_finite=False)
        H = H + as_change(unknowns[:, None], lane)[0, 0, :, :, None]
        zeros = [
            own._replace(angles=own.angles + follow @ np.append(-unknowns, 1))
            for own, (_, follow) in zip(zeros, blocks, strict=True)
        ]
        if not np.linalg.norm(unknowns) > _SETTLED:
            break
    else:
        return Fit(H, [], np.inf, steps, np.inf)
    inverse = scipy.linalg.solve_triangular(R[:, :-1], np.eye(size), check_finite=False)
    gain = float(np.linalg.norm(inverse, axis=1).max() / np.abs(H).max())
    return Fit(H, _as_zeros(zeros, P), float(np.abs(exact_misfit(P, H)).max()), steps, gain)


def _conditions(H: np.ndarray, zeros: Located) -> tuple[np.ndarray, np.ndarray]:
    """Equations beside their right side, without what a change of angle explains; and that part."""
    h, lags = H[0, 0, :, 0], centred_lags(H.shape[2])
    basis = chebyshev_basis(len(h), zeros.multiplicity)[0].T
    rows = basis[:, :, None] * np.exp(-1j * np.outer(lags, zeros.angles))
    value, slope = (as_reals((vector @ rows)[:, None]) for vector in (h, -1j * lags * h))
    system = np.concatenate([real_matrix(rows, 0, H), -value[:, None]], axis=1)
    follow = (slope[:, None] * system).sum(axis=0) / (slope**2).sum(axis=0)
    rest = system - slope[:, None] * follow
    return rest.swapaxes(1, 2).reshape(-1, system.shape[1]), follow.T


def _as_zeros(located: list[Located], P: np.ndarray) -> list[Zero]:
    zeros = [
        Zero(angle, len(P) - 1, (np.eye(own.multiplicity, 1, dtype=complex),))
        for own in located
        for angle in own.angles
    ]
    paired = [zero for zero in zeros if np.isrealobj(P) and abs(np.sin(zero.angle)) > 1e-9]
    return zeros + [zero.mirrored() for zero in paired]
