"""Finish the problems that the device's routes could not, starting on the host.

Finding a structure needs the host, but imposing one does not. So the pattern of each problem that
the host solves may be tried on all the others, and only those left over come back here.
"""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jmsf.backends.dispatch import adjoint, namespace
from jmsf.core.arrays import Values, as_values, from_cpu, is_traced
from jmsf.core.limits import MAX_STRUCTURED_ENTRIES
from jmsf.core.progress import report
from jmsf.factorization.attempt import IN_DOUBT
from jmsf.factorization.definiteness import find_indefinite, may_be_indefinite
from jmsf.factorization.noise import Noise
from jmsf.factorization.resolve import Outcome, resolve
from jmsf.factorization.routes import finish_batch, solve_batch
from jmsf.factorization.solution import Solution, Status
from jmsf.factorization.solvers import coarse
from jmsf.factorization.solvers.auto import AUTO
from jmsf.factorization.solvers.coarse import Coarse
from jmsf.factorization.solvers.interface import Solver
from jmsf.factorization.solvers.structured.pattern import PatternError, groups_of
from jmsf.factorization.solvers.structured.solver import Structured
from jmsf.polynomial.products import product_of
from jmsf.runtime.callbacks import on_host_if
from jmsf.runtime.chunks import pad_batch
from jmsf.runtime.compilation import in_numpy, is_running_in_numpy

# To try a pattern on all the waiting problems compiles for seconds. To search for one problem's
# pattern takes a hundredth of a second. So a try pays if this many problems should match.
_FEWEST_MATCHES = 64
# In single precision up to 3% of a random batch are singular to rounding, by accident.
_ACCIDENTAL_SHARE = 1 / 16
_GROSS_SKEW = 1e-3  # an asymmetry of P_0 that is too large to be rounding after a cancellation
# A shared pattern's answer is kept only if its error is so small that a search could not better it.
# A simple zero leaves an error of about the root of the noise, and this multiplies that.
_SIMPLE_ZERO_ERROR = 30
# An error below this is kept too, since exact zeros of order four often leave as much.
_SLIGHT_ERROR = 5e-6
# In the estimate of how many problems will match, a try counts as this many samples that did not.
# So a batch with many different patterns soon stops trying.
_WEIGHT_OF_A_TRY = 16
_SMALLEST_TRY = 128  # a try is padded to a power of two, so that few shapes are compiled


def resolve_hard_problems(P: Array, solution: Solution, noise: Noise) -> Solution:
    """Solve again, with structure imposed, each problem of a flat batch that needs it."""
    is_lean = is_traced(P)

    def solve_each(solution: Any, P: np.ndarray, noise: Noise) -> Solution:
        noise = jax.tree.map(float, noise)
        solution = finish_batch(P, solution, AUTO, noise) if is_lean else solution
        solution = jax.tree.map(np.array, solution)
        waiting, skewed = _is_unfinished(solution), solution.status == Status.NOT_HERMITIAN
        P_0 = P[skewed, 0]
        skew, size = (np.abs(A).max(axis=(1, 2)) for A in (P_0 - adjoint(P_0), P_0))
        waiting[skewed] = skew <= _GROSS_SKEW * size
        _, taps, r, _ = P.shape
        is_coarse = noise.level >= coarse.LEAST_NOISE and (taps - 1) * r <= coarse.WIDEST
        if is_coarse and waiting.sum() <= _ACCIDENTAL_SHARE * len(P):
            waiting[_try(P, solution, waiting, Coarse(accidents=True), noise)] = False
        _search(P, solution, waiting, noise)
        # What the search left gets the same lift, so that no status depends on the batch.
        if is_coarse:
            _try(P, solution, solution.status == Status.UNRESOLVED, Coarse(accidents=False), noise)
        return solution

    device = next(iter(P.devices())) if isinstance(P, Array) and not is_traced(P) else None
    with jax.default_device(device or jax.default_device.value):
        return on_host_if(_is_unfinished, solve_each, solution, P, noise)


def flag_indefinite(P: Array, solution: Solution, noise: Noise) -> Solution:
    """A row of Bauer's method may be unconverged, but fails if `P` has no factor at all."""

    def confirm(suspects: np.ndarray, P: np.ndarray, noise: Noise) -> Values:
        return as_values(find_indefinite(P, suspects, jax.tree.map(float, noise)))

    in_doubt = solution.status == IN_DOUBT
    suspects = may_be_indefinite(P, in_doubt, noise)
    failed = from_cpu(on_host_if(lambda suspects: suspects, confirm, suspects, P, noise))
    status = namespace(failed, in_doubt).select(
        [failed, in_doubt], [Status.INDEFINITE, Status.TRUNCATED], solution.status
    )
    return dataclasses.replace(solution, status=status.astype(np.int32))


