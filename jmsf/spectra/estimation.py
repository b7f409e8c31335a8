"""Estimate a cross-spectral matrix from a recording.

The method is that of Welch (1967), with padded segments and a choice of tapers. Drift and mains hum
can be taken out first, since both would look like causality.
"""

import functools
import math
import numbers

import numpy as np
import scipy.fft
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import einsum, namespace
from jmsf.core.arguments import as_array, as_count, check_finite
from jmsf.core.arrays import from_cpu, known_size
from jmsf.core.limits import check_size
from jmsf.core.messages import Message, option
from jmsf.core.overflow import check_squares
from jmsf.polynomial.grid import unfolded
from jmsf.runtime.chunks import Platform, chunk_size, for_platform
from jmsf.runtime.compilation import compiled
from jmsf.runtime.devices import on_shards
from jmsf.runtime.timing import Effort

_ENTRIES_PER_PASS = 2**20  # of transformed segments, so that memory does not grow with the length
_HUM_SECONDS = 2  # over which the mains keep their amplitude and phase
_HARMONICS = 5  # above these, hum is seldom stronger than a recording's own noise


def cross_spectrum(
    x: ArrayLike,
    segment: int = 256,
    *,
    window: str | tuple = "hann",
    bandwidth: float | None = None,
    overlap: int | None = None,
    trial_axis: int | None = None,
    fs: float = 1,
    density: bool = False,
    n_fft: int | None = None,
    detrend: str | None = None,
    line: float | None = None,
) -> Array:
    """Welch's estimate of the cross-spectral matrix, or with a `bandwidth` the multitaper one.

    Each channel's overall mean is removed. Segments are padded with zeros, so that the samples
    determine the estimate between them and `factorize_spectrum` can refine the grid.

    Args:
        x: A real or complex recording of shape (..., channels, samples).
        segment: The length of the pieces that are averaged. Samples after the last are unused.
        window: For Welch's method, as `scipy.signal.get_window` takes it.
        bandwidth: The full width over which Slepian's tapers smooth, in the units of `fs`. There
            are `bandwidth * segment / fs - 1` tapers, rounded down.
        overlap: Samples shared by successive segments. The default is half, or with tapers none.
        trial_axis: An axis of `x` that holds trials, which are averaged too.
        fs: The sampling rate.
        density: Whether to divide by `fs`, as SciPy does. Otherwise the mean over frequency is
            the covariance of `x`, and so the innovations come out in its own units.
        n_fft: The number of frequencies, at least `2 * segment`. The default is twice that, which
            also keeps the digits of a band that filtering has emptied.
        detrend: "linear" removes a straight line from each trial, and "constant" its mean.
        line: The frequency of mains hum to remove, with its first harmonics, in the units of `fs`.

    Returns:
        Shape (..., n_fft, channels, channels), at the frequencies `np.fft.fftfreq(n_fft, 1 / fs)`.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(3, 10_000))
        >>> jmsf.cross_spectrum(x, segment=64).shape
        (256, 3, 3)
    """
    recording = _with_trials(as_array(x, "x"), trial_axis)
    *batch, _, channels, samples = recording.shape
    segment = as_count(segment, "segment", 2)
    if segment > samples:
        raise ValueError(
            f"segment is {segment}, but x has only {samples} samples. They belong on the last axis."
        )
    if not (isinstance(fs, numbers.Real) and 0 < float(fs) < math.inf):
        raise ValueError(f"fs must be a positive number, not {fs!r}.")
    default_overlap = segment // 2 if bandwidth is None else 0
    overlap = default_overlap if overlap is None else as_count(overlap, "overlap", 0)
    if overlap >= segment:
        raise ValueError(f"overlap must be less than the segment, {segment}, not {overlap}.")
    n_fft = 4 * segment if n_fft is None else as_count(n_fft, "n_fft", 2 * segment)
    check_size("the number of entries of the spectrum", math.prod(batch) * n_fft * channels**2)
    check_finite(recording, "x")
    tapers = _tapers(segment, window, bandwidth, fs) / math.sqrt(fs if density else 1)
    shared = (tapers.astype(np.finfo(recording.dtype).dtype),)
    cleaned = _cleaned(recording, detrend, line, fs)
    S = on_shards(_average, (cleaned,), range(len(batch)), (segment - overlap, n_fft), shared)
    # A constant channel has no power, and has lost none.
    check_squares(lambda: _variation(np.asarray(cleaned)), S, "The spectrum")
    return S


