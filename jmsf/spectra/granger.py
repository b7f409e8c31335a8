"""Granger causality between all the channels of a recording, a chunk of subsets at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import from_cpu, is_traced
from jmsf.core.messages import Message, Remedy
from jmsf.factorization.failures import refusal
from jmsf.factorization.solution import Status
from jmsf.factorization.solvers.sizing import SAMPLES_EFFORT
from jmsf.polynomial.grid import Grid
from jmsf.polynomial.shapes import as_polynomial
from jmsf.runtime.autodiff import nan_unless
from jmsf.runtime.chunks import Platform, map_batch, map_chunks
from jmsf.runtime.compilation import compiled, in_one_program, staged
from jmsf.runtime.devices import on_shards
from jmsf.runtime.fronts import to_jax
from jmsf.runtime.raising import checked
from jmsf.runtime.timing import Work
from jmsf.spectra import geweke
from jmsf.spectra.factorize_spectrum import attempt_at, is_mirrored, on_whole_grid
from jmsf.spectra.failures import describe_spectrum_failure
from jmsf.spectra.geweke import steady_under_change
from jmsf.spectra.on_grid import Attempt
from jmsf.spectra.uncertainty import Uncertainty

_ENTRIES_PER_CHUNK = 2**21  # of the spectra that are cut out of S at one time: 32 MB
_KEEP_GOING = Remedy("throw=False", "--keep-going")
_LARGEST_ERROR = 0.1  # accepted by default; it is a tenth of the variance that is explained


class _Measured(NamedTuple):
    """For each recording and each of its subsets of channels."""

    causality: Array
    error: Array  # of each causality, at its worst frequency
    status: Array
    worst: Array  # the largest of the subset's errors, or its model's if that was refused


def granger(
    S: ArrayLike,
    n_fft: int | None = None,
    conditional: bool = False,
    *,
    tolerance: float | None = None,
    throw: bool = True,
    return_error: bool = False,
) -> Any:
    """Granger causality between all ordered pairs of channels, at each frequency.

    Its mean over the whole circle is the logarithm of the factor by which the past of one channel
    reduces the variance of the error in predicting another.

    Args:
        S: A cross-spectral matrix of shape (..., frequencies, r, r), as from `cross_spectrum`.
        n_fft: As in `factorize_spectrum`.
        conditional: Whether to count only what the other channels do not already predict.
            Otherwise each pair is taken alone.
        tolerance: As in `factorize_spectrum`. Without one, a pair is accepted if the error of its
            causality is at most 0.1.
        throw: Whether a failed factorization raises. Otherwise what depends on it is NaN.
        return_error: Whether to return the errors too.

    Returns:
        A real array in the shape of `S`. Entry [i, j] is from channel j to channel i, and the
        diagonal is zero. With `return_error` it comes with an array (..., r, r) of each entry's
        largest error over the frequencies. It is the factorization's, not an estimate's noise.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(2, 100_000))
        >>> x[1, 1:] += x[0, :-1]
        >>> print(jmsf.granger(jmsf.cross_spectrum(x, 64)).mean(axis=0).round(1))
        [[0.  0. ]
         [0.7 0. ]]
    """
    return named_granger(S, n_fft, conditional, tolerance, throw, return_error)


def named_granger(
    S: ArrayLike,
    n_fft: int | None,
    conditional: bool,
    tolerance: float | None,
    throw: bool,
    return_error: bool,
    names: list[str] | None = None,
) -> Any:
    """`granger`, whose messages may have the channels' names in place of their indices."""
    spectrum, _ = as_polynomial(S, "S")
    grid, r = Grid.of(spectrum, n_fft), spectrum.shape[-1]
    if r < 2:
        raise ValueError("Granger causality needs at least two channels.")
    conditional = bool(conditional) and r > 2
    spectrum = steady_under_change(spectrum, (conditional, bool(throw)))
    settings = grid, conditional, tolerance
    found = on_shards(_measure, (spectrum,), range(spectrum.ndim - 3), settings)
    if not throw:
        return (found.causality, found.error) if return_error else found.causality

    def describe(S: np.ndarray, status: np.ndarray, error: np.ndarray) -> str:
        which = int((status != 0).argmax())
        channels = [np.arange(r), *_all_but_one(r)][which] if conditional else _pairs(r)[which]
        part = S[:, channels][:, :, channels]
        labels = np.array(names or range(r))
        cause = describe_spectrum_failure(part, status[which], error[which], grid, labels[channels])
        name = _name(channels, labels)
        return Message(f"{name}: ", cause, " With ", _KEEP_GOING, " the rest is kept.")

    details = spectrum, *from_cpu((found.status, found.worst))
    details = namespace(*details).stop_gradient(details)
    failed = checked((details[1] != 0).any(axis=-1), refusal(describe, hint=""), *details)
    # Under a trace this ties the result to the check, which XLA would otherwise drop.
    causality = nan_unless(~failed, found.causality) if is_traced(failed) else found.causality
    return (causality, found.error) if return_error else causality


