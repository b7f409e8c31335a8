"""Factorize `P + lift I` to a residual at rounding level, however near singular it is.

Newton's method stays minimum phase from a constant start. Near a zero its step magnifies any error
in the misfit, so the misfit is computed beyond double precision. This runs on the host.

The iteration is that of Wilson (1969), to which we add the lift and the precise misfit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import adjoint
from jmsf.core.arrays import AnyArray, as_values
from jmsf.core.limits import MAX_DENSE_UNKNOWNS, MAX_LIFTED_TAPS, MAX_LIFTED_WIDTH
from jmsf.core.progress import report
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers.cepstrum import Cepstrum
from jmsf.factorization.solvers.doubling import double
from jmsf.factorization.solvers.newton import Solve, converge
from jmsf.factorization.tangent import solve_densely, tangent
from jmsf.polynomial.products import precise_row_misfit, product_of
from jmsf.polynomial.triangular import tidied
from jmsf.runtime.compilation import compiled
from jmsf.runtime.timing import Work, how_many

_DAMPING = 1e-8  # a direction that changes P by less than this is too uncertain to follow
_LIFTS = (1, 4, 32)  # multiples of the lift, since the lowest point of P is itself rounded
_FEWEST_RECURSIVE_TAPS = 1200  # with fewer, the dense solve is as fast, and more stable
_CEPSTRUM_POINTS = 2**24  # a few seconds and a gigabyte
_MOST_LIFTS = 25  # tenfold each, which passes any eigenvalue of a normalized P
_STEPS = 60  # the most that Newton's method takes at one lift
_DOUBLINGS = 45  # by which Bauer's size is past any that rounding allows


class Lifted(NamedTuple):
    factor: np.ndarray
    steps: int
    sensitivity: float


def factorize_lifted(P: np.ndarray, lift: float, noise: Noise, most: float) -> Lifted | None:
    """Factorize a normalized `P` by the best method for its size, or give None if there is none."""
    taps, r, _ = P.shape
    # A matrix has doubling to fall back on, so Newton's method starts only if it can finish.
    is_affordable = r == 1 or how_many(_dense_work(P), Work(in_libraries=most)) > _STEPS
    for solve in _linear_solvers(P) if is_affordable else ():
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


def _dense_work(P: np.ndarray) -> Work:
    return Work(operations=50 * unknowns_of(P) ** 2, in_libraries=unknowns_of(P) ** 3)


def _by_doubling(P: np.ndarray, noise: Noise, lift: float, clear: bool = False) -> Lifted | None:
    """The factor of `P + lift I`, if that is definite to rounding, and if `clear` to its noise."""
    row, steps, evidence, _ = double(_lifted_row(P, lift), _DOUBLINGS)
    if not evidence.converged[0] or not np.isfinite(H := _as_factor(row)).all():
        return None
    if clear and not noise.is_clear_of_circle(evidence.peak, np.abs(P - product_of(H)).max()):
        return None
    return Lifted(H, int(steps[0]), float(evidence.sensitivity[0]))


def _linear_solvers(P: np.ndarray) -> Iterator[Solve]:
    """The ways to take Newton's step. With no zero to impose, the square system needs no QR."""
    if P.shape[-1] == 1 and unknowns_of(P) >= _FEWEST_RECURSIVE_TAPS and len(P) <= MAX_LIFTED_TAPS:
        yield _solve_by_recursion
    if unknowns_of(P) <= MAX_DENSE_UNKNOWNS:
        yield solve_densely


def _newton(P: np.ndarray, lift: float, solve: Solve, near: Lifted | None) -> Lifted | None:
    given = linalg.from_polynomials(P[None])
    identity = linalg.identity_like(given)

    def misfit_of(row: Lanes) -> Lanes:
        report("Newton's method")
        return precise_row_misfit(given, row) + lift * identity

    start = identity * np.sqrt(1 + lift)
    start = linalg.from_polynomials(adjoint(near.factor)[None]) if near else start
    (row, steps, evidence, _), last_step = converge(start, misfit_of, solve, clearance=0, floor=1)
    if not evidence.converged[0]:
        return None
    # Where P hardly determines its factor, the steps stay large. A damped one ends the wandering.
    if last_step**2 > np.finfo(float).eps and unknowns_of(P) <= MAX_DENSE_UNKNOWNS:
        row = row + solve_densely(row, misfit_of(row), _DAMPING)
    in_all = int(steps[0]) + (near.steps if near else 0)
    return Lifted(np.asarray(tidied(_as_factor(row))), in_all, float(evidence.sensitivity[0]))


def _solve_by_recursion(factor: Lanes, change: Lanes) -> Lanes:
    with jax.enable_x64(True):
        return as_values(np.asarray(_long_tangent(factor, change)))


@compiled(work=lambda factor, _: Work(steps=2 * factor.size, kernels=100))
def _long_tangent(factor: Lanes, change: Lanes) -> Lanes:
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


def _lifted_row(P: np.ndarray, lift: float) -> Lanes:
    row = linalg.from_polynomials(P[None])
    return row + lift * linalg.identity_like(row)


def _as_factor(row: AnyArray) -> np.ndarray:
    return adjoint(linalg.to_polynomials(row)[0])
