"""Judge the factor of a sampled spectrum, on the device.

Samples have shape (r, r, problems, frequencies), and every answer is per problem.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmsf.execution import lanes
from jmsf.factorization.solution import Status
from jmsf.factorization.solvers.wilson import SampledFactor
from jmsf.polynomial.grid import Grid

_ALIASING = 1e-5  # accepted by default, whatever its cause
_NOISE_CREST = 30  # aliasing whose peak is within this of most of the rest is estimation noise
_FEWEST_NOISY_POINTS = 64  # on a smaller grid a single peak spreads that widely too


def judge(
    scaled: Array, sampled: SampledFactor, grid: Grid, tolerance: float | None
) -> tuple[Array, Array]:
    """The status and the error estimate, for spectra whose channels have unit mean power."""
    S = (scaled + lanes.adjoint(scaled)) / 2
    factor, whitener, _, converged = sampled
    eps = float(jnp.finfo(S.dtype).eps)
    # How much of a channel the others explain: this is huge where S is singular.
    redundancy = (lanes.diagonal(S) * (abs(whitener) ** 2).sum(axis=0)).max(axis=(0, 2))
    error = jnp.fmin(_aliasing(factor, grid) + eps * (10 + redundancy), 1)
    if tolerance is None:
        fine = error <= max(_ALIASING, 1e3 * eps)
        resolved = lax.cond(
            fine.all(), lambda: fine, lambda: fine | _is_noise(S, factor, whitener, grid)
        )
    else:
        resolved = error <= tolerance
    definite = jnp.isfinite(whitener.sum(axis=(0, 1, 3)))
    status = jnp.select(
        [
            ~jnp.isfinite((0 * scaled).sum(axis=(0, 1, 3))),
            peak(scaled - S) + _imaginary_ends(S, grid) > eps**0.5 * peak(S),
            lax.cond(definite.all(), lambda: ~definite, lambda: _is_indefinite(S, eps)),
            ~definite | (redundancy > 0.01 / eps) | _has_gap(S),
            ~converged,
            ~resolved,
        ],
        [
            Status.NOT_FINITE,
            Status.NOT_HERMITIAN,
            Status.INDEFINITE,
            Status.SINGULAR,
            Status.STALLED,
            Status.COARSE_GRID,
        ],
        Status.SUCCESS,
    ).astype(jnp.int32)
    return status, error


def peak(samples: Any) -> Any:
    """The largest real or imaginary part, which costs far less than the largest modulus."""
    larger = samples.__array_namespace__().maximum(abs(samples.real), abs(samples.imag))
    return larger.max(axis=(0, 1, 3))


def looks_one_sided(S: Any) -> Any:
    """Whether a spectrum starts as that of real data does, but does not mirror itself."""
    rounding = np.finfo(S.dtype).eps ** 0.5 * peak(S)
    mirror = S[..., -np.arange(S.shape[-1])].conj()
    return (peak(S[..., :1].imag) <= rounding) & (peak(S - mirror) > rounding)


def _aliasing(factor: Array, grid: Grid) -> Array:
    """The size of the lags that a causal factor on a fine enough grid would not reach."""
    first = max(grid.n_fft // 2 - grid.n_fft // 32 - 1, 1)
    return peak(grid.weigh_lags(factor, np.arange(grid.n_fft) >= first)) / peak(factor)


def _is_noise(S: Array, factor: Array, whitener: Array, grid: Grid) -> Array:
    """Whether the far lags come from all frequencies alike, and not from an unresolved peak."""
    if grid.n_fft < _FEWEST_NOISY_POINTS:
        return jnp.zeros(S.shape[2], bool)
    window = np.clip(-np.cos(2 * np.pi * np.arange(grid.n_fft) / grid.n_fft), 0, None) ** 4
    roughness = lanes.energy(lanes.matmul(whitener, grid.weigh_lags(factor, window)))
    loud = roughness * _NOISE_CREST**2 > roughness.max(axis=-1, keepdims=True)
    even = loud.mean(axis=-1) > 0.7
    inverse = lanes.matmul(lanes.adjoint(whitener), whitener)
    noisy = even & ~_is_short(S, grid) & ~_is_short(inverse, grid)
    return noisy if grid.one_sided else noisy & ~looks_one_sided(S)


def _is_short(samples: Array, grid: Grid) -> Array:
    """Whether the lags end early, as for an exact moving average or autoregression."""
    lags = grid.to_lags(samples)
    far = lags[..., grid.n_fft // 8 : grid.n_fft // 2 + 1]
    return peak(far) < 1e3 * jnp.finfo(lags.dtype).eps * peak(lags)


def _imaginary_ends(S: Array, grid: Grid) -> Array | float:
    """The spectrum of real data is real at frequency zero, and at Nyquist's."""
    ends = np.array([0, -1] if grid.n_fft % 2 == 0 else [0])
    return peak(S[..., ends].imag) if grid.one_sided else 0


def _is_indefinite(S: Array, eps: float) -> Array:
    margin = eps**0.5 * (abs(lanes.diagonal(S)).max(axis=0) + eps**0.5)
    lifted = S + margin * lanes.identity_like(S)
    return ~jnp.isfinite(lanes.whiten(lifted, S[:, :1]).sum(axis=(0, 1, 3)))


def _has_gap(S: Array) -> Array:
    """Whether a channel has a bin with nothing but rounding in it, as demeaning leaves."""
    power = lanes.diagonal(S)
    padded = jnp.pad(power, ((0, 0), (0, 0), (1, 1)), mode="reflect")
    neighbours = jnp.minimum(padded[..., :-2], padded[..., 2:])
    return (power < jnp.finfo(S.dtype).eps ** 0.6 * neighbours).any(axis=(0, 2))
