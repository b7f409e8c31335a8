"""Take drift and mains hum out of a recording. Both would look like causality."""

import numpy as np
import scipy.fft
from jax import Array

from jmsf.backends.dispatch import namespace
from jmsf.runtime.compilation import compiled
from jmsf.runtime.devices import on_shards
from jmsf.runtime.timing import Effort

_HUM_SECONDS = 2  # over which the mains keep their amplitude and phase
_HARMONICS = 5  # above these, hum is seldom stronger than a recording's own noise


@compiled(work=Effort(passes=40, kernels=20))
def without_trend(x: Array) -> Array:
    """Less the least-squares line along the last axis."""
    ramp = namespace(x).linspace(-1, 1, x.shape[-1], dtype=x.real.dtype)
    x = x - x.mean(axis=-1, keepdims=True)
    return x - ramp * ((x * ramp).mean(axis=-1, keepdims=True) / (ramp**2).mean())


def without_hum(x: Array, batch_axes: range, line: float, fs: float) -> Array:
    """Less a sinusoid at each harmonic, fitted around each sample under a Hann window.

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
    return (
        x
        - duals[0] * _smoothed(x * waves[0], response)
        - duals[1] * _smoothed(x * waves[1], response)
    )


def _smoothed(x: Array, response: Array) -> Array:
    fft, size = namespace(x).fft, len(response)
    if np.iscomplexobj(x):
        return fft.ifft(fft.fft(x, size) * response)[..., : x.shape[-1]]
    return fft.irfft(fft.rfft(x, size) * response[: size // 2 + 1], size)[..., : x.shape[-1]]