def _is_unfinished(solution: Any) -> Any:
    """Which problems go to the host. An asymmetry is among them, as it may be only noise."""
    status = solution.status
    has_failed = (status == Status.STALLED.value) | (status == Status.NOT_HERMITIAN.value)
    return has_failed | (status == IN_DOUBT)


def _search(P: np.ndarray, solution: Any, waiting: np.ndarray, noise: Noise) -> None:
    """Resolve the waiting problems one by one, and try a pattern on all once it seems common."""
    seen: collections.Counter = collections.Counter()
    sampled = 0
    # In a random order, the problems so far are a fair sample of the rest.
    for index in np.random.default_rng(0).permutation(np.flatnonzero(waiting)).tolist():
        if not waiting[index]:
            continue
        waiting[index], sampled = False, sampled + 1
        if waiting.any():
            report(f"{waiting.sum() + 1} degenerate problems to go")
        solver = _resolve_one(P, solution, index, noise)
        if solver is None:
            continue
        seen[solver] += 1
        if seen[solver] * waiting.sum() >= _FEWEST_MATCHES * sampled:
            waiting[_try(P, solution, waiting, solver, noise)] = False
            seen[solver], sampled = -len(P), sampled + _WEIGHT_OF_A_TRY


def _resolve_one(P: np.ndarray, solution: Any, index: int, noise: Noise) -> Structured | None:
    """Store one problem's answer, and give the solver for others like it if there is one."""
    if _underflows(P[index]):
        solution.status[index] = Status.UNRESOLVED
        return None
    problem = P[index].astype(np.result_type(P, float))
    factor, error = solution.factor[index].astype(problem.dtype), solution.error[index]
    outcome = resolve(problem, noise, Outcome(factor, Status.STALLED, error, solution.steps[index]))
    _store(solution, index, problem, outcome)
    shareable = outcome.rank == P.shape[-1] and outcome.status == Status.SUCCESS
    if not (shareable and outcome.zeros) or problem.size > MAX_STRUCTURED_ENTRIES:
        return None
    solver = Structured(outcome.zeros)
    try:
        groups_of(solver.pattern, len(problem), P.shape[-1], real=np.isrealobj(problem))
    except PatternError:  # a pair so near the real axis that `Structured` takes it for one zero
        return None
    return solver


def _try(
    P: np.ndarray, solution: Any, chosen: np.ndarray, solver: Solver, noise: Noise
) -> np.ndarray:
    """Store the answers of the `chosen` problems that suit this solver, and give their places."""
    if not len(places := np.flatnonzero(chosen)):
        return places
    problems: Any = P[places].astype(np.result_type(P, float))
    with jax.enable_x64(True):  # as in the search, so that both give one answer
        if isinstance(solver, Structured) and not is_running_in_numpy():
            padded = max(1 << (len(places) - 1).bit_length(), _SMALLEST_TRY)
            found = solve_batch(pad_batch(problems, padded), solver, noise)
        else:  # in a callback, which cannot compile, or for too few problems to be worth it
            found = in_numpy(solve_batch)(problems, solver, noise)
    found = jax.tree.map(lambda field: np.asarray(field)[: len(places)], found)
    fits = found.ok & ~_underflows(P[places])
    if isinstance(solver, Structured):
        # A problem that fits the shared pattern only roughly gets a search of its own. Otherwise
        # its status could depend on which other problems are in its batch.
        plain = found.error <= max(_SIMPLE_ZERO_ERROR * noise.level**0.5, _SLIGHT_ERROR)
        fits &= (found.residual <= noise.fitting) & plain
    for name, field in vars(solution).items():
        field[places[fits]] = getattr(found, name)[fits]
    return places[fits]


def _underflows(P: np.ndarray) -> np.ndarray:
    """Whether a channel is so weak that its dtype has lost its digits."""
    variances = np.abs(np.diagonal(P[..., 0, :, :], 0, -2, -1))
    return ((variances > 0) & (variances < np.finfo(P.dtype).tiny)).any(axis=-1)


def _store(solution: Any, index: int, P: np.ndarray, outcome: Outcome) -> None:
    solution.status[index] = outcome.status
    if outcome.status == Status.UNRESOLVED and not np.isfinite(outcome.factor).all():
        return  # too large for the host, so the device's iterate is the best there is
    solution.factor[index] = outcome.factor
    misfit = np.abs(P - product_of(solution.factor[index].astype(P.dtype))).max()
    solution.residual[index] = misfit / (np.abs(P).max() or 1) if np.isfinite(misfit) else np.inf
    solution.error[index] = outcome.error
    solution.worst_error[index] = outcome.worst_error
    solution.steps[index] = outcome.steps
    solution.rank[index] = outcome.rank
    solution.zeros_on_circle[index] = outcome.zeros_on_circle
