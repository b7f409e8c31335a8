"""Solve `dH H* + H dH* = dP` for `dH`. This is both the derivative and Newton's step.

Everything here is linear in `dP`, and gives NaN where `H` is not minimum phase.
"""

import itertools

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes, adjoint, matmul, outer
from jmsf.backends.dispatch import namespace
from jmsf.core.limits import MAX_WIDTH
from jmsf.factorization.stein import solve_stein
from jmsf.polynomial.jacobian import as_change, product_equations, product_jacobian

_SHORTEST_LEG = 32  # a shorter one saves less than its loop costs
_MOST_LEGS = 3  # three legs do two thirds of the work of one, and more compile longer
_SHORTEST_DENSE = 16  # taps; the recursion for fewer is about as short as a library's own loops


def tangent(factor: Lanes, change: Lanes, careful: bool = False) -> Lanes:
    """The change of a factor's block row, for a `change` of the product filter's.

    A derivative must be `careful`. Newton's step need not be, since its result is judged.
    """
    if len(factor) > 1:
        return _by_stein(factor, change, careful)
    # NumPy works on numbers several times faster than on arrays of one lane.
    lane = 0 if isinstance(factor, np.ndarray) and factor.shape[-1] == 1 else slice(None)
    return _by_schur_cohn(factor[0, :, lane], change[0, :, lane]).reshape(factor.shape)


def suits_dense_tangent(taps: int, r: int, real: bool) -> bool:
    return r == 1 and taps >= _SHORTEST_DENSE and taps * (1 if real else 2) <= MAX_WIDTH


def dense_tangent(factor: Lanes, change: Lanes) -> Lanes:
    """A scalar's `tangent` by a dense solve. That is `O(n^3)`, but has no loop to delay a GPU."""
    taps = namespace(factor).stop_gradient(factor[0]).conj()
    spoiler = 0 * linalg.whiten(*_stability_test(taps))[-1, 0]
    return solve_densely(factor, change) * (1 + spoiler)


def solve_densely(factor: Lanes, change: Lanes, damping: float = 0) -> Lanes:
    """`tangent` for any factor, minimum phase or not. A `damping` is Tikhonov's, for one lane."""
    xp, H = namespace(factor), adjoint(linalg.from_row(factor))
    right = product_equations(linalg.from_row(change), xp.zeros_like(H))[:, None]
    matrix = product_jacobian(H)
    if damping:
        both = xp.concatenate([matrix, right], axis=1)[..., 0]
        ridge = damping * np.eye(len(matrix), len(matrix) + 1)
        R = xp.linalg.qr(xp.concatenate([both, ridge]), mode="r")[..., None]
        matrix, right = R[:-1, :-1], R[:-1, -1:]
    return linalg.to_row(adjoint(as_change(linalg.solve_general(matrix, right), H)))


def _stability_test(a: Array) -> tuple[Lanes, Lanes]:
    """Schur and Cohn's matrix, which is definite just if `a` is minimum phase, and a column."""
    head, tail = a[:-1, None], a[:0:-1, None].conj()
    return namespace(a).sum_down_diagonals(head * adjoint(head) - tail * adjoint(tail), 1), head


def _by_schur_cohn(a: Array, b: Array) -> Array:
    """For scalars, in `O(n^2)`: lower the degree to zero by reflections, solve, and go back up."""
    xp = namespace(a)

    def gains(a: Array, b: Array, degree: Array | int) -> tuple[Array, Array]:
        a_top, b_top = xp.row_at(a, degree), xp.row_at(b, degree)
        reflection = a_top / a[0] * (degree > 0)
        variance = (a[0] - reflection * a_top.conjugate()).real
        return reflection, b_top / xp.where(variance > 0, variance, np.nan)

    def lower(state: list[Array], degree: Array) -> tuple[list[Array], list[Array]]:
        a, b, reflection, top = state
        a = xp.minus_mirror(a, reflection, a, degree)
        b = xp.minus_mirror(b, top, a, degree)
        return [a, b, *gains(a, b, degree - 1)], [reflection, top]

    def lift(x: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        degree, reflection = step
        return xp.minus_mirror(x, reflection, x, degree), None

    # Shapes are static, so the arrays shrink with the degree in a few legs.
    n, first = len(a) - 1, a
    ends = np.unique(np.linspace(0, n, 2 + min(n // _SHORTEST_LEG, _MOST_LEGS - 1)).astype(int))
    state, legs = [a, b, *gains(a, b, n)], []
    for high, low in itertools.pairwise(ends[::-1].tolist()):
        degrees = xp.arange(high, low, -1)
        state = [state[0][: high + 1], state[1][: high + 1], *state[2:]]
        state, steps = xp.scan(lower, state, degrees)
        legs.append((degrees, *steps))
    x = (state[1][:1].real / state[0][:1].real / 2).astype(b.dtype)
    for degrees, reflections, tops in reversed(legs):
        x = xp.concatenate([x, tops[::-1]])
        x, _ = xp.scan(lift, x, (degrees, reflections), reverse=True)
    # The equation leaves the phase free, and C_0 has to stay real.
    return x - (x[:1] - x[:1].conj()) / 2 / first[:1] * first if np.iscomplexobj(x) else x


def _by_stein(factor: Lanes, change: Lanes, careful: bool) -> Lanes:
    """For matrices, with the work of doubling and in memory `(n r)^2`.

    The Gram matrix of the stacked factor changes by `dP`, laid along its first block row and
    column, plus `[[S, 0], [0, 0]] - [[0, 0], [0, S]]`, which leaves the sums along its diagonals
    alone. Its rank stays r exactly when `S` solves a Stein equation in the companion matrix of H.
    """
    xp = namespace(factor)
    r, _, count = factor.shape
    dP_0 = (change[:, :r] + adjoint(change[:, :r])) / 2
    change = xp.concatenate([dP_0, change[:, r:]], axis=1)

    inverse = linalg.invert_lower(adjoint(factor[:, :r]))
    if width := factor.shape[1] - r:
        gain = matmul(adjoint(factor[:, r:]), inverse)
        half = matmul(gain, outer(dP_0, gain) / 2 - change[:, r:])
        shift = xp.eye(width, width - r, dtype=factor.dtype)[..., None]
        companion = xp.concatenate([-gain, xp.repeat(shift, count, axis=-1)], axis=1)
        S = solve_stein(companion, half + adjoint(half), careful)
        change = change + xp.pad(S[:r], ((0, 0), (0, r), (0, 0)))

    # What remains is the derivative of the first block column of a Cholesky factor.
    whitened = matmul(inverse, change)
    corner = outer(whitened[:, :r], inverse)
    lower = corner * (np.tri(r) - np.eye(r) / 2).astype(factor.dtype)[..., None]
    return whitened - matmul(lower, factor)
