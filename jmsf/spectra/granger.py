"""Geweke's spectral measure of Granger causality."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jmsf.arrays import from_cpu, is_traced, matmul, namespace
from jmsf.execution import lanes
from jmsf.execution.chunks import map_batch
from jmsf.execution.devices import on_shards
from jmsf.execution.executors import Cost
from jmsf.execution.fronts import to_jax
from jmsf.execution.programs import compiled, staged
from jmsf.execution.raising import unless_any
from jmsf.execution.rules import batched_natively, nan_unless
from jmsf.factorization.failures import refusal
from jmsf.factorization.solvers.wilson import samples_cost
from jmsf.polynomial.grid import Grid
from jmsf.polynomial.shapes import as_polynomial
from jmsf.spectra.derivative import invert
from jmsf.spectra.factorize import factorize_spectrum, is_mirrored, on_whole_grid
from jmsf.spectra.failures import describe_spectrum_failure
from jmsf.spectra.solution import SpectrumSolution

_ENTRIES_PER_BLOCK = 2**21  # of the spectra that are cut out of S at one time: 32 MB


class _Measured(NamedTuple):
    """For each recording and each of its subsets of channels."""

    causality: Array
    status: Array
    error: Array


def granger(
    S: ArrayLike,
    n_fft: int | None = None,
    conditional: bool = False,
    *,
    tolerance: float | None = None,
    throw: bool = True,
) -> Array:
    """Granger causality between all ordered pairs of channels, at each frequency.

    Its mean over the whole circle is the logarithm of the factor by which the past of one channel
    reduces the variance of the error in predicting another.

    Args:
        S: A cross-spectral matrix of shape (..., frequencies, r, r), as from `cross_spectrum`.
        n_fft: As in `factorize_spectrum`.
        conditional: Whether to count only what the other channels do not already predict.
            Otherwise each pair is taken alone.
        tolerance: As in `factorize_spectrum`.
        throw: Whether a failed factorization raises. Otherwise what depends on it is NaN.

    Returns:
        A real array in the shape of `S`. Entry [i, j] is from channel j to channel i, and the
        diagonal is zero.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(2, 100_000))
        >>> x[1, 1:] += x[0, :-1]
        >>> print(jmsf.granger(jmsf.cross_spectrum(x, 64)).mean(axis=0).round(1))
        [[0.  0. ]
         [0.7 0. ]]
    """
    spectrum, _ = as_polynomial(S, "S")
    grid, r = Grid.of(spectrum, n_fft), spectrum.shape[-1]
    if r < 2:
        raise ValueError("Granger causality needs at least two channels.")
    conditional = bool(conditional) and r > 2
    found = on_shards(
        _measure, (spectrum,), range(spectrum.ndim - 3), (grid, conditional, tolerance)
    )
    if not throw:
        return found.causality

    def describe(S: np.ndarray, status: np.ndarray, error: np.ndarray) -> str:
        which = int((status != 0).argmax())
        channels = [np.arange(r), *_all_but_one(r)][which] if conditional else _pairs(r)[which]
        part = S[:, channels][:, :, channels]
        cause = describe_spectrum_failure(part, status[which], error[which], grid, channels)
        return f"{_name(channels, r)}: {cause} With throw=False the rest is kept."

    def check(S: Array, status: Array, error: Array) -> Array:
        failed = (status != 0).any(axis=-1)
        return unless_any(failed, failed, refusal(describe, hint=""), S, status, error)

    xp = namespace(spectrum, found.error)
    failed = batched_natively(check, *xp.stop_gradient((spectrum, found.status, found.error)))
    return nan_unless(~failed, found.causality)  # which also ties the result to the check


Solve = Callable[[Array], SpectrumSolution]


def _cost(S: Array, grid: Grid, conditional: bool, tolerance: float | None) -> Cost:
    r = S.shape[-1]
    subsets, size = (r + 1, r) if conditional else (math.comb(r, 2), 2)
    saving, compiling = samples_cost(math.prod(S.shape[:-3]) * subsets, grid.n_fft // 2, size)
    return Cost(saving, compiling * (2 if conditional else 1))


@staged(static=3, cost=_cost)
def _measure(S: Array, grid: Grid, conditional: bool, tolerance: float | None) -> _Measured:
    def measure_flat(S: Array) -> _Measured:
        halved = not grid.one_sided and is_mirrored(S)
        n_fft = grid.n_fft if grid.one_sided or halved else None
        solve = functools.partial(factorize_spectrum, n_fft=n_fft, tolerance=tolerance, throw=False)
        # XLA would otherwise copy all of a NumPy array for each block that is cut from it.
        used = to_jax(S[:, : grid.n_fft // 2 + 1] if halved else S)
        found = (_conditional if conditional else _pairwise)(used, solve)
        return (
            found._replace(causality=on_whole_grid(found.causality, grid.n_fft))
            if halved
            else found
        )

    return map_batch(measure_flat, S)


def _pairs(r: int) -> np.ndarray:
    return np.stack(np.triu_indices(r, 1), axis=1)


def _all_but_one(r: int) -> np.ndarray:
    return np.stack([np.delete(np.arange(r), source) for source in range(r)])


def _pairwise(S: Array, solve: Solve) -> _Measured:
    def measure(recordings: Array, subsets: Array) -> _Measured:
        model = solve(_cut_out(S, recordings, subsets))
        causality = nan_unless(model.ok, from_cpu(_both_ways(model.transfer, model.covariance)))
        return _Measured(causality, model.status, model.error)

    pairs = _pairs(S.shape[-1])
    found = _in_blocks(measure, S, pairs)
    return found._replace(causality=_placed(found.causality, pairs, pairs[:, ::-1], S.shape[-1]))


@compiled()
def _both_ways(T: Array, covariance: Array) -> Array:
    """Into the first channel, and into the second."""

    xp = namespace(T)

    def into(i: int, j: int) -> Array:
        own, other, shared = (covariance[:, None, a, b] for a, b in ((i, i), (j, j), (j, i)))
        foreign = (other.real - _power(shared) / own.real) * _power(T[..., i, j])
        intrinsic = own.real * _power(T[..., i, i] + T[..., i, j] * (shared / own).astype(T.dtype))
        return xp.log1p(foreign / intrinsic)

    return xp.stack([into(0, 1), into(1, 0)], axis=-1)


def _conditional(S: Array, solve: Solve) -> _Measured:
    """The subsets are all the channels, and then all but each source."""
    r, full = S.shape[-1], solve(S)
    responses = _responses(full.transfer, full.covariance)

    def measure(recordings: Array, subsets: Array) -> _Measured:
        reduced = solve(_cut_out(S, recordings, subsets))
        causality = _beyond(
            reduced.transfer, reduced.covariance, _cut_out(responses, recordings, subsets)
        )
        return _Measured(nan_unless(reduced.ok, from_cpu(causality)), reduced.status, reduced.error)

    targets = _all_but_one(r)
    found = _in_blocks(measure, S, targets)
    sources = np.broadcast_to(np.arange(r)[:, None], targets.shape)
    return _Measured(
        _placed(nan_unless(full.ok, found.causality), targets, sources, r),
        namespace(full.status).concatenate([full.status[:, None], found.status], axis=1),
        namespace(full.error).concatenate([full.error[:, None], found.error], axis=1),
    )


@compiled()
def _responses(T: Array, covariance: Array) -> Array:
    """Column i is the response to channel i's own innovation, at unit variance."""
    xp = namespace(T)
    deviations = xp.sqrt(xp.diagonal(covariance, 0, 1, 2).real).astype(covariance.dtype)
    return matmul(T, (covariance / deviations[:, None]).astype(T.dtype)[:, None])


