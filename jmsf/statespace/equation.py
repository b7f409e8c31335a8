"""The Riccati equation `A^H X A - X + Q - K^H W K = 0`, for lanes of problems.

Here `W = R + B^H X B`, the gain is `K = W^-1 (B^H X A + S^H)`, and the closed loop `F = A - B K`.
A batch is packed as (..., 2, n + m, n + m), with `[[A, B], [0, 0]]` and `[[Q, S], [S^H, R]]`.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes, adjoint, matmul
from jmsf.backends.dispatch import namespace
from jmsf.backends.extended import extended_product

_OFF_ROUND = 1.09  # so that the start does not make W singular by a coincidence of round numbers


class Equation(NamedTuple):
    dynamics: Lanes  # [A, B]
    cost: Lanes  # [[Q, S], [S^H, R]]

    @classmethod
    def of(cls, packed: Array, n: int) -> "Equation":
        return cls(linalg.lanes_last(packed[:, 0, :n]), hermitian(linalg.lanes_last(packed[:, 1])))

    @property
    def B(self) -> Lanes:
        return self.dynamics[:, len(self.dynamics) :]

    @property
    def sign(self) -> Array:
        """-1 if the cost is negative. Then so is `X`, which must be approached from below."""
        n, diagonal = len(self.dynamics), linalg.diagonal(self.cost)
        inputs, states = diagonal[n:].sum(axis=0), diagonal[:n].sum(axis=0)
        return 1 - 2 * ((inputs < 0) | ((inputs == 0) & (states < 0))).astype(diagonal.dtype)

    def start(self) -> Array:
        """The diagonal of a definite `X`, in the units of each state as far as they show."""
        xp, n, diagonal = namespace(self.cost), len(self.dynamics), abs(linalg.diagonal(self.cost))
        own, inputs = diagonal[:n], diagonal[n:]
        by_inputs = xp.where((inputs > 0) & (self.B != 0), inputs / abs(self.B) ** 2, np.inf)
        others = xp.where(own.any(axis=0), own.max(axis=0), by_inputs.min(axis=(0, 1)))
        others = xp.minimum(by_inputs.min(axis=1), xp.where(others < np.inf, others, 1))
        return _OFF_ROUND * xp.where(own > 0, own, others)

    def scaled(self, weights: Array) -> tuple["Equation", Array]:
        """The equation in units that put ones on the diagonals of this `X` and W, and the units.

        They are powers of two, so nothing is rounded.
        """
        xp, n = namespace(weights), len(weights)
        inputs = abs(linalg.diagonal(self.cost)[n:]) + (abs(self.B) ** 2 * weights[:, None]).sum(0)
        exponents = xp.frexp(xp.sqrt(xp.concatenate([weights, inputs])))[1]
        units = xp.ldexp(xp.ones_like(exponents, weights.dtype), exponents)
        inverse = 1 / units
        dynamics = self.dynamics * inverse * units[:n, None]
        return Equation(dynamics, self.cost * inverse * inverse[:, None]), units

    def gain(self, X: Lanes) -> tuple[Lanes, Lanes]:
        """`K`, and `W^-1 B^H`."""
        n = len(X)
        both = self.cost[n:] + matmul(matmul(adjoint(self.B), X), self.dynamics)
        right = namespace(X).concatenate([both[:, :n], adjoint(self.B)], axis=1)
        solved = linalg.solve_general(both[:, n:], right)
        return solved[:, :n], solved[:, n:]

    def closed_loop(self, K: Lanes) -> Lanes:
        return self.dynamics[:, : K.shape[1]] - matmul(self.B, K)

    def residual(self, X: Lanes, K: Lanes) -> Lanes:
        """The left side in Joseph's form, which an error in `K` changes only to second order."""
        n, F = len(X), self.closed_loop(K)
        cost = self.cost[:, :n] - matmul(self.cost[:, n:], K)
        total = matmul(adjoint(F), matmul(X, F)) - X + cost[:n] - matmul(adjoint(K), cost[n:])
        return hermitian(total)

    def precise_residual(self, X: Lanes, K: Lanes) -> Lanes:
        """The same to several more digits, for a scaled equation."""
        xp, identity = namespace(X), linalg.identity_like(X)
        feedback = xp.concatenate([identity, -K])
        F, F_low = extended_product(self.dynamics, feedback)
        XF, XF_low = extended_product(X, F)
        cost, cost_low = extended_product(self.cost, feedback)
        left = adjoint(xp.concatenate([F, feedback, identity]))
        total, low = extended_product(left, xp.concatenate([XF, cost, -X]))
        lows = xp.concatenate([XF_low + matmul(X, F_low), cost_low, 0 * X])
        rest = low + matmul(left, lows) + matmul(adjoint(F_low), XF + lows[: len(X)])
        return hermitian(total + rest)

    def rounding(self, X: Lanes, K: Lanes) -> Array:
        """About how far the rounding of the data moves the residual's diagonal."""
        feedback = abs(namespace(X).concatenate([linalg.identity_like(X), K]))
        by_dynamics = abs(matmul(X, self.closed_loop(K))) * matmul(abs(self.dynamics), feedback)
        by_cost = feedback * matmul(abs(self.cost), feedback)
        terms = 2 * by_dynamics.sum(axis=0) + by_cost.sum(axis=0) + abs(linalg.diagonal(X))
        return np.finfo(X.dtype).eps / 2 * terms


def hermitian(A: Lanes) -> Lanes:
    return (A + adjoint(A)) / 2


def on_diagonal(values: Array, like: Lanes) -> Lanes:
    return linalg.identity_like(like) * values
