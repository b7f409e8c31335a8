"""Cyclic reduction, which doubles the size of Bauer's matrix at each step.

The matrix is block tridiagonal, with `K` on the diagonal and the coupling `C` above it. A step
eliminates every other block. `C` then keeps only the zeros that are still too near the circle to
have died out, so its rank falls, and a wide problem can be finished as a narrow one.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jmsf.arrays import as_count, namespace
from jmsf.execution import lanes
from jmsf.execution.chunks import Platform
from jmsf.execution.lanes import Lanes, adjoint, matmul, outer
from jmsf.factorization.judge import Evidence
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers.interface import Iterate, Plan, Solver, factor_from_innovations
from jmsf.factorization.solvers.toeplitz import leading_blocks
from jmsf.limits import MAX_WIDTH, check_size

_MAX_STEPS = 40  # a trillion rows, enough for a zero 1e-11 from the circle
_NARROWING = 0.36  # of the width, which a random problem's rank is below after five steps
_LEAST_NARROWED_WIDTH = 48  # below it, narrowing costs what it saves
_FIRST_NARROWING_STEP = 5  # the rank of a random problem is too high before, and a try is not free
_LEAST_HALVED_WIDTH = 64  # from here on, skipping a quarter of a product repays the copying
_SPARE_PROBES = 3  # random vectors that test a range; each misses a direction by 10 once in 12


class _Reduction(NamedTuple):
    past: Lanes  # leading rows of what the blocks before it have taken from a block
    inner: Lanes
    coupling: Lanes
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
        self.max_steps = as_count(max_steps, "max_steps")

    def iterate(self, P: Lanes, noise: Noise) -> Iterate:
        return double(P, self.max_steps)

    def plan(self, count: int, taps: int, r: int, platform: Platform, real: bool) -> Plan:
        check_size("degree x channels", (taps - 1) * r, MAX_WIDTH)
        return Plan((self,))

    def cpu_lanes(self, taps: int, r: int) -> int:
        width = (taps - 1) * r
        if width <= lanes.LARGEST_UNROLLED:
            return 128 if width <= 6 else 64
        # These go one by one, and share only the scaling and the checks.
        return 16 if width <= 64 and r <= lanes.LARGEST_UNROLLED else 1

    def work_entries(self, taps: int, r: int) -> int:
        return (2 * taps * r) ** 2


def double(P: Lanes, max_steps: int = _MAX_STEPS) -> Iterate:
    """The method itself, for those that use it as a part."""
    if P.shape[1] - len(P) <= lanes.LARGEST_UNROLLED:
        return _iterate(P, max_steps)
    return lanes.one_by_one(lambda lane: _iterate(lane, max_steps), P)


def _iterate(P: Lanes, max_steps: int) -> Iterate:
    xp = namespace(P)
    r, taps = len(P), P.shape[1] // len(P)
    degree = max(taps - 1, 1)
    width = degree * r
    matrix = lanes.lanes_last(leading_blocks(lanes.to_polynomials(P), degree, 2 * degree))
    inner, coupling = matrix[:, :width], matrix[:, width:]
    start = _begin(inner, coupling, r, xp.zeros(P.shape[-1], np.int32))
    end = (_reduce if width < _LEAST_NARROWED_WIDTH else _reduce_wide)(start, max_steps)

    innovations = xp.concatenate([inner[:r] - end.past, coupling[:r, :r]], axis=1)
    # The inner block tends to the inverse of a central block of T^-1.
    central = lanes.energy(lanes.whiten_rows(end.inner, lanes.identity_like(end.past)))
    # A zero at distance d makes a peak of 2 / d, and takes at least 8 / d rows to die out.
    memory = degree * 2 ** end.steps.astype(central.dtype) / 4
    factor = factor_from_innovations(innovations[:, : taps * r])
    return Iterate(factor, end.steps, Evidence(end.converged, central, peak=memory * central))


def _reduce(state: _Reduction, max_steps: int) -> _Reduction:
    xp = namespace(state.inner)
    return xp.while_loop(lambda s: _unfinished(s, max_steps).any(), _step, state)


def _unfinished(state: _Reduction, max_steps: int) -> Array:
    return state.running & (state.steps < max_steps)


def _reduce_wide(state: _Reduction, max_steps: int) -> _Reduction:
    """Step until the coupling's rank is low, and take the remaining steps in its range."""
    xp = namespace(state.inner)
    width = len(state.inner)
    rank = int(width * _NARROWING)
    probes = np.random.default_rng(0).standard_normal((rank + _SPARE_PROBES, width, 1))
    probes = probes.astype(state.inner.dtype)
    # Entry by entry, what is dropped is no larger than the rounding of the inner block.
    negligible = _SPARE_PROBES * (width * float(np.finfo(probes.dtype).eps)) ** 2 / 16

    def find_range(state: _Reduction) -> tuple[Lanes, Array]:
        images = outer(xp.broadcast_to(probes, (*probes.shape[:2], count)), state.coupling)
        basis, spare = lanes.orthonormal_rows(images[:rank]), images[rank:]
        missed = lanes.energy(spare - matmul(outer(spare, basis), basis))
        return basis, (missed <= negligible) | ~state.running

    def advance(loop: tuple[_Reduction, Lanes, Array]) -> tuple[_Reduction, Lanes, Array]:
        before, basis, narrow = loop
        state = _step(before)
        hopeful = _unfinished(state, max_steps) & (state.steps >= _FIRST_NARROWING_STEP)
        basis, narrow = xp.cond(hopeful.any(), find_range, lambda _: (basis, narrow), state)
        return state, basis, narrow

    def is_wide(loop: tuple[_Reduction, Lanes, Array]) -> Array:
        return (_unfinished(loop[0], max_steps) & ~loop[2]).any()

    count = len(state.steps)
    start = state, xp.zeros_like(state.inner[:rank]), ~state.running
    state, basis, _ = xp.while_loop(is_wide, advance, start)
    return xp.cond(
        _unfinished(state, max_steps).any(),
        lambda: _finish_in_range(state, basis, max_steps),
        lambda: state,
    )