def _cleaned(x: Array, detrend: str | None, line: float | None, fs: float) -> Array:
    if detrend not in (None, False, "linear", "constant"):
        raise ValueError(f"detrend must be 'linear', 'constant' or None, not {detrend!r}.")
    if line is not None and not (isinstance(line, numbers.Real) and 0 < float(line) < fs / 2):
        rule = " must be above 0 and below half of "
        raise ValueError(Message(option("line"), rule, option("fs"), f", {fs:g}."))
    batch_axes = range(x.ndim - 3)
    if detrend == "linear":
        x = from_cpu(on_shards(without_trend, (x,), batch_axes))
    elif detrend or line:
        x = x - x.mean(axis=-1 if detrend else (-3, -1), keepdims=True)
    return x if line is None else without_hum(x, batch_axes, line, fs)


def _variation(x: np.ndarray) -> np.ndarray:
    return abs(x / 2 - x[..., :1, :, :1] / 2).max(axis=(-3, -1))


def _with_trials(x: Array, trial_axis: int | None) -> Array:
    if x.ndim < 2 or 0 in x.shape[-2:]:
        raise ValueError(f"x has shape {x.shape}, but needs shape (..., channels, samples).")
    if trial_axis is None:
        return x[..., None, :, :]
    if not (-x.ndim <= trial_axis < -2 or 0 <= trial_axis < x.ndim - 2) or not x.shape[trial_axis]:
        raise ValueError(
            f"trial_axis must be an axis of x, with shape {x.shape}, that holds trials and comes "
            f"before the channels and samples, not {trial_axis!r}."
        )
    return namespace(x).moveaxis(x, trial_axis, -3)


def _tapers(segment: int, window: str | tuple, bandwidth: float | None, fs: float) -> np.ndarray:
    """The window or the tapers as rows, with unit energy in all."""
    if bandwidth is None and isinstance(window, str) and window == "hann":
        # The default is spared SciPy's signal package, which takes most of a second to import.
        tapers = np.sin(np.pi * np.arange(segment) / segment)[None] ** 2
        return tapers / np.linalg.norm(tapers)
    import scipy.signal

    if bandwidth is None:
        tapers = scipy.signal.get_window(window, segment)[None]
    elif 2 * fs / segment <= bandwidth < fs:
        half_width = bandwidth * segment / fs / 2
        count = int(2 * half_width + 1e-9) - 1  # the next would leak too much
        check_size("the number of entries of the tapers", count * segment)
        tapers = scipy.signal.windows.dpss(segment, half_width, count)
    else:
        raise ValueError(
            f"bandwidth must be from {2 * fs / segment:g}, which gives one taper, to below the "
            f"sampling rate {fs:g}, not {bandwidth!r}."
        )
    return tapers / np.linalg.norm(tapers)


@compiled(static=2, work=Effort(passes=16, kernels=30))
def _average(x: Array, tapers: Array, hop: int, n_fft: int) -> Array:
    return for_platform(functools.partial(_in_passes, hop=hop, n_fft=n_fft), x, tapers)


