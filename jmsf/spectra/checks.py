"""Judge the factor of a sampled spectrum.

Samples have shape (r, r, problems, frequencies), and every answer is per problem.
"""

import numpy as np
from jax import Array

from jmsf.arrays import AnyArray, namespace
from jmsf.execution import lanes
from jmsf.factorization.solution import Status
from jmsf.factorization.solvers.wilson import SampledFactor
from jmsf.polynomial.grid import Grid

_ALIASING = 1e-5  # accepted by default, whatever its cause: no recording is that accurate
_DROWNED = 1e-2  # and from rounding in an empty band, where an estimate is noisier than this
# An estimate's far lags hold about a quarter of its noise, whose own peaks are three times its
# typical size. Far lags that peak higher than that somewhere come from a feature that the grid
# misses.
_NOISE_CREST = 12
_SEAM_CREST = 5  # a step this many times the typical one comes by chance to one place in 1,000
_FEWEST_NOISY_POINTS = 64  # on a smaller grid a single peak spreads as widely as noise does
# Kolmogorov's formula says that log det Cov is the mean of log det S. Noise leaves it far closer
# than this, which is a variance that is wrong by a sixth.
_KOLMOGOROV = 0.15
_LEAST_DIGITS = 100  # times the rounding: what the others must leave of a channel's power


