"""Finer grids, for a spectrum that its samples determine.

Samples have shape (r, r, problems, frequencies).
"""

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import einsum, namespace
from jmsf.polynomial.grid import Grid, unfolded

# Four times is enough for a padded estimate of a smooth spectrum. The last grid resolves zeros
# about 1e-4 from the circle, and takes seconds.
_DENSITIES = 4, 32
_FINEST = 2**18
_MOST_ENTRIES = 2**24  # of one problem on a finer grid: 256 MB for each of a few arrays
# A Gaussian of this width, in samples, passes lags up to a quarter of the grid to within 1e-20, and
# has fallen to that at this reach.
_WIDTH, _REACH = 6, 58
_LAST_PLACES = 64  # what the sums of an estimate and an FFT leave in a lag that should be zero
_RISE = 100  # a lag is low if a later one is this many times larger
_FAINT = 1e-6  # lags of this size that may have wrapped only add to the error


def finer_grids(grid: Grid, r: int) -> list[Grid]:
    densities = [*_DENSITIES, max(_FINEST // grid.n_fft, 1)]
    fitting = _MOST_ENTRIES // (r * r * (grid.n_fft // (1 + grid.one_sided) + 1))
    usable = {min(density, fitting) for density in densities} - {0, 1}
    return [grid._replace(n_fft=grid.n_fft * density) for density in sorted(usable)]


def wrapping(S: Array, grid: Grid) -> tuple[Array, Array]:
    """Whether the lags of a spectrum with unit mean power end before they could wrap around, and
    how large those may be that have wrapped unseen.

    A seasonal model's lags have gaps, and one of those may lie where they seem to end. So they
    count as going on at the size that they have within one gap of the grid's middle.
    """
    xp, eps, middle = namespace(S), np.finfo(S.dtype).eps, grid.n_fft // 2
    if grid.n_fft < 4:
        return xp.zeros(S.shape[2], bool), xp.zeros(S.shape[2], eps.dtype)
    sizes = linalg.largest(grid.to_lags(S)[..., : middle + 1])
    lags, present = xp.arange(middle + 1, dtype=np.int32), sizes > _LAST_PLACES * eps

    def since(marks: Array, counts: Array) -> Array:
        """At each mark, by how much the `counts` have grown since the one before."""
        earlier = xp.cummax(xp.where(marks, counts, 0), 1)[:, :-1]
        return xp.where(marks[:, 1:], counts[..., 1:] - earlier, 0)

    ahead = xp.cummax(sizes[:, ::-1], 1)[:, ::-1]
    peaks, low = present & (sizes == ahead), _RISE * sizes < ahead
    # The low lags between two peaks are a gap if their weights add up to two. One may be low by
    # chance, so it weighs one. Chance does not make a lag zero to rounding, so that weighs two.
    weights = low * (1 + (sizes < 4 * eps).astype(np.int32))
    steps, lows = since(peaks, lags), since(peaks, xp.cumsum(weights, axis=1))
    gap = xp.where((lows > 1) & (4 * lows >= steps), steps, 0).max(axis=1)
    unseen = xp.where(present & (lags > middle - gap[:, None]), sizes, 0).max(axis=1)

    # Lags that never end would either fade away, or repeat their pattern all around the grid.
    central = grid.n_fft - 2 * xp.where(present, lags, 0).max(axis=1)
    is_clean = (present == (sizes > 10 * eps**0.5)).all(axis=1) & ~present[:, -1]
    is_sparse = is_clean & (gap > 2) & (since(present, lags).max(axis=1) != central)
    unseen = xp.where(is_sparse, 0, unseen)
    return ~present[:, -1] & (unseen < _FAINT), unseen


def interpolated(samples: Array, grid: Grid, fine: Grid, causal: bool = False) -> Array:
    """The samples on a finer grid. Their lags reach halfway to each side, or if `causal` to one."""
    xp = namespace(samples)
    if fine == grid:
        return samples
    lags, half = grid.to_lags(samples), (grid.n_fft + 1) // 2
    if not causal:
        gap = xp.zeros((*lags.shape[:-1], fine.n_fft - 2 * half + 1), lags.dtype)
        lags = xp.concatenate([lags[..., :half], gap, lags[..., grid.n_fft - half + 1 :]], -1)
    return fine.to_samples(lags)


def refined(S: Array, grid: Grid, fine: Grid) -> tuple[Array, Array]:
    """A determined spectrum on a finer grid, and the rounding error in its entries.

    An FFT spreads the rounding of the peak over all frequencies, which drowns an empty band. If the
    lags end by a quarter of the grid, a short kernel interpolates instead and keeps errors local.
    """
    xp = namespace(S)
    if fine == grid:
        return S, xp.zeros_like(S[0, 0, :, 0].real)
    eps = np.finfo(S.dtype).eps
    far = grid.to_lags(S)[..., -(-grid.n_fft // 4) : grid.n_fft // 2 + 1]
    local = linalg.largest(far).max(axis=-1) <= _LAST_PLACES * eps
    samples = xp.where(
        local[None, None, :, None], _by_windowed_sinc(S, grid, fine), interpolated(S, grid, fine)
    )
    # Each sample's error is independent, so their effect on the factor averages out.
    return samples, xp.where(local, 0, 4 * eps / grid.n_fft**0.5).astype(eps.dtype)


def by_kernel(S: Array, grid: Grid, offsets: np.ndarray, kernel: np.ndarray) -> Array:
    """Column d of the `kernel` weighs the samples at these `offsets`, for the d-th finer point."""
    xp = namespace(S)
    whole = unfolded(S, grid.n_fft) if grid.one_sided else S
    places = (xp.arange(grid.frequencies)[:, None] + offsets[None]) % grid.n_fft
    weights = kernel.astype(S.real.dtype)

    def as_products(whole: Array) -> Array:
        windows = whole[..., places]
        parts = (einsum("...w,wd->...d", part, weights) for part in (windows.real, windows.imag))
        return xp.from_parts(*parts)

    def without_storing_the_windows(whole: Array) -> Array:
        return (whole[..., places, None] * weights).sum(axis=-2)

    samples = xp.platform_dependent(whole, cpu=as_products, default=without_storing_the_windows)
    return samples.reshape(*S.shape[:-1], -1)


def _by_windowed_sinc(S: Array, grid: Grid, fine: Grid) -> Array:
    density, offsets = fine.n_fft // grid.n_fft, np.arange(-_REACH, _REACH + 1)
    distances = np.arange(density) / density - offsets[:, None]
    kernel = np.sinc(distances) * np.exp(-((distances / _WIDTH) ** 2) / 2)
    return by_kernel(S, grid, offsets, kernel)[..., : fine.frequencies]


def coarsened(samples: Array, fine: Grid, grid: Grid) -> Array:
    return samples[..., :: fine.n_fft // grid.n_fft]
