"""Factorize a cross-spectral matrix that is sampled on an FFT grid."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Complex, Float, Inexact, Int

from jmsf.arrays import adjoint, as_count, check_finite, is_traced
from jmsf.execution import lanes
from jmsf.execution.callbacks import batched_natively, on_host_if
from jmsf.execution.chunks import chunk_size, map_batch, map_chunks
from jmsf.execution.threads import is_worth_threads, on_all_cores
from jmsf.factorization.failures import raise_first
from jmsf.factorization.solution import Status
from jmsf.factorization.solvers.wilson import factorize_samples, problems_per_chunk
from jmsf.limits import MAX_WIDTH, check_size
from jmsf.polynomial.grid import Grid
from jmsf.polynomial.shapes import as_polynomial, restore_form
from jmsf.spectra.checks import judge, peak
from jmsf.spectra.failures import describe_spectrum_failure


class SpectrumSolution(eqx.Module):
    """`S = transfer @ covariance @ transfer^H` at each frequency.

    Attributes:
        transfer: The minimum-phase transfer function on the grid of `S`, the identity at lag zero.
        covariance: The covariance of the innovations. It is real if `n_fft` was given.
        residual: The largest misfit on the grid, relative to `max |S|`.
        error: An estimate of the transfer function's largest relative error, mostly aliasing.
        status: A `Status`.
        steps: The number of iterations.
    """

    transfer: Complex[Array, "..."]
    covariance: Inexact[Array, "..."]
    residual: Float[Array, "*batch"]
    error: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether each problem converged, on a grid that is fine enough."""
        return self.status == Status.SUCCESS.value


def factorize_spectrum(
    S: ArrayLike, n_fft: int | None = None, *, tolerance: float | None = None, throw: bool = True
) -> SpectrumSolution:
    """The minimum-phase transfer function and innovation covariance of a sampled spectrum.

    Args:
        S: Shape (..., frequencies, r, r), or (frequencies,) if scalar, with
            `S[j] = sum_k E[x_{t+k} x_t^H] exp(-2 pi i j k / n_fft)`.
        n_fft: Given, `S` is the spectrum of real data on NumPy's `rfft` grid. Omitted, it covers
            the whole `fft` grid.
        tolerance: The largest `error` to accept. The default accepts 1e-5, and more where it is
            spread over all frequencies as an estimate's own noise is.
        throw: Whether a failed problem raises. Otherwise it is flagged in the solution.
    """
    spectrum, scalar = as_polynomial(S, "S")
    check_size("the number of channels", spectrum.shape[-1], MAX_WIDTH)
    grid = Grid.of(spectrum, n_fft)
    if tolerance is not None and not tolerance > 0:
        raise ValueError(f"tolerance must be positive, not {tolerance!r}.")

    def inspect(solution: Any, S: np.ndarray) -> SpectrumSolution:
        raise_first(
            ~solution.ok,
            lambda at: describe_spectrum_failure(
                S[at], solution.status[at], solution.error[at], grid
            ),
        )
        return solution

    def solve(S: Array) -> SpectrumSolution:
        solution = map_batch(lambda flat: _solve_flat(flat, grid, tolerance), S)
        return on_host_if(lambda s: ~s.ok, inspect, solution, S) if throw else solution

    solution = batched_natively(solve, spectrum)
    if not scalar:
        return solution
    plain = solution.transfer[..., 0, 0], solution.covariance[..., 0, 0].real
    return eqx.tree_at(lambda s: (s.transfer, s.covariance), solution, plain)


