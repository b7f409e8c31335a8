"""`P = H H*` and the zeros' conditions, linearized together as one real least-squares problem.

Alone, the first is singular at a degenerate factor, since a zero can leave the circle without
changing P to first order. With the conditions it has full rank.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes, adjoint, matmul
from jmsf.backends.dispatch import namespace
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
        xp, blocks = namespace(H), []
        r, rank = H.shape[:2]
        for own, group in zip(zeros, groups, strict=True):
            # The zeros of a tall factor are those of its leading square.
            rows, slopes_of = conditions_at(H[:rank], own, group)
            rows = xp.pad(rows, [(0, 0), (0, r - rank), *[(0, 0)] * 3]) if rank < r else rows
            slopes = as_reals(xp.moveaxis(slopes_of(), 0, 2))
            follow = -adjoint(slopes)
            if slopes.size:
                gram = matmul(adjoint(slopes), slopes)
                ridge = damping[None, None, None] ** 2 + 10 * np.finfo(H.dtype).eps
                follow = linalg.solve(gram * (1 + ridge * linalg.identity_like(gram)), follow)
            blocks.append(_Block(rows, slopes, follow))
        return cls(H, blocks)

    def matrix(self) -> Lanes:
        r, rank, taps, count = self.H.shape
        parts = [product_jacobian(self.H)]
        for block in self.blocks:
            columns = np.eye(rank, dtype=block.rows.dtype)[None, :, None, :, None, None, None]
            slopes = block.rows[:, None, :, None] * columns
            slopes = slopes.reshape(-1, r * rank * taps, block.rows.shape[-2], count)
            parts.append(block.unexplained(real_matrix(slopes, 0, self.H)))
        return namespace(self.H).concatenate(parts)

    def target(self, change_of_P: Lanes) -> Lanes:
        """The right side that changes P, and undoes what H violates of the conditions."""
        parts = [product_equations(change_of_P, self.H)[:, None]]
        for block in self.blocks:
            parts.append(block.unexplained(-as_reals(apply_rows(block.rows, self.H))[:, None]))
        return namespace(change_of_P).concatenate(parts)

    def changes_alone(self, changes: Lanes) -> Lanes:
        """Right sides that only change P, for changes of shape (r, r, taps, columns, lanes)."""
        xp = namespace(changes)
        flat = changes.reshape(*changes.shape[:3], -1)
        equations = product_equations(flat, xp.zeros_like(flat)).reshape(-1, *changes.shape[3:])
        conditions = sum(block.slopes.shape[0] * block.slopes.shape[2] for block in self.blocks)
        return xp.pad(equations, ((0, conditions), (0, 0), (0, 0)))
