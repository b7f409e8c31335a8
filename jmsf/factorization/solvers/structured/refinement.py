"""Newton's method on `P = H H*`, among the factors that have given zeros on the circle.

Linearized, `P = H H*` is singular at such a factor, since a zero can leave the circle without
changing P to first order. With the zeros' conditions as further equations it has full rank, and a
step is one real least-squares problem. Apart from those, this is the iteration of Wilson (1969).

`Structured` and the search both impose their zeros here, and differ only in where they start.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes, adjoint, matmul
from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import AnyArray, as_values
from jmsf.factorization.judge import Evidence, Singularity
from jmsf.factorization.solvers.structured.conditions import Zeros, apply_rows, conditions_at, moved
from jmsf.factorization.solvers.structured.departure import departures, displacements, rings
from jmsf.factorization.solvers.structured.pattern import Group
from jmsf.polynomial.jacobian import (
    as_change,
    as_reals,
    product_equations,
    product_jacobian,
    real_matrix,
)
from jmsf.polynomial.shapes import half_band_defect

MAX_STEPS = 70  # far from the answer a step halves the error, so 53 would do in double precision
_PATIENCE = 4  # so many first steps need not make progress, since they may overshoot
# The zeros' step is damped by this multiple of the misfit, so the zeros hardly move until H fits
# to a few percent.
_DAMPING = 30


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


class Fit(NamedTuple):
    """A factor with its zeros, and what the step that led to it measured."""

    factor: Lanes
    zeros: list[Zeros]
    steps: Array
    squared_step: Array
    gain: Array  # the most by which an entry of H moves per unit of noise in P
    violation: Array
    displacement: Array
    hidden_displacement: Array

    def evidence(
        self, P: Lanes, groups: list[Group], minimum_phase: AnyArray, excludes_others: bool = False
    ) -> Evidence:
        xp, size = namespace(P), largest_entry(self.factor)
        placed = zip(self.zeros, groups, strict=True)
        multiple = [rings(P, self.factor, at, own) for at, own in placed if own.chains[-1] > 1]
        joined = jax.tree.map(lambda *parts: xp.concatenate(parts), *multiple) if multiple else None
        singularity = Singularity(
            self.violation,
            self.displacement / size,
            self.hidden_displacement / size,
            half_band_defect(P),
            zeros=sum(group.total for group in groups),
            rings=joined and joined._replace(displacements=joined.displacements / size),
            excludes_others=excludes_others,
        )
        return Evidence(as_values(minimum_phase), self.gain / size, singularity=singularity)


class _State(NamedTuple):
    fit: Fit
    misfit: Array  # this and the next are from before the last step
    volume: Array  # log det C_0
    running: Array


def refine(
    H: Lanes,
    zeros: list[Zeros],
    groups: list[Group],
    misfit_of: Callable[[Lanes], Lanes],
    max_steps: int = MAX_STEPS,
) -> Fit:
    """Take steps until they are down to rounding, or bring no progress."""
    xp = namespace(H)
    eps = np.finfo(H.dtype).eps

    def advance(state: _State) -> _State:
        difference = misfit_of(state.fit.factor)
        misfit = largest_entry(difference)
        # On the way to a high zero the misfit can stand still, but det C_0 goes on falling.
        volume = xp.log(abs(linalg.diagonal(state.fit.factor[:, :, 0]))).sum(axis=0)
        progress = (misfit < 0.9 * state.misfit) | (volume < state.volume - 0.01)
        fit = _step(groups, state.fit, difference)
        # The misfit that a step leaves is its own square.
        running = (fit.squared_step > eps) & (progress | (fit.steps <= _PATIENCE))
        new = _State(fit, misfit, volume, running & (fit.steps < max_steps))
        return jax.tree.map(functools.partial(xp.where, state.running), new, state)

    unknown = xp.full_like(H[0, 0, 0].real, np.inf)
    start = Fit(H, zeros, xp.zeros_like(unknown, np.int32), *[unknown] * 5)
    state = _State(start, unknown, unknown, xp.isfinite(largest_entry(H)))
    end = xp.while_loop(lambda state: state.running.any(), advance, state).fit
    # A wild early step can flip a column's sign, which changes neither P nor the zeros.
    signs = xp.where(linalg.diagonal(end.factor[:, :, 0]) < 0, -1, 1).astype(end.factor.dtype)
    return end._replace(factor=end.factor * signs[None, :, None])


def _step(groups: list[Group], fit: Fit, difference: Lanes) -> Fit:
    """Gauss-Newton on the factor and its zeros together."""
    H, xp = fit.factor, namespace(difference)
    system = System.at(H, fit.zeros, groups, _DAMPING * largest_entry(difference))
    leaving = [departures(H, *own) for own in zip(fit.zeros, groups, strict=True)]
    targets = [*(system.changes_alone(own.changes) for own in leaving), system.target(difference)]
    unknowns, leftovers, gain = linalg.least_squares(system.matrix(), xp.concatenate(targets, 1))

    factor = H + as_change(unknowns[:, -1], H)
    shifts = [block.step(factor) for block in system.blocks]
    step = xp.concatenate([unknowns[:, -1], *(s.reshape(-1, gain.size) for s in shifts)])
    speeds = xp.concatenate([gain[None][:0], *(own.speeds for own in leaving)])
    return Fit(
        factor,
        [moved(*own) for own in zip(fit.zeros, shifts, groups, strict=True)],
        fit.steps + 1,
        (step**2).sum(axis=0),
        gain,
        xp.sqrt((leftovers[:, -1] ** 2).sum(axis=0)),
        *displacements(leftovers, speeds),
    )


def largest_entry(A: Lanes) -> Array:
    """The largest modulus in each lane. Unlike a maximum alone, this cannot lose a NaN."""
    return abs(A).max(axis=(0, 1, 2)) + 0 * abs(A).sum(axis=(0, 1, 2))