@compiled()
def _beyond(T: Array, covariance: Array, responses: Array) -> Array:
    """Each innovation of the model without the source, over the part that is the target's own."""
    xp = namespace(T)
    noise = lanes.lanes_last(covariance).astype(T.dtype)[..., None]
    inverse = invert(lanes.lanes_last(T), noise)
    intrinsic = _power((inverse * lanes.lanes_last(responses).swapaxes(0, 1)).sum(axis=1))
    return xp.moveaxis(xp.maximum(xp.log(lanes.diagonal(noise) / intrinsic), 0), 0, -1)


def _power(values: Array) -> Array:
    return (values * values.conj()).real  # unlike abs, this has a derivative at zero


@compiled()
def _cut_out(S: Array, recordings: Array, subsets: Array) -> Array:
    chosen = S[recordings[:, None, None], :, subsets[:, :, None], subsets[:, None, :]]
    return namespace(S).moveaxis(chosen, -1, 1)


def _in_blocks(
    measure: Callable[[Any, Any], _Measured], S: Array, subsets: np.ndarray
) -> _Measured:
    """Measure each subset of each recording, a bounded number at a time."""
    count = len(S) * len(subsets)
    blocks = -(-count * S.shape[1] * subsets.shape[1] ** 2 // _ENTRIES_PER_BLOCK)
    size = -(-count // max(blocks, 1))
    # The last block is filled up with repeats.
    tasks = np.minimum(np.arange(-(-count // max(size, 1)) * size), count - 1).reshape(
        -1 if count else 1, size
    )
    recordings, chosen = tasks // len(subsets), subsets[tasks % len(subsets)]
    if is_traced(S) and len(tasks) > 1:
        found = lax.map(lambda block: measure(*block), (recordings, chosen))
    else:
        found = jax.tree.map(
            lambda *parts: namespace(*parts).stack(parts), *map(measure, recordings, chosen)
        )
    return jax.tree.map(
        lambda x: x.reshape(tasks.size, *x.shape[2:])[:count].reshape(
            len(S), len(subsets), *x.shape[2:]
        ),
        found,
    )


def _name(channels: np.ndarray, r: int) -> str:
    if len(channels) == 2:
        return f"Channels {channels[0]} and {channels[1]}"
    missing = np.setdiff1d(np.arange(r), channels)
    return f"All channels but {missing[0]}" if len(missing) else "All channels together"


def _placed(F: Array, targets: np.ndarray, sources: np.ndarray, r: int) -> Array:
    """From (recordings, subsets, frequencies, members) to matrices."""
    places = np.full((r, r), targets.size)  # the diagonal points at an added zero
    places[targets, sources] = np.arange(targets.size).reshape(targets.shape)
    values = F.swapaxes(1, 2).reshape(len(F), F.shape[2], targets.size)
    return namespace(F).pad(values, ((0, 0), (0, 0), (0, 1)))[..., places]