def _in_passes(x: Array, tapers: Array, hop: int, n_fft: int, platform: Platform) -> Array:
    xp = namespace(x)
    *batch, trials, channels, samples = x.shape
    x = x - x.mean(axis=(-3, -1), keepdims=True)
    segment, real = tapers.shape[1], not np.iscomplexobj(x)
    per_trial = (samples - segment) // hop + 1
    count = trials * per_trial
    entries = max(known_size(math.prod(batch)), 1) * channels * len(tapers) * n_fft
    fitting = chunk_size(platform, _ENTRIES_PER_PASS // entries, entries)
    # Each pass adds a whole spectrum of channels^2 entries to the total. So it takes at least as
    # many transforms as there are channels, or that sum would be most of its time.
    per_pass = min(max(fitting, channels // len(tapers), 1), count)

    def cut(index: Array) -> Array:
        trial = xp.dynamic_slice_in_dim(x, index // per_trial, 1, -3)[..., 0, :, :]
        piece = xp.dynamic_slice_in_dim(trial, index % per_trial * hop, segment, -1)
        return xp.where(index < count, piece, 0)

    @xp.checkpoint
    def products(first: Array) -> Array:
        pieces = xp.moveaxis(xp.vmap(cut)(first + xp.arange(per_pass)), 0, -2)
        tapered = pieces[..., None, :] * tapers.astype(x.dtype)
        X = (xp.fft.rfft if real else xp.fft.fft)(tapered, n_fft)
        return einsum("...astf,...bstf->...fab", X, X.conj())

    firsts = xp.arange(0, count, per_pass)
    shape = *batch, n_fft // 2 + 1 if real else n_fft, channels, channels
    nothing = xp.zeros(shape, np.promote_types(x.dtype, np.complex64))
    S = xp.scan(lambda total, first: (total + products(first), None), nothing, firsts)[0] / count
    return unfolded(S, n_fft, axis=-3) if real else S


@compiled(work=Effort(passes=40, kernels=20))
def without_trend(x: Array) -> Array:
    """`x` less its least-squares line along the last axis."""
    ramp = namespace(x).linspace(-1, 1, x.shape[-1], dtype=x.real.dtype)
    x = x - x.mean(axis=-1, keepdims=True)
    return x - ramp * ((x * ramp).mean(axis=-1, keepdims=True) / (ramp**2).mean())


def without_hum(x: Array, batch_axes: range, line: float, fs: float) -> Array:
    """`x` less a sinusoid at each harmonic, fitted around each sample under a Hann window.

    That is demodulation, smoothing and subtraction, made exact at the ends. The dip that it leaves
    is too narrow to make a bin of the spectrum singular, as a notch filter's would.
    """
    samples = x.shape[-1]
    reach = min(max(round(_HUM_SECONDS * fs / 2), 2), 4 * samples)
    lags = np.arange(-min(reach, samples), min(reach, samples) + 1)
    window = np.zeros(scipy.fft.next_fast_len(samples + len(lags)))
    window[lags] = np.cos(np.pi / 2 * lags / reach) ** 2
    response = scipy.fft.fft(window / window.sum()).real
    for frequency in (k * line for k in range(1, _HARMONICS + 1) if k * line < fs / 2):
        phases = 2 * np.pi * frequency / fs * np.arange(samples)
        waves = np.stack([np.cos(phases), np.sin(phases)])
        (cc, cs), (_, ss) = _smoothed(waves[:, None] * waves, response)
        duals = np.stack([ss * waves[0] - cs * waves[1], cc * waves[1] - cs * waves[0]])
        tables = waves, duals / (cc * ss - cs**2), response
        shared = tuple(table.astype(np.finfo(x.dtype).dtype) for table in tables)
        for _ in range(2):  # one pass leaves a thousandth of hum that is 0.02 Hz off
            x = on_shards(_less_the_fit, (x,), batch_axes, (), shared)
    return x


@compiled(work=Effort(passes=40, kernels=20))
def _less_the_fit(x: Array, waves: Array, duals: Array, response: Array) -> Array:
    cosine, sine = (duals[k] * _smoothed(x * waves[k], response) for k in range(2))
    return x - cosine - sine


def _smoothed(x: Array, response: Array) -> Array:
    fft, size = namespace(x).fft, len(response)
    if np.iscomplexobj(x):
        return fft.ifft(fft.fft(x, size) * response)[..., : x.shape[-1]]
    return fft.irfft(fft.rfft(x, size) * response[: size // 2 + 1], size)[..., : x.shape[-1]]
