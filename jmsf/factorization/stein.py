"""Stein's equation `S = F S F^H + right`, which is the discrete Lyapunov equation.

Smith's squared series (1968) needs nothing but products. But the powers of a matrix that is far
from normal, as most companion matrices are, grow before they decay, and squaring then magnifies
its own rounding. Those equations, and those of an unstable `F`, are solved in a Schur form of `F`
by the method of Bartels and Stewart (1972).
"""

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Complex, Float, Inexact

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes, matmul, outer
from jmsf.backends.dispatch import adjoint, namespace
from jmsf.backends.extended import extended_product
from jmsf.core.arrays import Values

Matrix = Inexact[Values, "n n"]

_MAX_SQUARINGS = 45  # 2^45 terms, more than a zero needs that rounding can tell from the circle
# A derivative trusts the series up to this growth, whose square is about the error in last places.
_DERIVATIVES_GROWTH = 1e3
_MOST_REFINEMENTS = 12
_BALANCING_STEPS = 24
_LARGEST_BY_COLUMNS = 64  # in NumPy, where a larger block is halved so that products do the work


def sum_series(
    F: Lanes, first: Lanes, most: int = _MAX_SQUARINGS, rest: float = 0, limit: float = np.inf
) -> tuple[Lanes, Float[Values, " lanes"]]:
    """`sum_k F^k first F^kH`, with twice as many terms at each step, and how far the powers grew.

    The growth is the largest `|F^k|^2 / n` that was met, or inf if the series did not converge. It
    may be given up at a growth past the `limit`, and may leave out this `rest`, as a share of all.
    """
    xp, goal = namespace(F), max(rest, float(np.finfo(F.dtype).eps))

    def unfinished(state: tuple[Lanes, Lanes, Values, int]) -> Values:
        power, _, peak, count = state
        return ((linalg.energy(power) > goal) & (peak <= limit * len(F))).any() & (count < most)

    def double(state: tuple[Lanes, Lanes, Values, int]) -> tuple[Lanes, Lanes, Values, int]:
        power, total, peak, count = state
        peak = xp.maximum(peak, linalg.energy(power))
        return matmul(power, power), total + _sandwich(power, total), peak, count + 1

    start = F, first, xp.zeros(F.shape[2:], F.real.dtype), 0
    power, total, peak, _ = xp.while_loop(unfinished, double, start)
    return total, xp.where(linalg.energy(power) <= goal, peak / len(F), np.inf)


def solve_stein(F: Lanes, right: Lanes, careful: bool = True) -> Lanes:
    """Solve for a stable `F`, with derivatives from the equation itself.

    The series is used. If `careful`, a lane whose powers grew too far is solved again by a Schur
    form.
    """
    xp = namespace(F)

    def solve(F: Lanes, right: Lanes) -> Lanes:
        S, growth = sum_series(F, right)
        if not careful:
            return S
        doubtful = ~(growth < _DERIVATIVES_GROWTH) & xp.isfinite(linalg.energy(F))
        again = lambda: xp.where(doubtful, solve_by_schur(F, right)[0], S)  # noqa: E731
        return xp.cond(doubtful.any(), again, lambda: S)

    return xp.linear_solve(
        lambda S: S - _sandwich(F, S),
        right,
        solve=lambda _, right: solve(F, right),
        transpose_solve=lambda _, right: solve(F.swapaxes(0, 1), right),
    )


def solve_by_schur(F: Lanes, right: Lanes) -> tuple[Lanes, Float[Values, " lanes"]]:
    """The solution for any `F`, and an estimate of its error, relative to its largest entry."""
    xp = namespace(F, right)
    both = linalg.lanes_last(xp.for_each_matrix(_solved, *map(linalg.lanes_first, (F, right))))
    S, miss = both[: len(F)], linalg.largest(both[len(F) :])
    return S, xp.where(miss == 0, 0, miss / linalg.largest(S))


def _solved(F: Matrix, right: Matrix) -> Inexact[Values, "twice_n n"]:
    """The solution, stacked on a sample of its error.

    A computed Schur form is that of a nearby matrix: `U^-1 F U = T + E`, and `E` alone may cost all
    digits. So it is found in extended precision, and its terms are moved to the right side.
    """
    xp, eps, units = namespace(F, right), np.finfo(F.dtype).eps, balancing(F)
    F, scale = F * units / units[:, None], units[:, None] * units
    T, U = xp.schur(F)
    product, H = xp.matmul, adjoint
    sides = xp.concatenate([F.astype(U.dtype), U], axis=1), xp.concatenate([U, -T])
    high, low = extended_product(*(side[..., None] for side in sides))
    E = product(H(U), (high + low)[..., 0])
    C = product(H(U), product((right / scale).astype(U.dtype), U))

    def back(Y: Matrix) -> Matrix:
        return product(U, product(Y, H(U))) * scale

    def refine(state: tuple[Matrix, Matrix, Matrix, int]) -> tuple[Matrix, Matrix, Matrix, int]:
        Y, _, given, count = state
        step = _in_triangles(T, T, given)
        moved = product(product(E, step), H(T + E)) + product(product(T, step), H(E))
        return Y + step, step, moved, count + 1

    def unfinished(state: tuple[Matrix, Matrix, Matrix, int]) -> Values:
        Y, step, _, count = state
        # The steps shrink geometrically, so the next is about the square of the second.
        goal = eps ** (1 - 1 / xp.maximum(count, 2)).astype(eps.dtype)
        return (count < 2) | ((abs(step).max() > goal * abs(Y).max()) & (count < _MOST_REFINEMENTS))

    zero = xp.zeros_like(C)
    Y, step, _, _ = xp.while_loop(unfinished, refine, (zero, zero, C, xp.zeros((), np.int32)))
    given = product(product(abs(U).T, abs(right / scale)), abs(U))
    terms = product(product(abs(T), abs(Y)), abs(T).T) + abs(Y) + given
    rounding = eps * terms * abs(linalg.generic_like(terms[..., None])[..., 0])
    miss = abs(back(step)) + abs(back(_in_triangles(T, T, rounding.astype(T.dtype))))
    both = xp.concatenate([back(Y), miss.astype(Y.dtype)])
    return both if np.iscomplexobj(F) else both.real