def _begin(inner: Lanes, coupling: Lanes, rows: int, steps: Array) -> _Reduction:
    past = namespace(inner).zeros_like(inner[:rows])
    running = inner[0, 0].real > 0  # which the zeros that pad a chunk are not
    return _Reduction(past, inner, coupling, lanes.energy(coupling), steps, running, steps < 0)


def _step(state: _Reduction) -> _Reduction:
    xp = namespace(state.inner)
    both = lanes.whiten_rows(state.inner, xp.concatenate([adjoint(state.coupling), state.coupling]))
    forward, backward = xp.split(both, 2)
    from_past = outer(forward[: len(state.past)], forward)
    from_both = _lower_square(xp.concatenate([forward, backward], axis=1))
    coupling = outer(backward, forward)  # its sign does not matter
    energy = lanes.energy(coupling)
    # The next step would take as much, for the size of its coupling, as this one did.
    taken = lanes.diagonal(from_both).sum(axis=0)
    negligible = energy * taken <= state.coupling_energy * np.finfo(energy.dtype).eps / 16
    # After a breakdown a lane keeps its last iterate, which is the best there is.
    advance = state.running & xp.isfinite(energy)
    return _Reduction(
        xp.where(advance, state.past + from_past, state.past),
        state.inner - from_both,
        coupling,
        energy,
        state.steps + advance,
        advance & ~negligible,
        state.converged | (advance & negligible),
    )


def _lower_square(A: Lanes) -> Lanes:
    """The lower triangle of `A A^H`, with anything above it. Cholesky's method reads no more."""
    xp = namespace(A)
    if len(A) < _LEAST_HALVED_WIDTH:
        return outer(A, A)
    top, bottom = A[: len(A) // 2], A[len(A) // 2 :]
    return xp.concatenate(
        [xp.pad(outer(top, top), ((0, 0), (0, len(bottom)), (0, 0))), outer(bottom, A)]
    )


def _finish_in_range(state: _Reduction, basis: Lanes, max_steps: int) -> _Reduction:
    """The end of the reduction, for a coupling whose columns lie in the span of `basis^H`.

    Write `C = U V^H` with `U^H K^-1 U = I`, and let `b = V^H K^-1 U` and `c = V^H K^-1 V`. By
    Woodbury's identity the past takes `V Y V^H` from `K`, and the future `U Z U^H`, where Y and Z
    follow from the same reduction of the small blocks `I - c + b b^H` and `b`.
    """
    xp = namespace(basis)
    u, v = basis, matmul(basis, state.coupling)  # both as rows, like everything here
    white_u, white_v = xp.split(lanes.whiten_rows(state.inner, xp.concatenate([u, v])), 2)
    gram = outer(white_u, white_u)
    identity = lanes.identity_like(gram)
    unmix = lanes.whiten(gram, identity)
    remix = matmul(unmix, gram)
    u, white_u = matmul(unmix, u), matmul(unmix, white_u)
    v, white_v = matmul(remix, v), matmul(remix, white_v)
    b = outer(white_v, white_u)
    small = identity - outer(white_v, white_v) + outer(b, b)

    start = _begin(small, b, len(b), state.steps)._replace(running=state.running)
    end = _reduce(start, max_steps)
    past = lanes.whiten_rows(identity - end.past, adjoint(v))
    below = end.inner * np.tri(len(b), k=-1, dtype=b.dtype)[..., None]
    future = identity * (1 - end.inner) - below - adjoint(below) - end.past
    from_past = outer(past, past)
    inner = state.inner - from_past - matmul(matmul(adjoint(u), future), u)
    moved = state.running & xp.isfinite(inner[0, 0])
    return state._replace(
        past=xp.where(moved, state.past + from_past[: len(state.past)], state.past),
        inner=xp.where(moved, inner, state.inner),
        steps=end.steps,
        converged=state.converged | (moved & end.converged),
    )
