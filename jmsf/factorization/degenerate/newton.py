"""Gauss-Newton on `P = H H*`, among the factors that have given zeros on the circle.

Unconstrained, the Jacobian is singular at such a factor, since a zero can leave the circle
without changing P to first order. With the zeros imposed it has full rank again.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jmsf.arrays import adjoint
from jmsf.factorization.degenerate.lifted import as_lane
from jmsf.factorization.solvers.structured.conditions import outer_start
from jmsf.polynomial.chains import Conditions, Zero, interleaved
from jmsf.polynomial.jacobian import product_derivatives
from jmsf.polynomial.products import product_of
from jmsf.progress import report

_MAX_STEPS = 80  # enough to halve an error down to rounding, after a slow start
# The largest problems get the steps that a right structure needs, and not those that a wrong one
# would waste. The budget is in cubes of the number of unknowns, and is about a minute.
_FEWEST_STEPS = 16
_MOST_OPERATIONS = 5e11
_PATIENCE = 3  # steps without a better residual before giving up
_SETTLED = 1e-7  # a step this small is in the range of quadratic convergence


class Fit(NamedTuple):
    factor: np.ndarray
    zeros: list[Zero]
    misfit: float
    steps: int
    sensitivity: float  # the factor's relative error per unit of noise in P


def independent_rows(matrix: np.ndarray, tolerance: float) -> list[int]:
    """The rows that are not combinations of earlier ones."""
    rest, chosen = matrix, []
    for index in range(len(matrix)):
        if (norm := np.linalg.norm(rest[index])) > tolerance:
            chosen.append(index)
            unit = rest[index] / norm
            rest = rest - np.outer(rest @ unit.conj(), unit)
    return chosen


def canonical(H: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """`H` rotated so that `C_0` is in lower echelon form with positive pivots, and their rows."""
    r, rank = H.shape[1:]
    pivots = list(range(r))
    if rank < r:
        pivots = independent_rows(H[0], 1e-4 * np.linalg.svd(H[0], compute_uv=False)[-1])[:rank]
    rotation, triangle = np.linalg.qr(adjoint(H[0, pivots]))
    phases = np.exp(1j * np.angle(np.diagonal(triangle)))
    return H @ (rotation * (phases if np.iscomplexobj(H) else phases.real)), pivots


def far_start(shape: tuple[int, ...], zeros: list[Zero]) -> np.ndarray:
    """A minimum-phase polynomial with these zeros, from which Newton's method converges."""
    taps, r, _ = shape
    rows = _joint_conditions(zeros, taps, np.eye(r)).rows.reshape(-1, taps, r)
    return outer_start(rows.swapaxes(1, 2)[..., None])[..., 0].transpose(2, 0, 1)


def refine(P: np.ndarray, H: np.ndarray, zeros: list[Zero], mixing: np.ndarray) -> Fit:
    """Converge from `H`. The zeros are those of `mixing @ H`, which is square."""
    best = Fit(H, zeros, np.inf, 0, np.inf)
    conditions = _joint_conditions(zeros, len(H), mixing)
    # Until the factor is close, the zeros stay where P put them.
    released, idle, previous = False, 0, np.inf
    affordable = int(_MOST_OPERATIONS / (H.size * (1 + np.iscomplexobj(H))) ** 3)
    for steps in range(1, min(_MAX_STEPS, max(affordable, _FEWEST_STEPS)) + 1):
        report(f"imposing {len(zeros)} zeros, step {steps}")
        active = conditions if released else conditions._replace(slopes=conditions.slopes[:0])
        H, pivots = canonical(H)
        system = _Linearization(P, H, pivots, active)
        change, shifts = system.solve()
        H, size = H + change, float(np.abs(change).max())
        if released and zeros:
            zeros = _move(zeros, shifts)
            conditions = _joint_conditions(zeros, len(H), mixing)
        misfit = float(np.abs(P - product_of(H)).max())
        if not np.isfinite(misfit):
            break
        if released:
            idle = 0 if misfit < best.misfit / 2 else idle + 1
            if misfit < 2 * best.misfit:
                # Zeros that nearly coincide magnify the rounding in their own conditions.
                sensitivity = max(system.sensitivity(), conditions.dependence)
                best = Fit(canonical(H)[0], zeros, misfit, steps, sensitivity)
                if size <= 10 * sensitivity * np.finfo(float).eps:
                    break
            if idle == _PATIENCE:
                break
        released = released or size < _SETTLED or (size >= previous and misfit < _SETTLED)
        previous = size
    return best


