"""Factorize `P + lift I` to a residual at rounding level, however near singular it is.

Newton's method stays minimum phase from a constant start. Near a zero its step magnifies any error
in the misfit, so the misfit is computed beyond double precision.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from jmsf.factorization.degenerate import plain
from jmsf.factorization.noise import Noise
from jmsf.limits import MAX_DENSE_UNKNOWNS, MAX_LIFTED_TAPS, MAX_LIFTED_WIDTH
from jmsf.polynomial import circle
from jmsf.polynomial.jacobian import as_change, product_equations, product_jacobian
from jmsf.polynomial.products import exact_misfit
from jmsf.progress import report

_MAX_STEPS = 70  # a step halves a deep stopband, so 30 reach rounding, and a long chain adds more
_SETTLED = 3e-8  # a step leaves its own square as the misfit
# Where P hardly determines its factor, steps stay at up to this size. After a few of them, a damped
# one takes the misfit away without following those directions.
_NOISY, _MOST_NOISY_STEPS, _DAMPING = 1e-4, 6, 1e-8
_LIFTS = (1, 4, 32)  # the grid that measured P's lowest point has rounding errors of its own
_FEWEST_RECURSIVE_TAPS = 1200  # below it the dense solve, which is the stabler, is as fast
_CEPSTRUM_POINTS = 2**24  # a few seconds and a gigabyte

Step = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Lifted(NamedTuple):
    factor: np.ndarray
    misfit: float  # from P itself
    steps: int
    sensitivity: float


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
    reduced = plain.reduce_lifted(P, noise, max(lift, noise.level))
    return Lifted(reduced.factor, reduced.misfit, reduced.steps, reduced.sensitivity)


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
    """The Schur-Cohn recursion of `jmsf.factorization.tangent`, for where JAX cannot be called."""
    h = H[:, 0, 0].conj()
    a, x, reflections = h, change_of_P[:, 0, 0].copy(), []
    for degree in range(len(h) - 1, 0, -1):
        reflections.append(a[degree] / a[0])
        if not abs(reflections[-1]) < 1:
            raise np.linalg.LinAlgError("The iterate is no longer minimum phase.")
        a = a[:degree] - reflections[-1] * a[:0:-1].conj()
        x[degree] /= a[0].real
        x[1:degree] -= x[degree] * a[:0:-1].conj()
    x[0] = x[0].real / (2 * a[0].real)
    for degree, reflection in enumerate(reversed(reflections), 1):
        x[: degree + 1] -= reflection * x[degree::-1].conj()
    return (x - (x[0] - x[0].conj()) / (2 * h[0]) * h).conj()[:, None, None]


def _by_cepstrum(P: np.ndarray, lift: float) -> Lifted:
    """The last resort for a scalar. The lift grows until the grid resolves the lifted zeros."""
    points = scipy.fft.next_fast_len(min(max(_CEPSTRUM_POINTS, 8 * len(P)), 4096 * len(P)))
    power = circle.on_grid(P, points)[:, 0, 0].real
    for steps in range(1, 12):  # noqa: B007  (by the last, the lift is larger than P)
        report(f"cepstrum, with P lifted by {lift:.0e}")
        cepstrum = scipy.fft.ifft(np.log(np.maximum(power, 0) + lift))
        cepstrum[0] /= 2
        cepstrum[(points + 1) // 2 :] = 0
        samples = np.exp(scipy.fft.fft(cepstrum))
        h = scipy.fft.ifft(samples)
        # By Rouché's theorem, dropping a tail that is this small moves no zero across the circle.
        if (np.abs(scipy.fft.fft(np.where(np.arange(points) < len(P), 0, h))) < abs(samples)).all():
            break
        lift *= 100
    H = (h if np.iscomplexobj(P) else h.real)[: len(P), None, None]
    sensitivity = float(np.mean(np.abs(samples) ** -2))
    return Lifted(H, float(np.abs(exact_misfit(P, H)).max()), steps, sensitivity)
