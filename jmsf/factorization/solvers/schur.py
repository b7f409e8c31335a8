"""The Schur recursion, which walks down Bauer's Cholesky factor by columns.

Sayed and Kailath (2001) survey it. Ours runs on whole blocks, and can hand a slow problem on.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import namespace
from jmsf.core.arguments import as_count
from jmsf.core.limits import MAX_ROWS
from jmsf.factorization.judge import Evidence
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers import sizing
from jmsf.factorization.solvers.interface import (
    Iterate,
    Solver,
    factor_from_innovations,
    inverse_energy,
)
from jmsf.runtime.chunks import Sizes
from jmsf.runtime.timing import Work

_LONG = 512  # taps, from which polishing a matrix factor takes Newton's method seconds
_DENSITY = 16  # samples for each tap, at which their FFT costs as much as a few dozen rows

State = TypeVar("State")


class _Lattice(NamedTuple):
    """Covariances of a signal with its forward and backward prediction errors."""

    forward: Lanes  # becomes C_0 C_k^H
    backward: Lanes  # dies out; its square is the residual
    backward_variance: Lanes
    # Carried from step to step, since XLA would otherwise recompute them for every entry.
    forward_gain: Lanes
    backward_gain: Lanes


class _Tail(NamedTuple):
    """The lattice once its variances have settled, when a step needs no more solves."""

    forward: Lanes
    whitened_backward: Lanes


class Schur(Solver):
    """Advances Bauer's method by one row in `O(n r^3)`, until it converges.

    Choose it for long filters or many channels. A zero at distance `d` from the unit circle takes
    about `18 / d` steps, and by default it gives up after `200 (n + 20)`. SciPy has no equivalent.
    """

    max_steps: int | None = eqx.field(static=True)
    hasty: ClassVar[bool] = False

    def __init__(self, *, max_steps: int | None = None):
        is_given = max_steps is not None
        self.max_steps = as_count(max_steps, "max_steps", most=MAX_ROWS) if is_given else None

    def iterate(self, P: Lanes, noise: Noise) -> Iterate:
        xp = namespace(P)
        r, taps = len(P), P.shape[1] // len(P)
        max_steps = self.max_steps or 200 * (taps + 19)
        stride = min(max(4, taps // 2), max_steps)  # a test for convergence costs about a step
        # Unrolling saves copies, but XLA would recompute the small products that it fuses.
        unroll = 1 if linalg.unrolls(P) else 4
        schedule = _Schedule(max_steps, stride, unroll, self.hasty)

        start = _with_gains(P, linalg.drop_first_block(P), P[:, :r])
        steps = xp.zeros(P.shape[-1], np.int32)
        lattice, steps, settled = schedule.repeat(_step, _unsettled, start, steps, steps == 0)

        monic = linalg.solve(lattice.forward[:, :r], lattice.forward)
        tail = _Tail(lattice.forward, linalg.whiten(lattice.backward_variance, lattice.backward))
        tail, steps, converged = schedule.repeat(
            lambda tail: _tail_step(tail, monic), _unexplained, tail, steps, settled
        )

        factor = factor_from_innovations(xp.where(settled, tail.forward, lattice.forward))
        # A response that takes so many steps to reach rounding has its energy in the first sixth.
        longest = (steps * (converged | (not self.hasty))).max()
        sensitivity = inverse_energy(factor, longest // 6 + 2)
        # A zero at distance d makes a peak of 2 / d, and takes at least 8 / d rows to die out.
        rows = steps.astype(sensitivity.dtype)
        peak = sensitivity * rows / 4
        if r > 1 and taps >= _LONG:
            peak = xp.fmin(peak, _sampled_peak(factor, 8 / rows))
        return Iterate(factor, steps, Evidence(converged, sensitivity, peak))

    def sizes(self, taps: int, r: int) -> Sizes:
        return sizing.of_schur(taps, r, _DENSITY if r > 1 and taps >= _LONG else 1)

    def work(self, count: int, taps: int, r: int) -> Work:
        return sizing.schur_work(count, taps, r, self.max_steps or MAX_ROWS)


class HastySchur(Schur):
    """Gives a problem up as soon as its rate says that `max_steps` more would not finish it."""

    hasty: ClassVar[bool] = True


class _Mark(NamedTuple):
    """The last point at which the rate of convergence was taken."""

    steps: Array
    term: Array
    rate: Array
    promising: Array


class _Progress(NamedTuple):
    steps: Array
    running: Array
    done: Array
    mark: _Mark


class _Schedule(NamedTuple):
    max_steps: int
    stride: int
    unroll: int
    hasty: bool

    def repeat(
        self,
        step: Callable[[State], State],
        measure: Callable[[State, Array], tuple[Array, Array]],
        state: State,
        steps: Array,
        active: Array,
    ) -> tuple[State, Array, Array]:
        """Step until the term that `measure` gives is below its goal, and say in which lanes."""

        xp = namespace(steps)

        def advance(loop: tuple[State, _Progress]) -> tuple[State, _Progress]:
            state, (steps, running, done, mark) = loop
            state = xp.fori_loop(0, self.stride, lambda _, s: step(s), state, unroll=self.unroll)
            steps = xp.where(running, steps + self.stride, steps)
            term, goal = measure(state, steps)
            done = done | (running & (term <= goal))  # and stays so, though the term may oscillate
            running = running & (term > goal) & (steps < self.max_steps * (2 if self.hasty else 1))
            if self.hasty:
                mark = self._take_rate(mark, steps, term, running, done)
                # A step costs the same for one lane as for all, so all go on while any should.
                running = running & (running & mark.promising).any()
            return state, _Progress(steps, running, done, mark)

        unknown = xp.full_like(measure(state, steps)[0], np.nan)
        mark = _Mark(steps, unknown, unknown, active)
        start = _Progress(steps, active, xp.zeros_like(active), mark)
        state, end = xp.while_loop(lambda loop: loop[1].running.any(), advance, (state, start))
        return state, end.steps, end.done

    def _take_rate(
        self, mark: _Mark, steps: Array, term: Array, running: Array, done: Array
    ) -> _Mark:
        """Estimate the steps that each lane still needs, from how fast its `term` has fallen."""
        xp = namespace(steps)
        due = 2 * steps >= 3 * mark.steps  # over a shorter stretch the term only oscillates
        rate = xp.log(mark.term / term) / (steps - mark.steps).astype(term.dtype)
        # While the zeros nearest the circle have yet to show, the rate keeps falling.
        expected = rate * xp.fmin(abs(rate / mark.rate), 1)
        needed = xp.log(term / np.finfo(term.dtype).eps) / xp.maximum(expected, 0)
        # The whole chunk takes each step, so the budget shrinks with the share that can finish.
        share = (running & (needed < self.max_steps)).mean(dtype=term.dtype)
        # No lane is given up at the start, when its rate says little. Once most lanes are done,
        # the rest get longer, since the next route would cost a whole chunk for just a few.
        grace = xp.where(2 * done.sum() > done.size, self.max_steps // 2, self.max_steps // 32)
        slow = (needed > self.max_steps * share) & (steps >= grace)
        new = _Mark(steps, term, rate, ~slow)
        return jax.tree.map(lambda a, b: xp.where(due, a, b), new, mark)


def _sampled_peak(factor: Lanes, distance: Array) -> Array:
    """A bound on the peak of `P^-1`, if no zero is nearer to the circle than `distance`."""
    xp = namespace(factor)
    H = linalg.to_polynomials(factor)
    count = next_fast_len(_DENSITY * H.shape[1])
    values = xp.moveaxis(xp.fft.fft(H, count, axis=1), (2, 3), (0, 1))
    P = linalg.matmul(linalg.adjoint(values), values)
    traces = linalg.energy(linalg.whitener_of(P))
    between_samples = 1 + (np.pi / count / distance) ** 2
    return xp.nan_to_num(traces, nan=np.inf).max(axis=-1) * between_samples


def _with_gains(forward: Lanes, backward: Lanes, backward_variance: Lanes) -> _Lattice:
    xp = namespace(forward)
    r = len(forward)
    overlap = backward[:, :r]
    if not linalg.unrolls(overlap):  # LAPACK takes one matrix at a time anyway
        forward_gain = linalg.adjoint(linalg.solve(backward_variance, overlap))
        backward_gain = linalg.adjoint(linalg.solve(forward[:, :r], linalg.adjoint(overlap)))
        return _Lattice(forward, backward, backward_variance, forward_gain, backward_gain)
    variances = xp.stack([backward_variance, forward[:, :r]], axis=2)
    gains = linalg.adjoint(linalg.solve(variances, xp.stack([overlap, linalg.adjoint(overlap)], 2)))
    return _Lattice(forward, backward, backward_variance, gains[:, :, 0], gains[:, :, 1])


def _step(lattice: _Lattice) -> _Lattice:
    """One block row of Bauer's method. With the overlap `D` as the first block of `backward`,

        forward <- forward - D^H V_b^-1 backward,    V_b <- V_b - D V_f^-1 D^H,
        backward <- (backward - D V_f^-1 forward), shifted left by one block,

    where `V_f` is the first block of `forward`, and `V_b` the backward variance.
    """
    forward, backward, variance, forward_gain, backward_gain = lattice
    return _with_gains(
        forward - linalg.matmul(forward_gain, backward),
        linalg.drop_first_block(backward - linalg.matmul(backward_gain, forward)),
        variance - linalg.matmul(backward_gain, linalg.adjoint(backward[:, : len(forward)])),
    )


def _unsettled(lattice: _Lattice, steps: Array) -> tuple[Array, Array]:
    """What remains to be taken from the variances, and the goal below which they are frozen.

    Freezing errs by the square of all that remains. A zero near the circle leaves many terms, which
    at first fall only like `1 / steps^2`, so the goal falls with the steps.
    """
    variances = abs(linalg.diagonal(lattice.backward_variance))
    term = linalg.energy(lattice.backward) / len(variances) / variances.min(axis=0)
    return term, np.finfo(term.dtype).eps ** 0.5 / (steps.astype(term.dtype) / 8) ** 2


def _tail_step(tail: _Tail, monic: Lanes) -> _Tail:
    forward, backward = tail
    overlap = backward[:, : len(forward)]
    return _Tail(
        forward - linalg.matmul(linalg.adjoint(overlap), backward),
        linalg.drop_first_block(backward - linalg.matmul(overlap, monic)),
    )


def _unexplained(tail: _Tail, _steps: Array) -> tuple[Array, Array]:
    term = linalg.energy(tail.whitened_backward) / len(tail.forward)
    return term, namespace(_steps).full_like(term, np.finfo(term.dtype).eps)