def _in_triangles(
    S: Complex[Values, "m m"], T: Complex[Values, "n n"], C: Complex[Values, "m n"]
) -> Complex[Values, "m n"]:
    """`Y = S Y T^H + C` for upper triangles. From the last column on,

    (I - conj(T_jj) S) Y_j = C_j + S sum_(k > j) conj(T_jk) Y_k.
    """
    xp, (m, n) = namespace(S, T, C), C.shape
    if isinstance(C, np.ndarray):
        return _in_triangles_in_place(S, T, C)
    identity, weights, columns = np.eye(m, dtype=C.dtype), T.conj(), C.T

    def add_column(k: int, found: Values) -> Values:
        j = n - 1 - k
        known = columns[j] + xp.matmul(S, xp.matmul(weights[j], found))
        column = xp.solve_triangular(identity - weights[j, j] * S, known[:, None], lower=False)
        return xp.dynamic_update_slice_in_dim(found, column.T, j, 0)

    return xp.fori_loop(0, n, add_column, xp.zeros_like(columns)).T


def _in_triangles_in_place(S: np.ndarray, T: np.ndarray, C: np.ndarray) -> np.ndarray:
    """The same in NumPy. Divided by `-conj(T_jj)`, the systems differ only on their diagonals."""
    m, n = C.shape
    if n > max(m, _LARGEST_BY_COLUMNS):
        return adjoint(_in_triangles_in_place(T, S, adjoint(C)))
    if m > _LARGEST_BY_COLUMNS:
        later = _in_triangles_in_place(S[m // 2 :, m // 2 :], T, C[m // 2 :])
        rest = C[: m // 2] + S[: m // 2, m // 2 :] @ later @ adjoint(T)
        return np.concatenate([_in_triangles_in_place(S[: m // 2, : m // 2], T, rest), later])
    gemv, trsv = scipy.linalg.get_blas_funcs(("gemv", "trsv"), (C,))
    S, shifted, Y, weights = np.asfortranarray(S), S.copy("F"), C.copy("F"), T.conj()
    diagonal, least = shifted.ravel("F")[:: m + 1], np.finfo(C.dtype).tiny ** 0.25
    poles = np.where(abs(weights.diagonal()) < least, least, weights.diagonal())
    for j, pole in reversed(list(enumerate(poles.tolist()))):
        known = gemv(-1 / pole, S, Y[:, j + 1 :].dot(weights[j, j + 1 :]), -1 / pole, Y[:, j])
        np.subtract(S.diagonal(), 1 / pole, out=diagonal)
        Y[:, j] = trsv(shifted, known)
    return Y


def balancing(F: Matrix) -> Float[Values, " n"]:
    """Powers of two `d` for which each row of `D^-1 F D` is about as large as its column.

    This is Osborne's iteration, with all states at once and so with half its step. It is meant for
    states in very unlike units. A companion matrix would lose digits by it, and is left as it is.
    """
    xp, sizes = namespace(F), abs(F) * (1 - np.eye(len(F), dtype=F.real.dtype))
    floor = xp.maximum(abs(F.diagonal()), 0.1)  # or a state that nothing feeds would have no scale
    ones, worthwhile = xp.ones_like(floor), np.finfo(F.dtype).eps ** (-1 / 3)

    def step(_: int, d: Values) -> Values:
        rows, columns = xp.matmul(sizes, d) / d, xp.matmul(1 / d, sizes) * d
        return d * ((rows + floor) / (columns + floor)) ** 0.25

    def balanced() -> Values:
        return xp.ldexp(ones, xp.frexp(xp.fori_loop(0, _BALANCING_STEPS, step, ones))[1])

    return xp.cond(sizes.max() > worthwhile, balanced, lambda: ones)


def is_surely_unstable(F: Lanes, margin: float) -> Bool[Values, " lanes"]:
    """Whether a pole is outside the circle by this `margin`, and by more than rounding explains.

    Rounding scatters a multiple pole into a ring, within which `F - z I` is singular to working
    precision. So a pole counts only if that matrix is regular at a point between it and the circle.
    """
    xp, n = namespace(F), len(F)

    def of_one(F: Matrix) -> Values:
        units = balancing(F)
        T = xp.schur(F * units / units[:, None])[0]
        generic = linalg.generic_like(T[:, :1, None])[..., 0]
        rounding = 10 * np.finfo(F.dtype).eps * xp.sqrt((abs(T) ** 2).sum())

        def lies_outside(pole: Values) -> Values:
            shifted = T - pole * (0.57 + 0.43 / abs(pole)) * np.eye(n, dtype=T.dtype)
            x = xp.solve_triangular(shifted, generic, lower=False)
            y = xp.solve_triangular(shifted, x / abs(x).max(), lower=False, adjoint=True)
            return rounding * abs(y).max() < 1

        def examine(j: int, found: Values) -> Values:
            is_open = ~found & (abs(T[j, j]) > 1 + margin)
            return xp.cond(is_open, lambda: lies_outside(T[j, j]), lambda: found)

        return xp.fori_loop(0, n, examine, xp.zeros((), bool))

    return xp.for_each_matrix(of_one, linalg.lanes_first(F))


def _sandwich(F: Lanes, S: Lanes) -> Lanes:
    return outer(matmul(F, S), F)
