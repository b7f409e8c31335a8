"""Factorize a cross-spectral matrix that is sampled on an FFT grid."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import adjoint, namespace
from jmsf.core.arguments import as_count, check_finite
from jmsf.core.arrays import from_cpu, is_traced
from jmsf.core.limits import MAX_WIDTH, check_size
from jmsf.core.overflow import check_overflow
from jmsf.factorization.failures import refusal
from jmsf.factorization.solvers.sizing import SAMPLES_EFFORT, of_wilson
from jmsf.polynomial.grid import Grid, unfolded
from jmsf.polynomial.shapes import as_polynomial, restore_form
from jmsf.runtime.autodiff import nan_unless, with_rules, zero_tangent
from jmsf.runtime.chunks import Platform, as_flat, chunk_size, from_flat, map_batch, select_problems
from jmsf.runtime.compilation import compiled
from jmsf.runtime.devices import on_shards
from jmsf.runtime.raising import unless_any
from jmsf.runtime.stages import solve_in_stages
from jmsf.runtime.timing import Effort
from jmsf.spectra import upsampling
from jmsf.spectra.derivative import spectrum_tangent
from jmsf.spectra.failures import describe_spectrum_failure
from jmsf.spectra.on_grid import Attempt, solve_on_grid
from jmsf.spectra.solution import SpectrumSolution

# An answer from a guessed spectrum is kept even if its estimated error is this many times larger.
# That estimate is the more cautious, and a guess has no false peaks.
_PREFERENCE = 4


class _Options(NamedTuple):
    grid: Grid
    tolerance: float | None
    throw: bool


def factorize_spectrum(
    S: ArrayLike, n_fft: int | None = None, *, tolerance: float | None = None, throw: bool = True
) -> SpectrumSolution:
    """The minimum-phase transfer function and innovation covariance of a sampled spectrum.

    Where the samples determine the spectrum between them, as those of `cross_spectrum` do, the
    work is done on as fine a grid as it needs. Where they do not, as in an unpadded estimate, it is
    guessed between them, and `error` allows for that. Works under `jit`, `vmap` and `grad`.

    Args:
        S: Shape (..., frequencies, r, r), or (frequencies,) if scalar, with
            `S[j] = sum_k E[x_{t+k} x_t^H] exp(-2 pi i j k / n_fft)`.
        n_fft: Given, `S` is the spectrum of real data on NumPy's `rfft` grid. Omitted, it covers
            the whole `fft` grid.
        tolerance: The largest `error` to accept. The default is strict where the samples determine
            the spectrum, and 0.3 where it has to be guessed.
        throw: Whether a failed problem raises. Otherwise it is flagged in the solution.

    Returns:
        A `SpectrumSolution`, with `transfer` in the shape of `S` and `covariance` (..., r, r).

    Example:
        >>> S = abs(np.fft.fft([2, 1], 64)) ** 2
        >>> round(float(jmsf.factorize_spectrum(S).covariance), 6)
        4.0
    """
    spectrum, scalar = as_polynomial(S, "S")
    solution = attempt_at(spectrum, Grid.of(spectrum, n_fft), tolerance, bool(throw)).solution
    if not scalar:
        return solution
    transfer, covariance = solution.transfer[..., 0, 0], solution.covariance[..., 0, 0].real
    return dataclasses.replace(solution, transfer=transfer, covariance=covariance)


def attempt_at(S: Array, grid: Grid, tolerance: float | None, throw: bool) -> Attempt:
    """The solution, with what else is known about it."""
    check_size("the number of channels", S.shape[-1], MAX_WIDTH)
    if tolerance is not None and not tolerance > 0:
        raise ValueError(f"tolerance must be positive, not {tolerance!r}.")
    return _transformable(S, _Options(grid, tolerance, throw))


def from_spectrum(
    S: ArrayLike, degree: int, n_fft: int | None = None, *, tolerance: float | None = None
) -> Array:
    """The product filter `P_0 ... P_degree` of a spectrum, laid out as in `factorize_spectrum`.

    It is real if `n_fft` is given. Later lags are dropped, which can leave `P` indefinite. With a
    `tolerance`, a dropped lag above that fraction of `P_0` raises instead.

    Args:
        S: Shape (..., frequencies, r, r), or (frequencies,) if scalar.
        degree: The last lag to keep.
        n_fft: The length of the grid, if `S` is one-sided.
        tolerance: How large a dropped lag may be.

    Returns:
        Shape (..., degree + 1, r, r), or (degree + 1,) if scalar.

    Example:
        >>> print(jmsf.from_spectrum([9, 5, 1], 1, n_fft=4))
        [5. 2.]
    """
    spectrum, scalar = as_polynomial(S, "S")
    check_finite(spectrum, "S")
    grid = Grid.of(spectrum, n_fft)
    if 2 * as_count(degree, "degree", 0) >= grid.n_fft:
        raise ValueError(f"Degree {degree} needs over {2 * degree} frequencies, not {grid.n_fft}.")
    xp = namespace(spectrum)
    lags = xp.moveaxis(grid.to_lags(xp.moveaxis(spectrum, -3, -1)), -1, -3)
    check_overflow(spectrum, lags, "The sum over the frequencies")
    if tolerance is not None and not is_traced(lags):
        dropped = np.abs(lags[..., degree + 1 : grid.n_fft - degree, :, :])
        share = (dropped / np.abs(lags[..., :1, :, :]).max((-2, -1), keepdims=True)).max(initial=0)
        if share > tolerance:
            raise ValueError(f"S is not of degree {degree}: a later lag is {share:.1e} of P_0.")
    return restore_form(adjoint(lags[..., : degree + 1, :, :]), scalar)


def is_mirrored(S: Array) -> bool:
    """Whether a flat batch is known to be the spectra of real data, which take half the work."""
    mirrored = _mirrors_itself(S)
    return not is_traced(mirrored) and bool(mirrored)


@compiled(static=1, work=Effort(passes=5, kernels=20))
def on_whole_grid(half: Array, n_fft: int) -> Array:
    return unfolded(half, n_fft, axis=1)


def _solve(S: Array, options: _Options) -> Attempt:
    attempt = on_shards(_solve_share, (S,), range(S.ndim - 3), (options,))
    if not options.throw:
        return attempt
    solution = attempt.solution
    refuse = refusal(functools.partial(describe_spectrum_failure, grid=options.grid))
    return unless_any(~solution.ok, attempt, refuse, S, solution.status, solution.error)


def _solve_share(S: Array, options: _Options) -> Attempt:
    return map_batch(lambda flat: _solve_flat(flat, options.grid, options.tolerance), S)


def _tangent(attempt: Attempt, S: Array, dS: Array, options: _Options) -> Attempt:
    dT, dCov = on_shards(_tangent_of_share, (attempt, dS), range(S.ndim - 3), (options.grid,))
    constant = jax.tree.map(zero_tangent, attempt)
    return constant._replace(
        solution=dataclasses.replace(constant.solution, transfer=dT, covariance=dCov)
    )


def _tangent_of_share(attempt: Attempt, dS: Array, grid: Grid) -> list[Array]:
    solution = attempt.solution
    T, covariance = as_flat((solution.transfer, solution.covariance), dS.shape)
    changes = spectrum_tangent(T, covariance, attempt.level.ravel(), as_flat(dS, dS.shape), grid)
    return [nan_unless(solution.ok, change) for change in from_flat(changes, dS.shape)]


_transformable = with_rules(_solve, _tangent)


def _solve_flat(S: Array, grid: Grid, tolerance: float | None) -> Attempt:
    if grid.one_sided or not is_mirrored(S):
        return solve_batch(S, grid, tolerance)
    half = _solve_flat(S[:, : grid.n_fft // 2 + 1], grid._replace(one_sided=True), tolerance)
    transfer = on_whole_grid(half.solution.transfer, grid.n_fft)
    covariance = from_cpu(half.solution.covariance).astype(transfer.dtype)
    turns = on_whole_grid(half.uncertainty.turns, grid.n_fft)
    return half._replace(
        uncertainty=half.uncertainty._replace(turns=turns),
        solution=dataclasses.replace(half.solution, transfer=transfer, covariance=covariance),
    )


@compiled(work=Effort(passes=5, kernels=20))
def _mirrors_itself(S: Array) -> Array:
    xp = namespace(S)
    half = np.arange(S.shape[1] // 2 + 1)
    # An estimator that does not know its data is real rounds the two halves differently.
    size = xp.sqrt(abs(xp.diagonal(S[:, half], 0, -2, -1))) * (256 * np.finfo(S.dtype).eps) ** 0.5
    mismatch = S[:, half] - S[:, -half].conj()
    larger = xp.maximum(abs(mismatch.real), abs(mismatch.imag))
    return (larger <= size[..., None] * size[..., None, :]).all()


def solve_batch(S: Array, grid: Grid, tolerance: float | None) -> Attempt:
    """Solve spectra of shape (count, frequencies, r, r)."""
    return solve_in_stages(S, None, Levels(grid, tolerance))


class _Level(NamedTuple):
    grid: Grid
    fine: Grid
    level: int
    tolerance: float | None

    def chunk_size(self, shape: tuple[int, ...], platform: Platform) -> int:
        return chunk_size(platform, *of_wilson(shape[-1], self.fine.frequencies))

    def takes(self, result: Attempt) -> Array:
        return result.refinable

    def solve(self, shared: None, earlier: Attempt | None, chunk: Array) -> Attempt:
        new = solve_on_grid(chunk, earlier, *self)
        if earlier is None:
            return new
        handicap = 1 + (_PREFERENCE - 1) * new.guessed.astype(new.solution.error.dtype)
        better = new.solution.error <= handicap * earlier.solution.error
        return select_problems(better, new, earlier._replace(refinable=new.refinable))


class Levels(NamedTuple):
    grid: Grid
    tolerance: float | None

    @property
    def work(self) -> Effort:
        return SAMPLES_EFFORT

    def stages(self, shape: tuple[int, ...], dtype: Any, platform: Platform) -> list[_Level]:
        grids = [self.grid, *upsampling.finer_grids(self.grid, shape[-1])]
        return [_Level(self.grid, fine, level, self.tolerance) for level, fine in enumerate(grids)]

    def is_finished(self, result: Attempt) -> bool:
        return not is_traced(result.refinable) and not np.asarray(result.refinable).any()
