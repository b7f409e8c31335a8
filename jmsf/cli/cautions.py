"""What could make an estimate of causality mislead, and the flag that helps."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jmsf.cli import flags
from jmsf.cli.recordings import Recording

_SHORT_SEGMENT = 64  # samples; under it, a delay of a few already loses much of its link
_FEWEST_AVERAGES = 8  # with fewer, unrelated channels show a causality of over 0.1
_MAINS = 50, 60
_HUM, _TONE = 4, 30  # times the power nearby, at a frequency of the mains and at any other


def cautions(
    asked: flags.Granger,
    recording: Recording,
    shape: tuple[int, ...],
    S: Any,
    rate: float | None,
) -> Iterator[str]:
    """For trials of this `shape`, and their one-sided spectrum, padded fourfold."""
    (trials, _, samples), segment = shape, (len(S) - 1) // 2
    if segment < _SHORT_SEGMENT and asked.segment is None:
        yield (
            f"The recording is short, so its segments have only {segment} samples. A link with a "
            f"delay of {max(segment // 8, 1)} or more is weakened or missed. A longer --segment "
            "shows those, with more noise."
        )
    if (averages := trials * (2 * samples // segment - 1)) < _FEWEST_AVERAGES:
        yield (
            f"The recording is too short for segments of {segment} samples: it has only "
            f"{averages}, so noise will look like links. Give a shorter --segment."
        )
    if asked.fs and recording.rate and not np.isclose(asked.fs, recording.rate, rtol=0.02):
        yield f"--fs is {asked.fs:g}, but the file itself suggests {recording.rate:g} Hz."
    if asked.line is None and segment >= _SHORT_SEGMENT / 2:
        yield from _hum(np.diagonal(S, 0, 1, 2).real, recording.names, rate)


def _hum(power: np.ndarray, names: list[str], rate: float | None) -> Iterator[str]:
    # A Hann window spreads a tone over two of its bins to each side, which are eight of these.
    bins, n_fft = np.arange(14, len(power) - 14), 2 * (len(power) - 1)
    peaks = power[bins] / np.maximum(power[bins - 14], power[bins + 14])
    if not rate:
        at, channel = np.unravel_index(peaks.argmax(), peaks.shape)
        if peaks[at, channel] > _TONE:
            yield (
                f"Channel {names[channel]} has a steady tone at {bins[at] / n_fft:.3g} cycles per "
                "sample. If it is mains hum, which looks like causality, give --fs and --line."
            )
        return
    for mains in _MAINS:
        if (near := peaks[bins == round(mains / rate * n_fft)]).max(initial=0) > _HUM:
            yield (
                f"Channel {names[near.argmax()]} has hum at {mains} Hz, which looks like "
                f"causality. Give --line {mains} to remove it."
            )
