"""`P = H H*` and the zeros' conditions, linearized together as one real least-squares problem.

Alone, the first is singular at a degenerate factor, since a zero can leave the circle without
changing P to first order. With the conditions it has full rank.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.arrays import namespace
from jmsf.execution import lanes
from jmsf.execution.lanes import Lanes, adjoint, matmul
from jmsf.factorization.solvers.structured.conditions import Zeros, apply_rows, conditions_at
from jmsf.factorization.solvers.structured.pattern import Group
from jmsf.polynomial.jacobian import as_reals, product_equations, product_jacobian, real_matrix


class _Block(NamedTuple):
    """A group's conditions. Each zero's own parameters are eliminated, so they add no unknowns."""

    rows: Array
    slopes: Lanes  # real, (equations, parameters, zeros, lanes)
    follow: Lanes  # the step in the parameters that best undoes a violation

    def step(self, H: Lanes) -> Array:
        """The change of the parameters that best makes the conditions hold for `H`."""
        if not self.follow.size:
            return self.follow[:, 0]
        return matmul(self.follow, as_reals(apply_rows(self.rows, H))[:, None])[:, 0]

    def unexplained(self, equations: Lanes) -> Lanes:
        """What no change of the parameters can undo, with each zero's equations in turn."""
        if self.follow.size:
            equations = equations + matmul(self.slopes, matmul(self.follow, equations))
        return equations.swapaxes(1, 2).reshape(-1, *equations.shape[1::2])


class System(NamedTuple):
    """The unknowns are the real numbers in the change of H."""

    H: Lanes
    blocks: list[_Block]

    @classmethod
    def at(cls, H: Lanes, zeros: list[Zeros], groups: list[Group], damping: Array) -> "System":
        """With a `damping` near one or above, the zeros stay nearly where they are."""
        blocks = []
        for own, group in zip(zeros, groups, strict=True):
            rows, slopes = conditions_at(H, own, group)
            slopes = as_reals(namespace(H).moveaxis(slopes, 0, 2))
            follow = -adjoint(slopes)
            if slopes.size:
                gram = matmul(adjoint(slopes), slopes)
                ridge = damping[None, None, None] ** 2 + 10 * np.finfo(H.dtype).eps
                follow = lanes.solve(gram * (1 + ridge * lanes.identity_like(gram)), follow)
            blocks.append(_Block(rows, slopes, follow))
        return cls(H, blocks)

    def matrix(self) -> Lanes:
        r, _, taps, count = self.H.shape
        parts = [product_jacobian(self.H)]
        for block in self.blocks:
            columns = np.eye(r, dtype=block.rows.dtype)[None, :, None, :, None, None, None]
            slopes = block.rows[:, None, :, None] * columns
            slopes = slopes.reshape(-1, r * r * taps, block.rows.shape[-2], count)
            parts.append(block.unexplained(real_matrix(slopes, 0, self.H)))
        return namespace(self.H).concatenate(parts)

    def target(self, change_of_P: Lanes, violating: Lanes) -> Lanes:
        """The right side that changes P, and undoes the violations of this factor."""
        parts = [product_equations(change_of_P, violating)[:, None]]
        for block in self.blocks:
            parts.append(block.unexplained(-as_reals(apply_rows(block.rows, violating))[:, None]))
        return namespace(change_of_P).concatenate(parts)
