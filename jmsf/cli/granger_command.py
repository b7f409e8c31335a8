"""`jmsf granger`."""

import io
import itertools
from typing import Any

import numpy as np

import jmsf.numpy as jmsf
from jmsf.cli import flags, options, report
from jmsf.io.containers import NAMED_SUFFIXES, write_variables
from jmsf.io.files import refuse_existing, writing
from jmsf.io.recordings import Recording, read_recording
from jmsf.io.text.hints import TextOptions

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
    "segment": "the samples in each piece from which the spectrum is estimated",
    "conditional": "whether a link counts only what no other channel predicts",
    "passed_over": report.PASSED_OVER,
    "output": "has the causality at every frequency",
    "plot": "draws it",
}


def granger(asked: flags.Granger) -> None:
    options.check_output(asked.output, (".npy", *NAMED_SUFFIXES), asked.file)
    options.check_output(asked.plot, options.PLOT_SUFFIXES, asked.file)
    text = TextOptions.of(asked.decimal, asked.header, asked.rows, asked.encoding)
    recording = read_recording(
        asked.file, asked.column or [], asked.variable, asked.trial_axis, text
    )
    x, rate = _in_trials(recording, asked.trials), recording.rate if asked.fs is None else asked.fs
    asked.segment = _default_segment(x) if asked.segment is None else asked.segment
    S = jmsf.cross_spectrum(x, asked.segment, trial_axis=0, fs=1 if rate is None else rate)
    n_fft, frequencies = len(S), np.fft.rfftfreq(len(S), 1 / (rate or 1))
    G, errors = jmsf.granger(
        S[: len(frequencies)],
        n_fft,
        asked.conditional,
        tolerance=asked.tolerance,
        throw=not asked.keep_going,
        return_error=True,
    )

    picture = io.BytesIO()
    if asked.plot:
        figure = jmsf.plot.spectra(G, n_fft, fs=rate or 1, labels=recording.names)
        figure.suptitle(
            ("Conditional " if asked.conditional else "Pairwise ") + "Granger causality"
        )
        figure.savefig(picture, format=asked.plot.suffix[1:].lower(), dpi=120)
        if (
            not asked.force
            and asked.output
            and asked.plot.exists()
            and asked.plot.read_bytes() != picture.getvalue()
        ):
            refuse_existing(asked.plot)  # before the other file is written
    if asked.output:
        stored = np.moveaxis(G, 0, -1) if asked.output.suffix.lower() == ".mat" else G
        arrays = {"frequencies": frequencies, "error": errors, "channels": recording.names}
        write_variables(asked.output, {"causality": stored, **arrays}, asked.force)
    if asked.plot:
        with writing(asked.plot, asked.force) as handle:
            handle.write(picture.getvalue())

    links = _strongest(G, errors, frequencies, recording.names)
    summary = {
        "channels": recording.names,
        "trials": len(x),
        "samples": x.shape[-1],
        "sampling_rate": rate,
        "segment": asked.segment,
        "conditional": asked.conditional,
        "passed_over": recording.passed_over,
        "output": asked.output and str(asked.output),
        "plot": asked.plot and str(asked.plot),
    }
    if asked.as_json:
        report.print_json({"links": links, **summary})
    else:
        answer = _describe_links(links, "Hz" if rate else "cycles per sample")
        report.print_text(f"{answer}\n{_LEGEND}", summary, _MEANINGS)
    if failed := int(np.isnan(G).any(axis=0).sum()):
        raise ValueError(f"{failed} links failed, and are NaN.")


def _in_trials(recording: Recording, trials: int) -> np.ndarray:
    count, channels, samples = recording.samples.shape
    if np.iscomplexobj(recording.samples) or channels < 2:
        raise ValueError(f"It needs two or more channels of real numbers, and has {channels}.")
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