def from_spectrum(
    S: ArrayLike, degree: int, n_fft: int | None = None, *, tolerance: float | None = None
) -> Array:
    """The product filter `P_0 ... P_degree` of a spectrum, laid out as in `factorize_spectrum`.

    It is real if `n_fft` is given. Later lags are dropped, which can leave `P` indefinite. With a
    `tolerance`, a dropped lag above that fraction of `P_0` raises instead.
    """
    spectrum, scalar = as_polynomial(S, "S")
    check_finite(spectrum, "S")
    grid = Grid.of(spectrum, n_fft)
    if 2 * as_count(degree, "degree", 0) >= grid.n_fft:
        raise ValueError(f"Degree {degree} needs over {2 * degree} frequencies, not {grid.n_fft}.")
    lags = jnp.moveaxis(grid.to_lags(jnp.moveaxis(spectrum, -3, -1)), -1, -3)
    if tolerance is not None and not is_traced(lags):
        dropped = np.abs(lags[..., degree + 1 : grid.n_fft - degree, :, :])
        share = (dropped / np.abs(lags[..., :1, :, :]).max((-2, -1), keepdims=True)).max(initial=0)
        if share > tolerance:
            raise ValueError(f"S is not of degree {degree}: a later lag is {share:.1e} of P_0.")
    return restore_form(adjoint(lags[..., : degree + 1, :, :]), scalar)


def _solve_flat(S: Array, grid: Grid, tolerance: float | None) -> SpectrumSolution:
    if grid.one_sided or is_traced(S) or not _mirrors_itself(S):
        solve = functools.partial(_solve_batch, grid=grid, tolerance=tolerance)
        return on_all_cores(solve, S) if is_worth_threads(S) else solve(S)
    # The spectrum of real data takes half the work.
    half = _solve_flat(S[:, : grid.n_fft // 2 + 1], grid._replace(one_sided=True), tolerance)
    return _on_whole_grid(half, grid.n_fft)


@jax.jit
def _mirrors_itself(S: Array) -> Array:
    half = np.arange(S.shape[1] // 2 + 1)
    size = jnp.sqrt(abs(jnp.diagonal(S[:, half], 0, -2, -1)) * 256 * jnp.finfo(S.dtype).eps)
    mismatch = S[:, half] - S[:, -half].conj()
    larger = jnp.maximum(abs(mismatch.real), abs(mismatch.imag))
    return (larger <= size[..., None] * size[..., None, :]).all()


@functools.partial(jax.jit, static_argnums=1)
def _on_whole_grid(half: SpectrumSolution, n_fft: int) -> SpectrumSolution:
    mirrored = half.transfer[:, (n_fft - 1) // 2 : 0 : -1].conj()
    whole = jnp.concatenate([half.transfer, mirrored], 1), half.covariance.astype(mirrored.dtype)
    return eqx.tree_at(lambda s: (s.transfer, s.covariance), half, whole)


@functools.partial(jax.jit, static_argnames=("grid", "tolerance"))
def _solve_batch(S: Array, grid: Grid, tolerance: float | None) -> SpectrumSolution:
    _, frequencies, r, _ = S.shape
    size = chunk_size(problems_per_chunk(r, frequencies), frequencies * r * r)
    return map_chunks(lambda chunk: _solve_chunk(chunk, grid, tolerance), size, S)


def _solve_chunk(chunk: Array, grid: Grid, tolerance: float | None) -> SpectrumSolution:
    given = lanes.lanes_last(chunk).astype(jnp.result_type(chunk, 1j))
    power = lanes.diagonal(given).mean(axis=-1, keepdims=True)
    scale = jnp.sqrt(jnp.where(power > 0, power, 1))
    scaled = given / scale[:, None] / scale
    S = (scaled + lanes.adjoint(scaled)) / 2
    sampled = factorize_samples(S, grid)

    factor = sampled.samples
    leading = grid.to_lags(factor)[..., :1]
    covariance = lanes.matmul(leading, lanes.adjoint(leading))
    transfer = lanes.matmul(factor, lanes.adjoint(lanes.solve(covariance, leading)))
    difference = S - lanes.matmul(factor, lanes.adjoint(factor))

    status, error = judge(scaled, sampled, grid, tolerance)
    solved = (status == Status.SUCCESS.value) | (status == Status.COARSE_GRID.value)
    blank = jnp.where(solved, 1, jnp.nan)[:, None].astype(scale.dtype)
    return SpectrumSolution(
        transfer=lanes.lanes_first(transfer * (scale[:, None] / scale * blank)),
        covariance=lanes.lanes_first(covariance * scale[:, None] * scale * blank)[:, 0],
        residual=jnp.where(
            solved, peak(difference * scale[:, None] * scale) / peak(given), jnp.inf
        ),
        error=jnp.where(solved, error, jnp.inf),
        status=status,
        steps=sampled.steps,
    )