def judge(
    scaled: Array,
    sampled: SampledFactor,
    covariance: Array,
    rounding: Array,
    grid: Grid,
    tolerance: float | None,
    excuses_noise: bool,
) -> tuple[Array, Array]:
    """The status and the error estimate, for spectra whose channels have unit mean power.

    `rounding` is an error in the samples that does not shrink where they are small.
    """
    xp = namespace(scaled)
    S = (scaled + lanes.adjoint(scaled)) / 2
    factor, whitener, _, converged = sampled
    eps = float(np.finfo(S.dtype).eps)
    # How much of a channel the others explain: this is huge where S is singular.
    redundancy = (lanes.diagonal(S) * (whitener * whitener.conj()).real.sum(axis=0)).max(
        axis=(0, 2)
    )
    gap = _kolmogorov_gap(whitener, covariance, grid)
    error = xp.fmin(_aliasing(factor, grid) + gap / len(S) + eps * (10 + redundancy), 1)
    drowned = rounding * xp.sqrt((lanes.energy(whitener) ** 2).mean(axis=-1))
    if tolerance is None:
        resolved = (error <= max(_ALIASING, 1e3 * eps)) & (drowned <= _DROWNED)
    else:
        resolved = error + drowned <= tolerance
    if tolerance is None and excuses_noise:
        fine = resolved
        resolved = xp.cond(
            fine.all(),
            lambda: fine,
            lambda: fine | ((gap <= _KOLMOGOROV) & _is_noise(S, factor, whitener, grid)),
        )
    definite = xp.isfinite(whitener.sum(axis=(0, 1, 3)))
    status = xp.select(
        [
            ~xp.isfinite((0 * scaled).sum(axis=(0, 1, 3))),
            peak(scaled - S) + _imaginary_ends(S, grid) > eps**0.5 * peak(S),
            xp.cond(definite.all(), lambda: ~definite, lambda: _is_indefinite(S, eps)),
            ~definite | (redundancy * eps * _LEAST_DIGITS > 1) | _has_gap(S),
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
    ).astype(np.int32)
    return status, xp.fmin(error + drowned, 1)


def peak(samples: AnyArray) -> AnyArray:
    """The largest real or imaginary part, which costs far less than the largest modulus."""
    larger = namespace(samples).maximum(abs(samples.real), abs(samples.imag))
    return larger.max(axis=(0, 1, 3))


def looks_one_sided(S: AnyArray) -> AnyArray:
    """Whether a spectrum starts as that of real data does, but does not mirror itself."""
    starts_real = peak(S[..., :1].imag) <= np.finfo(S.dtype).eps ** 0.5 * peak(S)
    return starts_real & ~_mirrors(S)


def _mirrors(S: AnyArray) -> AnyArray:
    mirror = S[..., -np.arange(S.shape[-1])].conj()
    return peak(S - mirror) <= np.finfo(S.dtype).eps ** 0.5 * peak(S)


def _kolmogorov_gap(whitener: Array, covariance: Array, grid: Grid) -> Array:
    """By how much `log det Cov` misses the mean of `log det S`."""
    own = lanes.whiten(covariance, lanes.identity_like(covariance))
    ratios = namespace(whitener).log(lanes.diagonal(whitener) / lanes.diagonal(own)).sum(axis=0)
    return 2 * abs(grid.to_lags(ratios.astype(whitener.dtype))[..., 0].real)


def _aliasing(factor: Array, grid: Grid) -> Array:
    """The size of the lags that a causal factor on a fine enough grid would not reach."""
    first = max(grid.n_fft // 2 - grid.n_fft // 32 - 1, 1)
    return peak(grid.weigh_lags(factor, np.arange(grid.n_fft) >= first)) / peak(factor)


def _is_noise(S: Array, factor: Array, whitener: Array, grid: Grid) -> Array:
    """Whether the far lags come from all frequencies alike, and not from a peak or a step."""
    xp = namespace(S)
    if grid.n_fft < _FEWEST_NOISY_POINTS:
        return xp.zeros(S.shape[2], bool)
    # A smooth window keeps each frequency's share of the far lags near that frequency.
    window = np.clip(-np.cos(2 * np.pi * np.arange(grid.n_fft) / grid.n_fft), 0, None) ** 2
    roughness = xp.sqrt(lanes.energy(lanes.matmul(whitener, grid.weigh_lags(factor, window))))
    typical = xp.median(roughness, axis=-1)
    inverse = lanes.matmul(lanes.adjoint(whitener), whitener)
    exact = _is_short(S, grid) | _is_short(inverse, grid)
    noisy = (roughness.max(axis=-1) <= _NOISE_CREST * typical) & ~exact
    if grid.one_sided:
        return noisy
    return noisy & ~looks_one_sided(S) & (_mirrors(S) | ~_has_seam(S, whitener))


def _has_seam(S: Array, whitener: Array) -> Array:
    """Whether the spectrum jumps between its last bin and its first, as part of a circle does."""
    xp = namespace(S)
    change = xp.roll(S, -1, axis=-1) - S
    before, after = (
        xp.sqrt(lanes.energy(lanes.outer(lanes.matmul(W, change), W)))
        for W in (whitener, xp.roll(whitener, -1, axis=-1))
    )
    steps = before + after
    beside = xp.minimum(steps[:, 0], steps[:, -2])  # which a steep slope would share
    return steps[:, -1] > xp.maximum(_SEAM_CREST * xp.median(steps, axis=-1), 2 * beside)


def _is_short(samples: Array, grid: Grid) -> Array:
    """Whether the lags end early, as for an exact moving average or autoregression."""
    lags = grid.to_lags(samples)
    far = lags[..., grid.n_fft // 8 : grid.n_fft // 2 + 1]
    return peak(far) < 1e3 * np.finfo(lags.dtype).eps * peak(lags)


def _imaginary_ends(S: Array, grid: Grid) -> Array | float:
    """The spectrum of real data is real at frequency zero, and at Nyquist's."""
    ends = np.array([0, -1] if grid.n_fft % 2 == 0 else [0])
    return peak(S[..., ends].imag) if grid.one_sided else 0


def _is_indefinite(S: Array, eps: float) -> Array:
    margin = eps**0.5 * (abs(lanes.diagonal(S)).max(axis=0) + eps**0.5)
    lifted = S + margin * lanes.identity_like(S)
    return ~namespace(S).isfinite(lanes.whiten(lifted, S[:, :1]).sum(axis=(0, 1, 3)))


def _has_gap(S: Array) -> Array:
    """Whether a channel has a bin with nothing but rounding in it, as demeaning leaves."""
    xp = namespace(S)
    power = lanes.diagonal(S)
    padded = xp.pad(power, ((0, 0), (0, 0), (1, 1)), mode="reflect")
    neighbours = xp.minimum(padded[..., :-2], padded[..., 2:])
    # Well below what any estimate draws by chance: one bin in 1e9, even without averaging.
    return (power < np.finfo(S.dtype).eps ** 0.6 * neighbours).any(axis=(0, 2))
