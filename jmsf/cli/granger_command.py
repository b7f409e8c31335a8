"""`jmsf granger`."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import jmsf.numpy as jmsf
from jmsf.cli import flags, options, report
from jmsf.cli.recordings import Recording, read_recording
from jmsf.core.messages import Message, warn
from jmsf.io.containers import NAMED_SUFFIXES, write_variables
from jmsf.io.files import writing
from jmsf.runtime.fronts import returning_numpy
from jmsf.spectra.granger import named_granger

_SHORT_SEGMENT = 64  # samples; under it, a delay of a few already loses much of its link
_FEWEST_AVERAGES = 8  # with fewer, unrelated channels show a causality of over 0.1
_MAINS = 50, 60
_HUM, _TONE = 4, 30  # times the power nearby, at a frequency of the mains and at any other
_USUAL_SEGMENT = 256
_FEWEST_SEGMENTS = 16  # which a shorter default leaves to average over
_LINKS_LISTED = 10
_LEGEND = """
A causality of c means that the source's past leaves exp(-c) of the power that was unexplained.
"mean" is over all frequencies. "error" is the factorization's, at its worst frequency.
It leaves out the estimate's own noise, which only a longer recording reduces."""
_MEANINGS = {
    "channels": "by heading, or else by number",
    "trials": "which are averaged",
    "samples": "in each of them",
    "sampling_rate": "in hertz",
    "frequency_unit": "hertz with --fs, or for a sound",
    "segment": "the samples in each piece from which the spectrum is estimated",
    "conditional": "whether a link counts only what no other channel predicts",
    "detrend": "what was removed from each trial",
    "line": "the mains hum that was removed, in hertz",
    "passed_over": report.PASSED_OVER,
    "output": "has the causality at every frequency",
    "plot": "draws it",
}


def granger(asked: flags.Granger) -> None:
    options.check_output(asked.output, (".npy", *NAMED_SUFFIXES), asked.file)
    options.check_output(asked.plot, options.PLOT_SUFFIXES, asked.file)
    recording = read_recording(asked)
    x, names = _in_trials(recording, asked.trials), recording.names
    rate = recording.rate if asked.fs is None else asked.fs
    if asked.line is not None and rate is None:
        raise ValueError("--line needs the sampling rate. Give it with --fs.")
    segment = _default_segment(x) if asked.segment is None else asked.segment
    detrend = None if asked.detrend == "none" else asked.detrend
    S = jmsf.cross_spectrum(
        x, segment, trial_axis=0, fs=1 if rate is None else rate, detrend=detrend, line=asked.line
    )
    n_fft, S = len(S), S[: len(S) // 2 + 1]
    findings = [*recording.findings, *cautions(asked, recording, x.shape, S, rate)]
    for finding in findings:
        warn(finding)
    settings = n_fft, asked.conditional, asked.tolerance, not asked.keep_going, True, names
    G, errors = returning_numpy(named_granger)(S, *settings)

    # A column of times may not be in the units that it seems, so frequencies follow only --fs.
    fs = None if asked.fs is None and recording.by_a_clock else rate
    frequencies, unit = np.fft.rfftfreq(n_fft, 1 / (fs or 1)), "Hz" if fs else "cycles per sample"
    if asked.output:
        stored = np.moveaxis(G, 0, -1) if asked.output.suffix.lower() == ".mat" else G
        arrays = {"frequencies": frequencies, "error": errors, "channels": names}
        write_variables(asked.output, {"causality": stored, **arrays}, asked.force)
    failures = [*_drawn(asked, G, n_fft, fs, names)] if asked.plot else []

    links = _strongest(G, errors, frequencies, names)
    summary = {
        "channels": names,
        "trials": len(x),
        "samples": x.shape[-1],
        "sampling_rate": rate,
        "frequency_unit": unit,
        "segment": segment,
        "conditional": asked.conditional,
        "detrend": asked.detrend,
        "line": asked.line,
        "passed_over": recording.passed_over,
        "output": asked.output and str(asked.output),
        "plot": str(asked.plot) if asked.plot and not failures else None,
    }
    if asked.as_json:
        report.print_json({"links": links, **summary, "warnings": findings})
    else:
        report.print_text(f"{_describe_links(links, unit)}\n{_LEGEND}", summary, _MEANINGS)
    if failed := [f"{names[j]} -> {names[i]}" for i, j in np.argwhere(np.isnan(G).any(axis=0))]:
        listed = ", ".join(failed[:_LINKS_LISTED])
        failures.append(f"{len(failed)} links failed, and are NaN. They include {listed}.")
    if failures:
        raise ValueError(" ".join(failures))


def _drawn(
    asked: flags.Granger, G: np.ndarray, n_fft: int, fs: float | None, names: list[str]
) -> Iterator[str]:
    """Why the plot could not be drawn, if so. That must not cost the result."""
    assert asked.plot
    try:
        figure = jmsf.plot.spectra(G, n_fft, fs=fs or 1, labels=names)
        figure.suptitle(
            ("Conditional " if asked.conditional else "Pairwise ") + "Granger causality"
        )
        with writing(asked.plot, asked.force) as handle:
            figure.savefig(handle, format=asked.plot.suffix[1:].lower(), dpi=120)
    except (ValueError, OSError, ImportError, RuntimeError, MemoryError) as error:
        saved = f" The result is in {asked.output}." * bool(asked.output)
        yield Message("The plot was not drawn. ", error, saved).in_a_shell


def _in_trials(recording: Recording, trials: int) -> np.ndarray:
    count, channels, samples = recording.samples.shape
    if samples % trials:
        raise ValueError(f"{samples} samples are not {trials} trials of one length.")
    pieces = recording.samples.astype(float).reshape(count, channels, trials, -1)
    return pieces.swapaxes(1, 2).reshape(count * trials, channels, -1)


def _default_segment(x: np.ndarray) -> int:
    trials, channels, samples = x.shape
    plenty = trials * samples // max(_FEWEST_SEGMENTS, 2 * channels)
    return min(_USUAL_SEGMENT, samples, 1 << max(plenty.bit_length() - 1, 2))


def _strongest(
    G: np.ndarray, errors: np.ndarray, frequencies: np.ndarray, names: list[str]
) -> list[dict[str, Any]]:
    means = np.trapezoid(G, axis=0) / (len(G) - 1)
    links = [
        {
            "source": names[j],
            "target": names[i],
            "mean": float(means[i, j]),
            "peak": float(G[:, i, j].max()),
            "peak_frequency": float(frequencies[G[:, i, j].argmax()]),
            "error": float(errors[i, j]),
        }
        for i, j in itertools.permutations(range(len(names)), 2)
        if np.isfinite(means[i, j])
    ]
    return sorted(links, key=lambda link: -link["mean"])[:_LINKS_LISTED]  # type: ignore[operator]


def _describe_links(links: list[dict[str, Any]], unit: str) -> str:
    pairs = [f"{link['source']} -> {link['target']}" for link in links]
    lines = (
        f"  {pair:{max(map(len, pairs))}}  mean {link['mean']:.3f}, peak {link['peak']:.3f} at "
        f"{link['peak_frequency']:.4g} {unit}, error {link['error']:.0e}"
        for pair, link in zip(pairs, links, strict=True)
    )
    return "\n".join(["The strongest links:", *lines])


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
