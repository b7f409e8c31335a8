"""Find why a Riccati equation was not solved, and say so."""

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes, adjoint, matmul, outer
from jmsf.backends.dispatch import namespace
from jmsf.factorization.solution import Status
from jmsf.factorization.stein import is_surely_unstable, sum_series
from jmsf.statespace.equation import Equation, on_diagonal

_MARGIN = 1e-6  # a pole this near counts as on the circle, as one does that was typed in


def obstacle(given: Equation) -> Array:
    """The status of a failure. It is `STALLED` only if a solution exists but was not reached."""
    xp = namespace(given.cost)
    equation, eps = given.scaled(given.start())[0], float(np.finfo(given.cost.dtype).eps)
    cost = equation.cost * given.sign
    lift = on_diagonal(eps**0.5 * (abs(linalg.diagonal(cost)) + eps), cost)
    causes = {
        Status.UNSTABLE: _has_lasting_mode(_unreached(equation)),
        Status.INDEFINITE: ~linalg.is_definite(cost + lift),
        Status.SINGULAR: is_singular(equation._replace(cost=cost)),
    }
    return xp.select([*causes.values()], [*causes], Status.STALLED).astype(np.int32)


def is_unstable(A: Lanes) -> Array:
    """Whether a pole is surely outside the circle. Powers that soon die out spare the search."""
    xp = namespace(A)
    growth = sum_series(A, 0 * A, most=24, rest=0.5)[1]
    doubtful = ~(growth < np.finfo(A.dtype).eps ** -0.25)
    return xp.cond(
        doubtful.any(), lambda: doubtful & is_surely_unstable(A, _MARGIN), lambda: doubtful
    )


def _has_lasting_mode(A: Lanes) -> Array:
    """Whether a pole is on the circle or outside. A multiple one on it splits to both sides."""
    xp = namespace(A)
    poles = xp.for_each_matrix(lambda A: xp.schur(A)[0].diagonal(), linalg.lanes_first(A))
    return abs(poles).max(axis=-1) >= 1 - 4 * len(A) * np.finfo(A.dtype).eps


def _unreached(equation: Equation) -> Lanes:
    """`A` on the states that no input reaches, by Gram-Schmidt on a Krylov space.

    An entry counts as zero only if it is within the rounding of its own terms. So a weak coupling
    reaches its state, however weak it is.
    """
    xp, n = namespace(equation.cost), len(equation.dynamics)
    A, eps = equation.dynamics[:, :n], np.finfo(equation.cost.dtype).eps
    identity, tiny = linalg.identity_like(A), np.finfo(A.dtype).tiny
    B = equation.B / xp.maximum(abs(equation.B).max(axis=0), tiny)
    # A shift leaves the space as it is, and uncovers a fast-sampled system's dynamics.
    unit = A - identity * linalg.diagonal(A).mean(axis=0)
    unit = unit / xp.maximum(linalg.largest(unit), tiny)

    def reach_one_more(_: int, reached: Lanes) -> Lanes:
        moved = xp.concatenate([B, matmul(unit, reached)], axis=1)
        terms = xp.concatenate([abs(B), matmul(abs(unit), abs(reached))], axis=1)
        new = moved - matmul(reached, moved)
        new = xp.where(abs(new) > 100 * eps * (terms + matmul(abs(reached), terms)), new, 0)
        new = new - matmul(reached, new)
        sizes = (abs(new) ** 2).sum(axis=0)
        best = xp.where(np.arange(len(sizes))[:, None] == sizes.argmax(axis=0), new, 0)
        vector, size = best.sum(axis=1, keepdims=True), sizes.max(axis=0)
        return reached + outer(vector, vector) / xp.where(size > tiny, size, np.inf)

    rest = identity - xp.fori_loop(0, n, reach_one_more, 0 * identity)
    return matmul(rest, matmul(A, rest))


def is_singular(equation: Equation) -> Array:
    """Whether some input costs nothing at a frequency in general position, and so at all.

    With a definite `R` none does, even where rounding hides that.
    """
    xp, eps, n = namespace(equation.cost), np.finfo(equation.cost.dtype).eps, len(equation.dynamics)
    dynamics, cost = (x.astype(np.promote_types(x.dtype, np.complex64)) for x in equation)
    shifted = complex(np.exp(1j)) * linalg.identity_like(dynamics[:, :n]) - dynamics[:, :n]
    states = linalg.solve_general(shifted, dynamics[:, n:])
    response = xp.concatenate([states, linalg.identity_like(cost[n:, n:])])
    popov = matmul(adjoint(response), matmul(cost, response))

    def is_definite(A: Lanes) -> Array:
        return linalg.is_definite(A - on_diagonal(100 * eps * linalg.diagonal(A), A))

    return ~is_definite(popov) & ~is_definite(cost[n:, n:])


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
        "The precision ran out: a stabilizing solution exists, but doubling could not reach two "
        "digits of it. That happens with a mode that the inputs barely reach, large poles and few "
        "inputs, or several closed-loop poles at one place on the unit circle. If the matrices "
        "are in single precision, use double."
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
