"""Factorize `P + lift I` to a residual at rounding level, however near singular it is.

Newton's method stays minimum phase from a constant start. Near a zero its step magnifies any error
in the misfit, so the misfit is computed beyond double precision. This runs on the host.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes, from_lane, to_lane
from jmsf.backends.dispatch import adjoint, namespace
from jmsf.core.limits import MAX_DENSE_UNKNOWNS, MAX_LIFTED_TAPS, MAX_LIFTED_WIDTH
from jmsf.core.progress import report
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers.cepstrum import Cepstrum
from jmsf.factorization.solvers.doubling import double
from jmsf.factorization.solvers.structured.refinement import MAX_STEPS, Fit, refine
from jmsf.factorization.tangent import tangent
from jmsf.polynomial.jacobian import as_change, product_equations, product_jacobian
from jmsf.polynomial.products import exact_misfit, product_of
from jmsf.runtime.compilation import compiled
from jmsf.runtime.timing import Work

_DAMPING = 1e-8  # a direction that changes P by less than this is too uncertain to follow
_LIFTS = (1, 4, 32)  # the grid that measured P's lowest point has rounding errors of its own
_FEWEST_RECURSIVE_TAPS = 1200  # below it the dense solve, which is the stabler, is as fast
_CEPSTRUM_POINTS = 2**24  # a few seconds and a gigabyte
_MOST_LIFTS = 25  # tenfold each, which passes any eigenvalue of a normalized P
_DOUBLINGS = 45  # by which Bauer's size is past any that rounding allows

Solve = Callable[[Lanes, Lanes], Lanes]  # the change of a factor for a change of its product


class Lifted(NamedTuple):
    factor: np.ndarray
    steps: int
    sensitivity: float


def factorize_lifted(P: np.ndarray, lift: float, noise: Noise) -> Lifted | None:
    """For a normalized `P`, by the best method that its size allows. None if there is none."""
    taps, r, _ = P.shape
    for solve in _linear_solvers(P):
        # Doubling saves a matrix most of its steps, where it is sure to end at minimum phase.
        near = None if lift or r == 1 else _by_doubling(P, noise, 0, clear=True)
        for times in _LIFTS if lift else (1,):
            if found := _newton(P, lift * times, solve, near):
                return found
    if r == 1:
        return _by_cepstrum(P, max(lift, noise.clearance))
    if (taps - 1) * r > MAX_LIFTED_WIDTH:
        return None
    report("doubling")
    return double_until_definite(P, noise, max(lift, noise.level))


def double_until_definite(P: np.ndarray, noise: Noise, least: float) -> Lifted | None:
    """Factorize a semidefinite `P`, lifted by `least` or by as much more as it takes."""
    attempts = (_by_doubling(P, noise, least * 10**power) for power in range(_MOST_LIFTS))
    return next(filter(None, attempts), None)


def unknowns_of(P: np.ndarray) -> int:
    return P.size * (1 + np.iscomplexobj(P))


def _by_doubling(P: np.ndarray, noise: Noise, lift: float, clear: bool = False) -> Lifted | None:
    """None unless `P + lift I` is definite to rounding, and if `clear` under its noise too."""
    row, steps, evidence = double(_lifted_row(P, lift), _DOUBLINGS)
    if not evidence.converged[0] or not np.isfinite(H := _as_factor(row)).all():
        return None
    if clear and not noise.is_clear_of_circle(evidence.peak, np.abs(P - product_of(H)).max()):
        return None
    return Lifted(H, int(steps[0]), float(evidence.sensitivity[0]))


def _linear_solvers(P: np.ndarray) -> Iterator[Solve]:
    """With no zero to impose the system is square, and these take a fraction of a QR's time."""
    if P.shape[-1] == 1 and unknowns_of(P) >= _FEWEST_RECURSIVE_TAPS and len(P) <= MAX_LIFTED_TAPS:
        yield _solve_by_recursion
    if unknowns_of(P) <= MAX_DENSE_UNKNOWNS:
        yield _solve_densely


def _newton(P: np.ndarray, lift: float, solve: Solve, near: Lifted | None) -> Lifted | None:
    identity = linalg.identity_polynomial(to_lane(P))

    def misfit_of(H: Lanes) -> Lanes:
        return to_lane(exact_misfit(P, from_lane(H))) + lift * identity

    def step(fit: Fit, difference: Lanes) -> Fit:
        report(f"Newton's method, step {fit.steps[0] + 1}")
        change = solve(fit.factor, difference)
        squared_step = (np.abs(change) ** 2).sum(axis=(0, 1, 2))
        return fit._replace(factor=fit.factor + change, squared_step=squared_step)

    start = to_lane(near.factor) if near else identity * np.sqrt(1 + lift)
    end = refine(Fit.starting_at(start, []), misfit_of, step, MAX_STEPS)
    H = end.factor
    if not end.squared_step < _DAMPING:
        return None
    # Where P hardly determines its factor, the steps stay large. A damped one ends the wandering.
    if end.squared_step > np.finfo(float).eps and unknowns_of(P) <= MAX_DENSE_UNKNOWNS:
        H = H + _solve_densely(H, misfit_of(H), _DAMPING)
    # Noise at every lag adds up to a few times its level where it matters.
    sensitivity = 4 * np.abs(solve(H, identity)).max() / np.abs(H).max()
    if not np.isfinite(sensitivity):  # the last step left the minimum phase
        return None
    return Lifted(from_lane(H), int(end.steps[0]) + (near.steps if near else 0), sensitivity)


def _solve_densely(H: Lanes, change_of_P: Lanes, damping: float = 0) -> Lanes:
    matrix, right = product_jacobian(H)[..., 0], product_equations(change_of_P, H)
    if damping:
        ridge = damping * np.eye(len(matrix), len(matrix) + 1)
        R = np.asarray(np.linalg.qr(np.vstack([np.hstack([matrix, right]), ridge]), mode="r"))
        matrix, right = R[:-1, :-1], R[:-1, -1:]
    return as_change(namespace(H).solve(matrix, right), H)


def _solve_by_recursion(H: Lanes, change_of_P: Lanes) -> Lanes:
    with jax.enable_x64(True):
        row = _long_tangent(linalg.to_row(H.conj()), linalg.to_row(change_of_P))
    return linalg.from_row(np.asarray(row)).conj()


@compiled(work=lambda factor, _: Work(steps=2 * factor.size, kernels=100))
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
    return Lifted(_as_factor(row), steps, float(sensitivity[0]))


def _lifted_row(P: np.ndarray, lift: float) -> np.ndarray:
    row = linalg.from_polynomials(P[None])
    return row + lift * linalg.identity_like(row)


def _as_factor(row: np.ndarray) -> np.ndarray:
    return adjoint(linalg.to_polynomials(row)[0])
