"""`P = H H*` and the zeros' conditions, linearized together as one real least-squares problem.

Alone, the first is singular at a degenerate factor, since a zero can leave the circle without
changing P to first order. With the conditions it has full rank.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmsf.execution import lanes
from jmsf.execution.lanes import Lanes, adjoint, matmul
from jmsf.factorization.solvers.structured.conditions import Zeros, apply_rows, conditions_at
from jmsf.factorization.solvers.structured.pattern import Group


class _Block(NamedTuple):
    """A group's conditions. Each zero's own parameters are eliminated, so they add no unknowns."""

    rows: Array
    slopes: Lanes  # real, (equations, parameters, zeros, lanes)
    follow: Lanes  # the step in the parameters that best undoes a violation

    def step(self, H: Lanes) -> Array:
        """The change of the parameters that best makes the conditions hold for `H`."""
        if not self.follow.size:
            return self.follow[:, 0]
        return matmul(self.follow, _as_reals(apply_rows(self.rows, H))[:, None])[:, 0]

    def unexplained(self, equations: Lanes) -> Lanes:
        """What no change of the parameters can undo, with each zero's equations in turn."""
        if self.follow.size:
            equations += matmul(self.slopes, matmul(self.follow, equations))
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
            slopes = _as_reals(jnp.moveaxis(slopes, 0, 2))
            follow = -adjoint(slopes)
            if slopes.size:
                gram = matmul(adjoint(slopes), slopes)
                ridge = damping[None, None, None] ** 2 + 10 * jnp.finfo(H.dtype).eps
                follow = lanes.solve(gram * (1 + ridge * lanes.identity_like(gram)), follow)
            blocks.append(_Block(rows, slopes, follow))
        return cls(H, blocks)

    def matrix(self) -> Lanes:
        r, _, taps, count = self.H.shape
        parts = [_real_matrix(*_product_slopes(self.H), self.H)]
        for block in self.blocks:
            columns = np.eye(r, dtype=block.rows.dtype)[None, :, None, :, None, None, None]
            slopes = block.rows[:, None, :, None] * columns
            slopes = slopes.reshape(-1, r * r * taps, block.rows.shape[-2], count)
            parts.append(block.unexplained(_real_matrix(slopes, jnp.zeros_like(slopes), self.H)))
        return jnp.concatenate(parts)

    def target(self, change_of_P: Lanes, violating: Lanes) -> Lanes:
        """The right side that changes P, and undoes the violations of this factor."""
        upper, diagonal = _gauge(self.H)
        own = jnp.where(
            diagonal,
            (change_of_P + change_of_P.conj() - violating + violating.conj()) / 2,
            change_of_P,
        )
        own = jnp.where(upper, -violating, own)
        parts = [_as_reals(own.reshape(-1, 1, own.shape[-1]))[:, None]]
        for block in self.blocks:
            parts.append(block.unexplained(-_as_reals(apply_rows(block.rows, violating))[:, None]))
        return jnp.concatenate(parts)

    def as_factor(self, unknowns: Array) -> Lanes:
        if jnp.iscomplexobj(self.H):
            unknowns = lax.complex(*jnp.split(unknowns, 2))
        return unknowns.reshape(self.H.shape)


def _as_reals(A: Array) -> Array:
    """The first two axes as one, with any imaginary parts after the real ones."""
    flat = A.reshape(A.shape[0] * A.shape[1], *A.shape[2:])
    return jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(A) else flat


def _real_matrix(linear: Lanes, conjugate: Lanes, H: Lanes) -> Lanes:
    """The map `x -> linear x + conjugate conj(x)` in real numbers, for an `x` of H's kind."""
    columns = linear + conjugate
    if jnp.iscomplexobj(H):
        columns = jnp.concatenate([columns, 1j * (linear - conjugate)], axis=1)
    return _as_reals(columns[:, None])


def _gauge(H: Lanes) -> tuple[np.ndarray, np.ndarray]:
    """P_0's upper triangle repeats its lower one, so those equations keep C_0 canonical instead."""
    i, j, k = np.indices((*H.shape[:3], 1), sparse=True)[:3]
    return (k == 0) & (i < j), (k == 0) & (i == j)


def _product_slopes(H: Lanes) -> tuple[Lanes, Lanes]:
    """The derivatives of `P_k[a, b]` by `C_j[c, d]`, and by its conjugate."""
    r, _, taps, count = H.shape
    padded = jnp.pad(H, ((0, 0), (0, 0), (taps, taps), (0, 0)))
    k, j = jnp.arange(taps)[:, None], jnp.arange(taps)[None]
    later, earlier = (padded[:, :, taps + lag].swapaxes(1, 2) for lag in (j + k, j - k))
    same = np.eye(r, dtype=H.dtype)
    linear = same[:, None, None, :, None, None, None] * later.conj()[None, :, :, None]
    conjugate = same[None, :, None, :, None, None, None] * earlier[:, None, :, None]
    size = r * r * taps
    linear, conjugate = linear.reshape(size, size, count), conjugate.reshape(size, size, count)
    upper, diagonal = (mask.reshape(size, 1, 1) for mask in _gauge(H))
    identity = jnp.eye(size, dtype=H.dtype)[..., None]
    half = jnp.where(diagonal, identity / 2, 0)
    return jnp.where(upper, identity, linear + half), jnp.where(upper, 0, conjugate - half)
