"""Geweke's spectral measure of Granger causality."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jmsf.arrays import is_traced
from jmsf.execution import lanes
from jmsf.execution.callbacks import batched_natively, on_host_if
from jmsf.execution.chunks import flatten
from jmsf.execution.tangents import nan_unless
from jmsf.factorization.failures import raise_first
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
    flat = flatten(spectrum)
    if halved := not grid.one_sided and is_mirrored(flat):
        flat, grid = flat[:, : grid.n_fft // 2 + 1], grid._replace(one_sided=True)
    solve = functools.partial(
        factorize_spectrum,
        n_fft=grid.n_fft if grid.one_sided else None,
        tolerance=tolerance,
        throw=False,
    )
    check = functools.partial(_checked, S=flat, grid=grid, batch=spectrum.shape[:-3], throw=throw)
    F = (_conditional if conditional and r > 2 else _pairwise)(flat, solve, check)
    return (on_whole_grid(F, grid.n_fft) if halved else F).reshape(spectrum.shape)


Solve = Callable[[Array], SpectrumSolution]
Check = Callable[[_Measured, np.ndarray], Array]


def _pairwise(S: Array, solve: Solve, check: Check) -> Array:
    pairs = np.stack(np.triu_indices(S.shape[-1], 1), axis=1)

    def measure(recordings: Array, subsets: Array) -> _Measured:
        model = solve(_cut_out(S, recordings, subsets))
        return _Measured(_both_ways(model.transfer, model.covariance), model.status, model.error)

    F = check(_in_blocks(measure, S, pairs), pairs)
    return _placed(F, pairs, pairs[:, ::-1], S.shape[-1])


@jax.jit
def _both_ways(T: Array, covariance: Array) -> Array:
    """Into the first channel, and into the second."""

    def into(i: int, j: int) -> Array:
        own, other, shared = (covariance[:, None, a, b] for a, b in ((i, i), (j, j), (j, i)))
        foreign = (other.real - _power(shared) / own.real) * _power(T[..., i, j])
        intrinsic = own.real * _power(T[..., i, i] + T[..., i, j] * (shared / own).astype(T.dtype))
        return jnp.log1p(foreign / intrinsic)

    return jnp.stack([into(0, 1), into(1, 0)], axis=-1)


def _conditional(S: Array, solve: Solve, check: Check) -> Array:
    r = S.shape[-1]
    full = solve(S)
    weights = _Measured(
        jnp.ones_like(full.error)[:, None, None, None], full.status[:, None], full.error[:, None]
    )
    valid = check(weights, np.arange(r)[None])
    others = np.stack([np.delete(np.arange(r), source) for source in range(r)])
    responses = _responses(full.transfer, full.covariance)

    def measure(recordings: Array, subsets: Array) -> _Measured:
        reduced = solve(_cut_out(S, recordings, subsets))
        causality = _beyond(
            reduced.transfer, reduced.covariance, _cut_out(responses, recordings, subsets)
        )
        return _Measured(causality, reduced.status, reduced.error)

    F = check(_in_blocks(measure, S, others), others) * valid
    return _placed(F, others, np.broadcast_to(np.arange(r)[:, None], others.shape), r)


@jax.jit
def _responses(T: Array, covariance: Array) -> Array:
    """Column i is the response to channel i's own innovation, at unit variance."""
    deviations = jnp.sqrt(jnp.diagonal(covariance, 0, 1, 2).real).astype(covariance.dtype)
    return jnp.matmul(
        T, (covariance / deviations[:, None]).astype(T.dtype)[:, None], precision="highest"
    )


@jax.jit
def _beyond(T: Array, covariance: Array, responses: Array) -> Array:
    """Each innovation of the model without the source, over the part that is the target's own."""
    noise = lanes.lanes_last(covariance).astype(T.dtype)[..., None]
    inverse = invert(lanes.lanes_last(T), noise)
    intrinsic = _power((inverse * lanes.lanes_last(responses).swapaxes(0, 1)).sum(axis=1))
    return jnp.moveaxis(jnp.maximum(jnp.log(lanes.diagonal(noise) / intrinsic), 0), 0, -1)


def _power(values: Array) -> Array:
    return (values * values.conj()).real  # unlike abs, this has a derivative at zero


@jax.jit
def _cut_out(S: Array, recordings: Array, subsets: Array) -> Array:
    chosen = S[recordings[:, None, None], :, subsets[:, :, None], subsets[:, None, :]]
    return jnp.moveaxis(chosen, -1, 1)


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
        found = jax.tree.map(lambda *parts: jnp.stack(parts), *map(measure, recordings, chosen))
    return jax.tree.map(
        lambda x: x.reshape(tasks.size, *x.shape[2:])[:count].reshape(
            len(S), len(subsets), *x.shape[2:]
        ),
        found,
    )


def _checked(
    measured: _Measured,
    subsets: np.ndarray,
    S: Array,
    grid: Grid,
    batch: tuple[int, ...],
    throw: bool,
) -> Array:
    """The causality with NaN for each failed subset, unless one of them has to raise."""

    def refuse(status: np.ndarray, error: np.ndarray, S: np.ndarray) -> np.ndarray:
        failed = status.reshape(*status.shape[:-2], *batch, -1) != 0

        def describe(at: tuple[int, ...]) -> str:
            which = int(failed[at].argmax())
            channels, place = subsets[which], (*at, which)
            part = S.reshape(*failed.shape[:-1], *S.shape[-3:])[at][:, channels][:, :, channels]
            found = (x.reshape(failed.shape)[place] for x in (status, error))
            cause = describe_spectrum_failure(part, *found, grid, channels)
            return f"{_name(channels, S.shape[-1])}: {cause} With throw=False the rest is kept."

        raise_first(failed.any(axis=-1), describe, hint="")
        return status

    status = measured.status
    if throw:
        status = batched_natively(
            lambda *given: on_host_if(lambda status: status != 0, refuse, *given),
            *lax.stop_gradient((status, measured.error, S)),
        )
    return nan_unless(status == 0, measured.causality)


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
    return jnp.pad(values, ((0, 0), (0, 0), (0, 1)))[..., places]