Solve = Callable[[Array], Attempt]


def _work(S: Array, grid: Grid, conditional: bool, tolerance: float | None) -> Work:
    r = S.shape[-1]
    subsets, size = (r + 1, r) if conditional else (math.comb(r, 2), 2)
    each = SAMPLES_EFFORT.on(math.prod(S.shape[:-3]) * subsets * grid.n_fft // 2 * size**2)
    return each.times(1, programs=2 if conditional else 1)


@staged(static=3, work=_work)
def _measure(S: Array, grid: Grid, conditional: bool, tolerance: float | None) -> _Measured:
    def measure_flat(S: Array) -> _Measured:
        halved = not grid.one_sided and is_mirrored(S)
        own = grid._replace(one_sided=True) if halved else grid
        solve = functools.partial(attempt_at, grid=own, tolerance=tolerance, throw=False)
        # XLA would otherwise copy all of a NumPy array for each block that is cut from it.
        used = to_jax(S[:, : own.frequencies] if halved else S)
        found = (_conditional if conditional else _pairwise)(used, solve, tolerance is None)
        if halved:
            return found._replace(causality=on_whole_grid(found.causality, grid.n_fft))
        return found

    return map_batch(measure_flat, S)


def _pairs(r: int) -> np.ndarray:
    return np.stack(np.triu_indices(r, 1), axis=1)


def _all_but_one(r: int) -> np.ndarray:
    return np.stack([np.delete(np.arange(r), source) for source in range(r)])


def _pairwise(S: Array, solve: Solve, by_default: bool) -> _Measured:
    def measure(recordings: Array, subsets: Array) -> _Measured:
        model = solve(_cut_out(S, recordings, subsets))
        causality = geweke.both_ways(model.solution.transfer, model.solution.covariance)
        return _judged(causality, model, model.uncertainty, by_default)

    pairs, r = _pairs(S.shape[-1]), S.shape[-1]
    return _placed(_for_subsets(measure, S, pairs), pairs, pairs[:, ::-1], r)


def _conditional(S: Array, solve: Solve, by_default: bool) -> _Measured:
    """The subsets are all the channels, and then all but each source."""
    r, full = S.shape[-1], solve(S)
    responses = geweke.responses(full.solution.transfer, full.solution.covariance)

    def measure(recordings: Array, subsets: Array) -> _Measured:
        reduced = solve(_cut_out(S, recordings, subsets))
        own = _cut_out(responses, recordings, subsets)
        causality = geweke.beyond(reduced.solution.transfer, reduced.solution.covariance, own)
        both = _combined(reduced.uncertainty, full.uncertainty, recordings)
        return _judged(causality, reduced, both, by_default)

    targets = _all_but_one(r)
    sources = np.broadcast_to(np.arange(r)[:, None], targets.shape)
    found = _placed(_for_subsets(measure, S, targets), targets, sources, r)
    status, error = from_cpu((_status_alone(full, by_default), full.solution.error))
    xp = namespace(status, found.status)
    return _Measured(
        nan_unless(status == Status.SUCCESS.value, found.causality),
        found.error,
        xp.concatenate([status[:, None], found.status], axis=1),
        xp.concatenate([error[:, None], found.worst], axis=1),
    )


@compiled(static=1)
def _judged(
    causality: Array, model: Attempt, uncertainty: Uncertainty, by_default: bool
) -> _Measured:
    xp = namespace(causality)
    status = _status_alone(model, by_default)
    error = uncertainty.of_causality(xp.stop_gradient(causality))
    error, sound = xp.where(xp.isnan(error), np.inf, error), status == Status.SUCCESS.value
    if by_default:
        too_large = sound & (error.max(axis=1) > _LARGEST_ERROR)
        status = xp.where(too_large, Status.COARSE_GRID.value, status)
    worst = xp.where(sound, error.max(axis=1), model.solution.error)
    return _Measured(nan_unless(status == Status.SUCCESS.value, causality), error, status, worst)


@compiled(static=1)
def _status_alone(model: Attempt, by_default: bool) -> Array:
    """Ignore `COARSE_GRID` for an interpolated spectrum, whose causality has its own error."""
    status = model.solution.status
    ignored = (status == Status.COARSE_GRID.value) & model.guessed & by_default
    return namespace(status).where(ignored, Status.SUCCESS.value, status)


@compiled()
def _combined(reduced: Uncertainty, full: Uncertainty, recordings: Array) -> Uncertainty:
    turns = full.turns[recordings].max(axis=-1, keepdims=True)
    return Uncertainty(reduced.turns + turns, reduced.blur + full.blur[recordings])


@compiled()
def _cut_out(S: Array, recordings: Array, subsets: Array) -> Array:
    xp = namespace(S)
    index = np.s_[recordings[:, None, None], :, subsets[:, :, None], subsets[:, None, :]]
    return xp.moveaxis(xp.by_parts(lambda S: S[index], S), -1, 1)


def _for_subsets(
    measure: Callable[[Any, Any], _Measured], S: Array, subsets: np.ndarray
) -> _Measured:
    """Measure each subset of each recording, a bounded number at a time."""
    xp, platform = (namespace(S), Platform.CPU) if is_traced(S) else (np, Platform.NUMPY)
    tasks = xp.arange(S.shape[0] * len(subsets))
    each = tasks // len(subsets), xp.asarray(subsets)[tasks % len(subsets)]
    most = max(_ENTRIES_PER_CHUNK // (S.shape[1] * subsets.shape[1] ** 2), 1)
    if tasks.size == 0:
        return from_cpu(measure(*each))
    return from_cpu(map_chunks(measure, most, *each, platform=platform))


def _name(channels: np.ndarray, labels: np.ndarray) -> str:
    if len(channels) == 2:
        return f"Channels {labels[channels[0]]} and {labels[channels[1]]}"
    missing = np.delete(labels, channels)
    return f"All channels but {missing[0]}" if len(missing) else "All channels together"


def _placed(found: _Measured, targets: np.ndarray, sources: np.ndarray, r: int) -> _Measured:
    """From (recordings x subsets, frequencies, members) to each recording's matrices."""
    places = np.full((r, r), targets.size)  # the diagonal points at an added zero
    places[targets, sources] = np.arange(targets.size).reshape(targets.shape)
    return _gathered(found, places, len(targets))


@in_one_program
def _gathered(flat: _Measured, places: np.ndarray, subsets: int) -> _Measured:
    found = jax.tree.map(lambda x: x.reshape(x.shape[0] // subsets, subsets, *x.shape[1:]), flat)

    def as_matrices(F: Array) -> Array:
        values = F.swapaxes(1, 2).reshape(F.shape[0], F.shape[2], subsets * F.shape[3])
        return namespace(F).pad(values, ((0, 0), (0, 0), (0, 1)))[..., places]

    error = as_matrices(found.error[:, :, None])[:, 0]
    return found._replace(causality=as_matrices(found.causality), error=error)