class _Linearization:
    """One least-squares step, in real unknowns: free coefficients, then the zeros' parameters."""

    def __init__(self, P: np.ndarray, H: np.ndarray, pivots: list[int], conditions: Conditions):
        self.H, self.pivots = H, pivots
        rows, slopes, _ = conditions
        stacked = H.reshape(-1, H.shape[-1])
        free = np.linalg.qr(adjoint(rows), mode="complete")[0][:, len(rows) :]
        moves = np.einsum("ai,jk->ijak", free, np.eye(H.shape[-1])).reshape(-1, *stacked.shape)
        if np.iscomplexobj(H):
            moves = np.concatenate([moves, 1j * moves])
        # Moving a zero drags the factor along, so that it keeps the zero.
        drags = -adjoint(rows) @ (slopes @ stacked)
        self.drag_norms = np.linalg.norm(drags, axis=(1, 2)) + np.finfo(float).tiny
        drags /= self.drag_norms[:, None, None]
        self.moves = np.concatenate([moves, drags]).reshape(-1, *H.shape)
        self.correction = -(adjoint(rows) @ (rows @ stacked)).reshape(H.shape)
        changes = np.concatenate([self.moves, self.correction[None]])
        augmented = self._equations(_changes_of_product(H, changes), changes[:, 0]).T
        augmented[:, -1] = self._equations(P - product_of(H), 0 * H[0]) - augmented[:, -1]
        triangle = scipy.linalg.qr(augmented, mode="r", overwrite_a=True, check_finite=False)[0]
        self.triangle, self.target = np.split(triangle[: len(self.moves)], [-1], axis=1)

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The change of the factor, and of the zeros' parameters."""
        step = scipy.linalg.solve_triangular(self.triangle, self.target[:, 0], check_finite=False)
        shifts = step[len(step) - len(self.drag_norms) :] / self.drag_norms
        return self.correction + np.tensordot(step, self.moves, 1), shifts

    def sensitivity(self) -> float:
        moves = interleaved(self.moves.reshape(len(self.moves), -1))
        gains = scipy.linalg.solve_triangular(self.triangle, moves, trans="T", check_finite=False)
        return float(np.linalg.norm(gains, axis=0).max() / np.abs(self.H).max())

    def _equations(self, change_of_P: np.ndarray, change_of_C0: np.ndarray) -> np.ndarray:
        """The real equations: P's entries, and those that keep `C_0` in canonical form."""
        block = change_of_C0[..., self.pivots, :]
        gauge = np.triu(block) - block.real * np.eye(len(self.pivots))
        batch = change_of_P.shape[:-3]
        parts = [change_of_P.reshape(*batch, -1), gauge.reshape(*batch, -1)]
        return interleaved(np.concatenate(parts, axis=-1).astype(self.H.dtype))


def _changes_of_product(H: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Of `H H*` to first order, for each of these changes of shape (taps, r, rank)."""
    taps, r, _ = H.shape
    linear, conjugate = (part[..., 0] for part in product_derivatives(as_lane(H)))
    flat = changes.transpose(0, 2, 3, 1).reshape(len(changes), -1)
    both = flat @ linear.T + flat.conj() @ conjugate.T
    return both.reshape(-1, r, r, taps).transpose(0, 3, 1, 2)


def _joint_conditions(zeros: list[Zero], taps: int, mixing: np.ndarray) -> Conditions:
    """The conditions of all the zeros on an unmixed factor, orthonormalized together."""
    width = taps * mixing.shape[1]
    if not zeros:
        return Conditions(np.zeros((0, width)), np.zeros((0, 0, width)), 0)
    separate = [zero.conditions(taps) for zero in zeros]
    unmix = np.kron(np.eye(taps), mixing)
    basis, triangle = np.linalg.qr(adjoint(np.concatenate([own.rows for own in separate]) @ unmix))
    recombine = adjoint(scipy.linalg.solve_triangular(triangle, np.eye(len(triangle))))
    blocks = np.split(recombine, np.cumsum([zero.multiplicity for zero in zeros])[:-1], axis=1)
    slopes = [block @ (own.slopes @ unmix) for block, own in zip(blocks, separate, strict=True)]
    return Conditions(adjoint(basis), np.concatenate(slopes), float(np.abs(recombine).max()))


def _move(zeros: list[Zero], shifts: np.ndarray) -> list[Zero]:
    ends = np.cumsum([zero.parameters for zero in zeros])[:-1]
    return [zero.moved(step) for zero, step in zip(zeros, np.split(shifts, ends), strict=True)]
