"""Factorize `P + lift I` to a residual at rounding level, however near singular it is.

Newton's method stays minimum phase from a constant start. Near a zero its step magnifies any error
in the misfit, so the misfit is computed beyond double precision.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jmsf.arrays import adjoint
from jmsf.execution import lanes
from jmsf.execution.executors import Cost
from jmsf.execution.programs import compiled
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers.cepstrum import Cepstrum
from jmsf.factorization.solvers.doubling import Doubling
from jmsf.factorization.tangent import tangent
from jmsf.limits import MAX_DENSE_UNKNOWNS, MAX_LIFTED_TAPS, MAX_LIFTED_WIDTH
from jmsf.polynomial.jacobian import as_change, product_equations, product_jacobian
from jmsf.polynomial.products import exact_misfit, product_of
from jmsf.progress import report

_MAX_STEPS = 70  # a step halves a deep stopband, so 30 reach rounding, and a long chain adds more
_SETTLED = 3e-8  # a step leaves its own square as the misfit
# Where P hardly determines its factor, steps stay at up to this size. After a few of them, a damped
# one takes the misfit away without following those directions.
_NOISY, _MOST_NOISY_STEPS, _DAMPING = 1e-4, 6, 1e-8
_LIFTS = (1, 4, 32)  # the grid that measured P's lowest point has rounding errors of its own
_FEWEST_RECURSIVE_TAPS = 1200  # below it the dense solve, which is the stabler, is as fast
_CEPSTRUM_POINTS = 2**24  # a few seconds and a gigabyte
_MOST_LIFTS = 25  # tenfold each, which passes any eigenvalue of a normalized P
_DOUBLING = Doubling(max_steps=45)  # by which Bauer's size is past any that rounding allows

Step = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Lifted(NamedTuple):
    factor: np.ndarray
    misfit: float  # from P itself
    steps: int
    sensitivity: float
    peak: float = np.inf  # a bound on P^-1 around the circle


def factorize_lifted(P: np.ndarray, lift: float, noise: Noise) -> Lifted | None:
    """For a normalized `P`, by the best method that its size allows. None if there is none."""
    taps, r, _ = P.shape
    for step in _steps_for(P):
        for times in _LIFTS if lift else (1,):
            if found := _newton(P, lift * times, step):
                return found
    if r == 1:
        return _by_cepstrum(P, max(lift, noise.clearance))
    if (taps - 1) * r > MAX_LIFTED_WIDTH:
        return None
    report("doubling")
    return double_until_definite(P, noise, max(lift, noise.level))


def by_doubling(P: np.ndarray, noise: Noise, lift: float = 0) -> Lifted | None:
    """None if `P + lift I` is not positive definite to working precision."""
    found = _DOUBLING.iterate(_lifted_row(P, lift), noise)
    if not found.converged[0] or not np.isfinite(H := _as_factor(found.factor)).all():
        return None
    misfit, sensitivity = float(np.abs(P - product_of(H)).max()), float(found.sensitivity[0])
    peak = np.inf if found.memory is None else sensitivity * float(found.memory[0])
    return Lifted(H, misfit, int(found.steps[0]), sensitivity, peak)


def double_until_definite(P: np.ndarray, noise: Noise, least: float) -> Lifted:
    """Factorize a semidefinite `P`, lifted by `least` or by as much more as it takes."""
    for _ in range(_MOST_LIFTS):
        if found := by_doubling(P, noise, least):
            return found
        least *= 10
    raise np.linalg.LinAlgError("No lift makes this P definite.")


def unknowns_of(P: np.ndarray) -> int:
    return P.size * (1 + np.iscomplexobj(P))


def as_lane(polynomial: np.ndarray) -> np.ndarray:
    return polynomial.transpose(1, 2, 0)[..., None]


def _steps_for(P: np.ndarray) -> Iterator[Step]:
    if P.shape[-1] == 1 and unknowns_of(P) >= _FEWEST_RECURSIVE_TAPS and len(P) <= MAX_LIFTED_TAPS:
        yield _recursive_step
    if unknowns_of(P) <= MAX_DENSE_UNKNOWNS:
        yield _dense_step


def _newton(P: np.ndarray, lift: float, step: Step) -> Lifted | None:
    identity = np.zeros_like(P)
    identity[0] = np.eye(P.shape[-1])
    H = identity * np.sqrt(1 + lift)
    noisy_steps = 0
    for steps in range(1, _MAX_STEPS + 1):
        report(f"Newton's method, step {steps}")
        try:
            change = step(H, exact_misfit(P, H) + lift * identity)
            H = H + change
            if not (np.isfinite(H).all() and (np.diagonal(H[0]).real > 0).all()):
                return None
            size = np.linalg.norm(change)
            noisy_steps += int(size < _NOISY)
            if noisy_steps > _MOST_NOISY_STEPS and unknowns_of(P) <= MAX_DENSE_UNKNOWNS:
                H = H + _dense_step(H, exact_misfit(P, H) + lift * identity, _DAMPING)
            if size < _SETTLED or noisy_steps > _MOST_NOISY_STEPS:
                # Noise at every lag adds up to a few times its level where it matters.
                sensitivity = 4 * np.abs(step(H, identity)).max() / np.abs(H).max()
                if not np.isfinite(sensitivity):  # the last step left the minimum phase
                    return None
                return Lifted(H, float(np.abs(exact_misfit(P, H)).max()), steps, sensitivity)
        except np.linalg.LinAlgError:
            return None
    return None


def _dense_step(H: np.ndarray, change_of_P: np.ndarray, damping: float = 0) -> np.ndarray:
    lane = as_lane(H)
    right = product_equations(as_lane(change_of_P), lane)
    matrix = product_jacobian(lane)[..., 0]
    if damping:
        ridge = damping * np.eye(len(matrix), len(matrix) + 1)
        R = np.asarray(np.linalg.qr(np.vstack([np.hstack([matrix, right]), ridge]), mode="r"))
        matrix, right = R[:-1, :-1], R[:-1, -1:]
    unknowns = np.linalg.solve(matrix, right)
    return as_change(unknowns, lane)[..., 0].transpose(2, 0, 1)


def _recursive_step(H: np.ndarray, change_of_P: np.ndarray) -> np.ndarray:
    rows = (lanes.from_polynomials(A[None]) for A in (adjoint(H), change_of_P))
    with jax.enable_x64(True):
        return _as_factor(np.asarray(_long_tangent(*rows)))


@compiled(cost=lambda factor, _: Cost(saving=2e-5 * factor.size, compiling=1))
def _long_tangent(factor: np.ndarray, change: np.ndarray) -> np.ndarray:
    return tangent(factor, change)


def _by_cepstrum(P: np.ndarray, lift: float) -> Lifted:
    """The last resort for a scalar. The lift grows until the grid resolves the lifted zeros."""
    solver = Cepstrum(8 * min(max(_CEPSTRUM_POINTS // (8 * len(P)), 1), 512))
    for steps in range(1, 12):  # noqa: B007  (by the last, the lift is larger than P)
        report(f"cepstrum, with P lifted by {lift:.0e}")
        row, sensitivity, minimum_phase = solver.approximate(_lifted_row(P, lift))
        if minimum_phase[0]:
            break
        lift *= 100
    H = _as_factor(row)
    return Lifted(H, float(np.abs(exact_misfit(P, H)).max()), steps, float(sensitivity[0]))


def _lifted_row(P: np.ndarray, lift: float) -> np.ndarray:
    row = lanes.from_polynomials(P[None])
    return row + lift * lanes.identity_like(row)


def _as_factor(row: np.ndarray) -> np.ndarray:
    return adjoint(lanes.to_polynomials(row)[0])
