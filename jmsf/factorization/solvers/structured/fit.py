"""Gauss-Newton on the factor and its zeros together, and the derivative of where that ends."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.arrays import namespace
from jmsf.execution import lanes
from jmsf.execution.lanes import Lanes, adjoint
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers.structured.conditions import (
    Zeros,
    conditions_at,
    find_frames,
    moved,
    outer_start,
)
from jmsf.factorization.solvers.structured.deflation import rest_is_minimum_phase, start_by_division
from jmsf.factorization.solvers.structured.pattern import Group
from jmsf.factorization.solvers.structured.system import System
from jmsf.polynomial.jacobian import as_change, product_equations
from jmsf.polynomial.products import row_misfit

_MAX_STEPS = 40  # a generous bound, since convergence is quadratic
_PATIENCE = 4  # from the far start, the first steps may overshoot
_USABLE_START = 1e-2  # a larger misfit means that division has lost the factor in its errors
_DAMPING = 30  # times the misfit: the zeros hardly move until that is below a few percent


class Fit(NamedTuple):
    factor: Lanes
    zeros: list[Zeros]
    steps: Array
    gain: Array  # the factor's relative error per unit of noise in P
    confirmed: Array  # whether P has this structure, and no more


class _State(NamedTuple):
    factor: Lanes
    zeros: list[Zeros]
    misfit: Array
    leftover: Array  # of the last least-squares problem
    gain: Array
    steps: Array
    running: Array


def fit(P: Lanes, groups: list[Group], noise: Noise) -> Fit:
    xp = namespace(P)
    eps = float(np.finfo(P.dtype).eps)
    divided, angles, definite = start_by_division(P, groups, noise)
    zeros = [find_frames(divided, *own) for own in zip(angles, groups, strict=True)]
    usable = definite & (_largest(_misfit(P, divided)) < _USABLE_START)
    start = xp.cond(
        usable.all() | (not groups),
        lambda: divided,
        lambda: xp.where(usable, divided, _far_start(divided, zeros, groups)),
    )

    def advance(state: _State) -> _State:
        difference = _misfit(P, state.factor)
        misfit = _largest(difference)
        system = System.at(state.factor, state.zeros, groups, _DAMPING * misfit)
        unknowns, leftover, gain = lanes.least_squares(
            system.matrix(), system.target(difference, state.factor)
        )
        factor = state.factor + as_change(unknowns, state.factor)
        shifts = [block.step(factor) for block in system.blocks]
        step = xp.concatenate([unknowns, *(s.reshape(-1, len(gain)) for s in shifts)])
        zeros = [moved(*own) for own in zip(state.zeros, shifts, groups, strict=True)]
        stuck = (state.steps >= _PATIENCE) & (misfit > 0.9 * state.misfit)
        # A step leaves its own square as the misfit.
        running = ((step**2).sum(axis=0) > eps) & ~stuck & (state.steps + 1 < _MAX_STEPS)
        new = _State(factor, zeros, misfit, leftover, gain, state.steps + 1, running)
        return jax.tree.map(lambda a, b: xp.where(state.running, a, b), new, state)

    unknown, steps = xp.full_like(P[0, 0, 0].real, np.inf), xp.zeros_like(usable, np.int32)
    state = _State(start, zeros, unknown, unknown, unknown, steps, xp.isfinite(_largest(start)))
    end = xp.while_loop(lambda state: state.running.any(), advance, state)

    gain = end.gain / _largest(end.factor)
    tolerance = max(noise.fitting, 8 * eps)  # in single precision our own rounding is the larger
    fits = (_largest(_misfit(P, end.factor)) <= tolerance) & (end.leftover <= 2 * tolerance)
    complete = noise.pins_down(gain)
    # No other factor of P is within 1 / gain of this one, so none can be nearer the start.
    evident = usable & (_largest(end.factor - start) * gain < 0.01)
    minimum_phase = xp.cond(
        (fits & ~evident).any(),
        lambda: evident | rest_is_minimum_phase(end.factor, groups, [z.angles for z in end.zeros]),
        lambda: evident,
    )
    return Fit(end.factor, end.zeros, end.steps, gain, fits & complete & minimum_phase)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def fitted(P: Lanes, groups: list[Group], noise: Noise) -> tuple[Lanes, list[Zeros]]:
    """The factor and its zeros, with derivatives from the linear system and not the iteration."""
    return fit(P, groups, noise)[:2]


@fitted.defjvp
def _fitted_jvp(
    groups: list[Group], noise: Noise, primals: tuple[Lanes], tangents: tuple[Lanes]
) -> tuple[tuple[Lanes, list[Zeros]], tuple[Lanes, list[Zeros]]]:
    H, zeros = fitted(*primals, groups, noise)
    system = System.at(H, zeros, groups, jnp.zeros_like(H[0, 0, 0].real))
    target = product_equations(tangents[0], jnp.zeros_like(H))  # the conditions go on holding
    inverse = lanes.pseudoinverse(system.matrix())[:, : len(target)]
    dH = as_change((inverse * target[None]).sum(axis=1), H)

    def shift(own: Zeros, step: Array, group: Group) -> Zeros:
        return jax.jvp(lambda step: moved(own, step, group), (jnp.zeros_like(step),), (step,))[1]

    steps = [block.step(dH) for block in system.blocks]
    return (H, zeros), (dH, [shift(*own) for own in zip(zeros, steps, groups, strict=True)])


def _far_start(like: Lanes, zeros: list[Zeros], groups: list[Group]) -> Lanes:
    """A minimum-phase polynomial with these zeros, from which Newton's method converges."""
    xp = namespace(like)
    r, _, taps, count = like.shape
    identity = xp.pad(lanes.identity_like(like[:, :, :1]), [(0, 0), (0, 0), (0, taps - 1), (0, 0)])
    if not groups:
        return identity
    parts = []
    for own, group in zip(zeros, groups, strict=True):
        rows = xp.moveaxis(conditions_at(identity, own, group).rows, 3, 0)
        rows = rows.reshape(-1, r * taps, count)
        parts += [rows.real, rows.imag] if group.paired else [rows]
    rows = lanes.orthonormal_rows(xp.concatenate(parts))
    return outer_start(rows.reshape(-1, r, taps, count))


def _misfit(P: Lanes, H: Lanes) -> Lanes:
    return lanes.from_row(row_misfit(lanes.to_row(P), lanes.to_row(adjoint(H))))


def _largest(A: Lanes) -> Array:
    """Unlike a maximum alone, this cannot lose a NaN."""
    return abs(A).max(axis=(0, 1, 2)) + 0 * abs(A).sum(axis=(0, 1, 2))
