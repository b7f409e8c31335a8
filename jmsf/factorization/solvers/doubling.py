"""Cyclic reduction, which doubles the size of Bauer's matrix at each step.

The matrix is block tridiagonal, with `K` on the diagonal and the coupling `C` above it. A step
eliminates every other block, and `C` dies out. Both start as block Toeplitz matrices, and stay so
near to that form that a few of their rows give all the others. Updating only those takes up to
twenty times fewer operations but loses more digits, so what it fails to fit is doubled in full.

Bini and Meini (2009) survey the method. They update whole blocks, as our plain step does.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes, adjoint, matmul, outer
from jmsf.backends.dispatch import namespace
from jmsf.core.arguments import as_count
from jmsf.core.limits import MAX_ROWS, MAX_WIDTH, check_size
from jmsf.factorization.bauer.toeplitz import leading_blocks
from jmsf.factorization.judge import Evidence
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers import sizing
from jmsf.factorization.solvers.interface import (
    Iterate,
    Plan,
    Solver,
    factor_from_innovations,
    fits_to_rounding,
)
from jmsf.runtime.chunks import Platform, Sizes

_MAX_STEPS = 40  # a trillion rows, enough for a zero 1e-11 from the circle
_LEAST_HALVED_WIDTH = 64  # from here on, skipping a quarter of a product repays the copying
# A step by edges has more calls than a dense one. These are the operations that it must save.
# A call is cheap in code compiled for a CPU, and costs microseconds in NumPy or on an accelerator.
_LEAST_SAVING_ON_CPU, _LEAST_SAVING = 5e4, 3e6


class _Blocks(NamedTuple):
    inner: Lanes  # only its lower triangle counts
    coupling: Lanes  # its sign does not matter
    first: Lanes  # the first r rows of the forward Schur complement
    last: Lanes  # the last r rows of the backward one


class _Reduction(NamedTuple):
    blocks: _Blocks
    coupling_energy: Array
    steps: Array
    running: Array
    converged: Array


class Doubling(Solver):
    """Reaches row `n 2^k` of Bauer's method in `k` steps of `O(n^3 r^3)` each.

    Choose it for short filters, or for zeros close to the unit circle. With zeros on the circle
    it stalls, and says so. The nearest SciPy equivalent is `solve_discrete_are`.
    """

    max_steps: int = eqx.field(static=True)

    def __init__(self, *, max_steps: int = _MAX_STEPS):
        self.max_steps = as_count(max_steps, "max_steps", most=MAX_ROWS)

    def iterate(self, P: Lanes, noise: Noise) -> Iterate:
        return double(P, self.max_steps)

    def plan(self, count: int, taps: int, r: int, platform: Platform, real: bool) -> Plan:
        width = (taps - 1) * r
        check_size("degree x channels", width, MAX_WIDTH)
        dense, by_edges = sizing.step_operations(width, r)
        least_saving = _LEAST_SAVING_ON_CPU if platform is Platform.CPU else _LEAST_SAVING
        if dense - by_edges <= least_saving:
            return Plan((self,))
        return Plan((_ByEdges(max_steps=self.max_steps),), fallbacks=(self,))

    def sizes(self, taps: int, r: int) -> Sizes:
        return sizing.of_doubling(taps, r)


class _ByEdges(Doubling):
    """Much faster for long filters, but loses more digits on an ill-conditioned problem.

    So it passes on every problem that it has not fitted to rounding.
    """

    def iterate(self, P: Lanes, noise: Noise) -> Iterate:
        row, steps, evidence, _ = linalg.one_by_one(lambda lane: _by_edges(lane, self.max_steps), P)
        converged = evidence.converged & fits_to_rounding(P, row)
        return Iterate(row, steps, evidence._replace(converged=converged))


def double(P: Lanes, max_steps: int = _MAX_STEPS) -> Iterate:
    """Dense doubling on lanes, which other methods use as a part."""

    def densely(P: Lanes) -> Iterate:
        return _reduce(P, _dense_step, max_steps, linalg.identity_like(P[:, : len(P)]))

    if P.shape[1] - len(P) <= linalg.LARGEST_UNROLLED:
        return densely(P)
    return linalg.one_by_one(densely, P)


def _by_edges(P: Lanes, max_steps: int) -> Iterate:
    """Doubling by edges. The channels are whitened first, so that correlation costs no digits."""

    def times(row: Lanes, matrix: Lanes) -> Lanes:
        return matmul(row.reshape(-1, *matrix.shape[1:]), matrix).reshape(row.shape)

    r = len(P)
    unmix = linalg.whitener_of(P[:, :r])
    white = times(matmul(unmix, P), adjoint(unmix))
    found = _reduce(white, functools.partial(_edge_step, white[:, -r:]), max_steps, unmix)
    return found._replace(factor=times(found.factor, adjoint(linalg.invert_lower(unmix))))


def _reduce(P: Lanes, step: Callable[[_Blocks], _Blocks], max_steps: int, unmix: Lanes) -> Iterate:
    """Step until the coupling has died out. The evidence is for the channels before `unmix`."""
    xp = namespace(P)
    r, taps = len(P), P.shape[1] // len(P)
    degree = max(taps - 1, 1)
    matrix = linalg.lanes_last(leading_blocks(linalg.to_polynomials(P), degree, 2 * degree))
    inner, coupling = xp.split(matrix, 2, axis=1)

    def advance(state: _Reduction) -> _Reduction:
        before, blocks = state.blocks, step(state.blocks)
        energy = linalg.energy(blocks.coupling)
        # A step takes from `inner` in proportion to the squared coupling. So the next would take
        # `taken * energy / coupling_energy`, and it is left out once that is below rounding.
        taken = abs(linalg.diagonal(before.inner) - linalg.diagonal(blocks.inner)).sum(axis=0)
        negligible = energy * taken <= state.coupling_energy * np.finfo(energy.dtype).eps / 16
        # After a breakdown a lane keeps its last iterate, which is the best there is.
        moves = state.running & xp.isfinite(energy)
        return _Reduction(
            blocks._replace(first=xp.where(moves, blocks.first, before.first)),
            energy,
            state.steps + moves,
            moves & ~negligible,
            state.converged | (moves & negligible),
        )

    steps = xp.zeros(P.shape[-1], np.int32)
    running = inner[0, 0].real > 0  # false for the zeros that pad a chunk
    blocks = _Blocks(inner, coupling, inner[:r], inner[-r:])
    start = _Reduction(blocks, linalg.energy(coupling), steps, running, steps < 0)
    end = xp.while_loop(lambda s: (s.running & (s.steps < max_steps)).any(), advance, start)

    innovations = xp.concatenate([end.blocks.first, coupling[:r, :r]], axis=1)
    # The inner block tends to the inverse of a central block of T^-1.
    channels = xp.pad(adjoint(unmix), ((0, 0), (0, len(inner) - r), (0, 0)))
    central = linalg.energy(linalg.whiten_rows(end.blocks.inner, channels))
    # A zero at distance d makes a peak of 2 / d, and takes at least 8 / d rows to die out.
    memory = degree * 2 ** end.steps.astype(central.dtype) / 4
    factor = factor_from_innovations(innovations[:, : taps * r])
    return Iterate(factor, end.steps, Evidence(end.converged, central, peak=memory * central))


def _dense_step(blocks: _Blocks) -> _Blocks:
    """`K <- K - C^H K^-1 C - C K^-1 C^H`, and `C <- C K^-1 C`."""
    xp, (inner, coupling, first, last) = namespace(blocks.inner), blocks
    both = linalg.whiten_rows(inner, xp.concatenate([adjoint(coupling), coupling]))
    forward, backward = xp.split(both, 2)
    if linalg.unrolls(inner):  # side by side they might be too wide to unroll
        taken = outer(forward, forward) + outer(backward, backward)
    else:
        taken = _lower_outer(*[xp.concatenate([forward, backward], axis=1)] * 2)
    return _Blocks(
        inner - taken,
        outer(backward, forward),
        first - outer(forward[: len(first)], forward),
        last,  # which this step has no use for
    )


def _edge_step(P_n: Lanes, blocks: _Blocks) -> _Blocks:
    """The same step for r rows at each edge, from which the new blocks are then rebuilt.

    The blocks are covariances of the samples beside a stretch, given that stretch. One more given
    sample at its right end changes them by a term of rank r, and so does one at its left. The two
    longer stretches differ only by a shift, so each entry follows from the one above to its left.
    """
    xp, (inner, coupling, first, last), r = namespace(P_n), blocks, len(P_n)
    edges = xp.concatenate([coupling[:, :r], adjoint(coupling[-r:])], axis=1)
    solved = adjoint(linalg.solve(inner, edges))
    from_past, last_row = xp.split(matmul(solved, coupling), 2)
    first_column, from_future = xp.split(outer(solved, coupling), 2)
    first, last = first - from_past, last - from_future

    # Each term is `x^H x`, for rows `x` that run over the samples on the left and on the right.
    gained = linalg.whiten(first[:, :r], xp.concatenate([first_column, first], axis=1))
    shifted = [adjoint(P_n), last[:, :-r], xp.zeros_like(P_n), last_row[:, :-r]]
    lost = linalg.whiten(last[:, -r:], xp.concatenate(shifted, axis=1))
    left, right = xp.split(adjoint(xp.concatenate([gained, lost])), 2)
    signs = np.repeat([1, -1], r).astype(P_n.dtype)[:, None]
    both = xp.concatenate([left, right], axis=1)
    return _Blocks(
        xp.sum_down_diagonals(_lower_outer(both, both * np.tile(signs, (2, 1))), r),
        xp.sum_down_diagonals(outer(left, right * signs), r),
        first,
        last,
    )


def _lower_outer(A: Lanes, B: Lanes) -> Lanes:
    """The lower triangle of `A B^H`, with anything above it."""
    xp, half = namespace(A), len(A) // 2
    if min(A.shape[:2]) < _LEAST_HALVED_WIDTH:
        return outer(A, B)
    top = xp.pad(outer(A[:half], B[:half]), ((0, 0), (0, len(A) - half), (0, 0)))
    return xp.concatenate([top, outer(A[half:], B)])
