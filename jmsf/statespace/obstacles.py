"""Find why a Riccati equation was not solved, and say so."""

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes, adjoint, matmul, outer
from jmsf.backends.dispatch import namespace
from jmsf.factorization.solution import Status
from jmsf.statespace.equation import Equation, on_diagonal

_SQUARINGS = 30  # after which any pole that is inside by the margin has died out
# A pole this near counts as on the circle. Rounding moves a multiple one by up to the second.
_MARGINS = 1e-6, 1e-3


def obstacle(given: Equation) -> Array:
    """`STALLED` only if a solution exists, as it does for a stabilizable pair and a valid cost."""
    xp, n = namespace(given.cost), len(given.dynamics)
    equation, eps = given.scaled(given.start())[0], float(np.finfo(given.cost.dtype).eps)
    cost = equation.cost * given.sign
    lift = on_diagonal(eps**0.5 * (abs(linalg.diagonal(cost)) + eps), cost)
    indefinite = ~xp.isfinite(linalg.energy(linalg.whiten(cost + lift, cost[:, :1])))
    causes = {
        Status.UNSTABLE: ~is_stable(_unreached(equation), or_marginal=False),
        Status.INDEFINITE: indefinite,
        Status.SINGULAR: _is_singular(equation._replace(cost=cost), n),
    }
    return xp.select([*causes.values()], [*causes], Status.STALLED).astype(np.int32)


def is_stable(A: Lanes, *, or_marginal: bool) -> Array:
    """Whether some power of `A` is small. With `or_marginal`, poles may be on the circle too."""
    xp, power = namespace(A), A
    for _ in range(5):
        power = matmul(power, power)
    # Rounding splits a multiple pole, and the further the faster its powers grow.
    growth, eps = linalg.energy(power), np.finfo(A.dtype).eps
    split = xp.maximum(_MARGINS[0] * growth / len(A), xp.sqrt(eps * growth) / 8)
    margin = xp.clip(split, *_MARGINS) if or_marginal else -_MARGINS[0]

    def square(state: tuple[Lanes, Array, int]) -> tuple[Lanes, Array, int]:
        power, stable, count = state
        return matmul(power, power), stable | (linalg.energy(power) < 1), count + 1

    def unfinished(state: tuple[Lanes, Array, int]) -> Array:
        return (~state[1] & xp.isfinite(linalg.energy(state[0]))).any() & (state[2] < _SQUARINGS)

    return xp.while_loop(unfinished, square, (power / (1 + margin) ** 32, growth < 0, 0))[1]


def _unreached(equation: Equation) -> Lanes:
    """`A` on the states that no input reaches, by Gram-Schmidt on a Krylov space."""
    xp, n = namespace(equation.cost), len(equation.dynamics)
    A, eps = equation.dynamics[:, :n], np.finfo(equation.cost.dtype).eps
    identity, tiny = linalg.identity_like(A), np.finfo(A.dtype).tiny
    B = equation.B / xp.maximum(abs(equation.B).max(axis=0), tiny)
    # A shift leaves the space as it is, and uncovers a fast-sampled system's dynamics.
    unit = A - identity * linalg.diagonal(A).mean(axis=0)
    unit = unit / xp.maximum(linalg.largest(unit), tiny)

    def reach_one_more(_: int, rest: Lanes) -> Lanes:
        new = matmul(rest, matmul(rest, xp.concatenate([B, matmul(unit, identity - rest)], axis=1)))
        sizes = (abs(new) ** 2).sum(axis=0)
        best = xp.where(np.arange(len(sizes))[:, None] == sizes.argmax(axis=0), new, 0)
        vector, size = best.sum(axis=1, keepdims=True), sizes.max(axis=0)
        return rest - outer(vector, vector) / xp.where(size > (100 * eps) ** 2, size, np.inf)

    rest = xp.fori_loop(0, n, reach_one_more, identity)
    return matmul(rest, matmul(A, rest))


def _is_singular(equation: Equation, n: int) -> Array:
    """Whether some input costs nothing at a frequency in general position, and so at all."""
    xp, eps = namespace(equation.cost), np.finfo(equation.cost.dtype).eps
    dynamics, cost = (x.astype(np.promote_types(x.dtype, np.complex64)) for x in equation)
    shifted = complex(np.exp(1j)) * linalg.identity_like(dynamics[:, :n]) - dynamics[:, :n]
    states = linalg.solve_general(shifted, dynamics[:, n:])
    response = xp.concatenate([states, linalg.identity_like(cost[n:, n:])])
    popov = matmul(adjoint(response), matmul(cost, response))
    lowered = popov - on_diagonal(100 * eps * linalg.diagonal(popov), popov)
    return ~xp.isfinite(linalg.energy(linalg.whiten(lowered, popov[:, :1])))


_IN_CONTROL = {
    Status.NOT_FINITE: "The matrices contain NaN or inf, or e is singular.",
    Status.NOT_HERMITIAN: "q or r is not Hermitian.",
    Status.UNSTABLE: (
        "No solution stabilizes the closed loop, because (a, b) is not stabilizable: b does not "
        "reach a mode of a that is on or outside the unit circle."
    ),
    Status.INDEFINITE: (
        "No stabilizing solution was found, and the cost [[q, s], [s^H, r]] is indefinite. There "
        "is none if the cost of an input changes its sign with the frequency."
    ),
    Status.SINGULAR: (
        "The gain is not determined, because r + b^H X b is singular: some combination of the "
        "inputs costs nothing."
    ),
    Status.STALLED: (
        "A stabilizing solution exists, but doubling could not reach two digits of it. That "
        "happens with large unstable poles and few inputs, or several closed-loop poles at one "
        "place on the unit circle."
    ),
}
_IN_FILTERING = _IN_CONTROL | {
    Status.NOT_FINITE: "The model contains NaN or inf.",
    Status.NOT_HERMITIAN: "The covariance is not Hermitian.",
    Status.UNSTABLE: (
        "The model is unstable: it has a pole outside the unit circle, or one on it that no output "
        "shows. For the Kalman gain of an unstable model, use riccati."
    ),
    Status.INDEFINITE: "The covariance is indefinite.",
    Status.SINGULAR: (
        "The spectrum is singular at every frequency, as it is with fewer inputs than outputs. Add "
        "noise to each output."
    ),
}


def describe_obstacle(status: int, filtering: bool) -> str:
    return (_IN_FILTERING if filtering else _IN_CONTROL)[Status(int(status))]
