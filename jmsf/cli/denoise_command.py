"""`jmsf denoise`."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from jmsf.cli import flags, options, report
from jmsf.cli.process import check_memory
from jmsf.core.arguments import as_numpy, check_finite
from jmsf.denoising.denoise import denoise_with, layout, noise_levels
from jmsf.io import containers, text
from jmsf.io.files import reading, writing
from jmsf.io.images import formats, nodata
from jmsf.io.sound import read_sound
from jmsf.io.stored_types import to_dtype
from jmsf.io.text.columns import read_columns
from jmsf.io.text.editing import edited
from jmsf.io.text.encoding import read_text
from jmsf.io.text.hints import TextOptions
from jmsf.io.text.table import Table, describe_lines

_KINDS = (formats.SUFFIXES, (".npy",), (".wav",), text.SUFFIXES)
_BYTES_PER_SAMPLE = 8  # the input and the result in single precision, which is the least
_LARGE = 2**22  # samples, from which those of up to 16 bits are worked on in single precision
_MEANINGS = {
    "sigma": "the standard deviation of the noise, in the file's units",
    "sigma_estimated": "whether that was found from the data",
    "bank": "the wavelet",
    "method": "how its coefficients were shrunk",
    "shape": "of the samples",
    "axes": "along which they were smoothed",
    "nodata_samples": "which hold no measurement, and stay as they were",
    "not_kept": "what else differs in the output",
    "read_as": "how the table is written",
    "columns": "those that were denoised, counted from 1",
    "passed_over": report.PASSED_OVER,
}


@dataclasses.dataclass
class _Job:
    file: Path
    output: Path
    force: bool
    sigma: float | None
    settings: dict[str, Any]
    summary: dict[str, Any]

    def clean(
        self,
        noisy: np.ndarray,
        axes: tuple[int, ...] | None,
        channel_axis: int | None = None,
        gaps: nodata.Gaps | None = None,
    ) -> np.ndarray:
        check_memory(noisy.size * _BYTES_PER_SAMPLE)
        check_finite(noisy, str(self.file))
        if noisy.size >= _LARGE and noisy.itemsize <= 2:
            noisy = noisy.astype(np.float32)
        axes, channel_axis = layout(noisy.shape, axes, channel_axis)
        estimated = self.sigma is None and not self.settings["counts"]
        sigma: Any = self.sigma
        if estimated:
            sigma = noise_levels(gaps.flattened(noisy) if gaps else noisy, axes, channel_axis)
        self.summary |= {"shape": noisy.shape, "axes": axes}
        self.summary |= {"sigma": float(sigma.mean()) if estimated else sigma}
        self.summary |= {"sigma_estimated": estimated}
        return np.asarray(denoise_with(noisy, sigma, axes, channel_axis, **self.settings))


def denoise(asked: flags.Denoise) -> None:
    suffix = containers.format_of(asked.file, sum(_KINDS, ()))
    kind = next(kind for kind in _KINDS if suffix in kind)
    own = asked.file.suffix.lower()
    is_other_text = kind == text.SUFFIXES and own not in (*sum(_KINDS, ()), ".gz")
    options.check_output(
        asked.output, (*kind, *[own] * is_other_text), asked.file, Path(asked.bank)
    )
    if asked.column and kind != text.SUFFIXES:
        raise ValueError(f"--column belongs to text tables, and {asked.file} is not one.")
    if asked.axes is not None and suffix != ".npy":
        raise ValueError(f"--axes belongs to .npy arrays, and {asked.file} is not one.")
    filters = options.open_bank(asked.bank, asked.prefilter)
    settings = {
        "bank": filters,
        "method": asked.method,
        "level": asked.level,
        "shifts": asked.shifts,
        "counts": asked.counts,
    }
    summary = {"bank": filters.name, "method": asked.method, "output": str(asked.output)}
    job = _Job(asked.file, asked.output, asked.force, asked.sigma, settings, summary)
    if kind == formats.SUFFIXES:
        _denoise_image(job)
    elif kind == text.SUFFIXES:
        _denoise_table(job, asked.column or [], options.for_text(asked))
    elif suffix == ".wav":
        _denoise_sound(job)
    else:
        _denoise_array(job, asked.axes)
    if asked.as_json:
        report.print_json(job.summary)
    else:
        report.print_text(f"Wrote the denoised data to {asked.output}.", job.summary, _MEANINGS)


def _denoise_image(job: _Job) -> None:
    picture = formats.converted(given := formats.read_picture(job.file), job.output)
    bands = picture.pixels[..., picture.bands]
    # Colours share one noise level, where the bands of an instrument each have their own.
    are_colours = picture.model != "L" and bands.shape[-1] == len(picture.model)
    gaps = nodata.Gaps.of(bands, picture.nodata)
    noisy = gaps.bridged(bands) if gaps else bands
    cleaned = job.clean(noisy, (-3, -2), -1 if are_colours else None, gaps)
    if gaps:
        cleaned = gaps.restored(to_dtype(cleaned, bands), bands)
        job.summary["nodata_samples"] = int(gaps.missing.sum())
    result = picture.with_bands(cleaned)
    is_same = given.format == result.format and np.array_equal(result.pixels, given.pixels, True)
    if is_same:  # and to encode it again could only lose something
        with writing(job.output, job.force) as handle:
            handle.write(job.file.read_bytes())
    else:
        formats.write_picture(job.output, result, job.force)
    job.summary["not_kept"] = [] if is_same else list(picture.changes)


def _denoise_sound(job: _Job) -> None:
    with reading(job.file):
        sound = read_sound(job.file)
    encoded = sound.encode(job.clean(sound.samples, (0,)))
    with writing(job.output, job.force) as handle:
        handle.write(encoded)


def _denoise_array(job: _Job, axes: str | None) -> None:
    try:
        chosen = None if axes is None else tuple(map(int, axes.split(",")))
    except ValueError as error:
        raise ValueError(f"--axes takes whole numbers such as 1 or 0,1, not {axes!r}.") from error
    with reading(job.file):
        stored = containers.choose(containers.open_variables(job.file), None)
        array = as_numpy(stored, "It")
    cleaned = to_dtype(job.clean(array, chosen), stored)
    containers.write_variables(job.output, {"": cleaned}, job.force)


def _denoise_table(job: _Job, names: list[str], settings: TextOptions) -> None:
    with reading(job.file):
        content, encoding = read_text(job.file, settings.encoding)
        table = Table.parse(content, settings)
        is_one_row = not names and table.block.first == table.block.last
        indices = table.numeric if is_one_row else [*map(table.find_column, names)]
        columns = read_columns(table, list(dict.fromkeys(indices)) or [table.find_column(None)])
    values = columns.values
    signals = values.ravel() if is_one_row or len(columns.indices) == 1 else values
    cleaned = job.clean(signals, (0,)).reshape(values.shape)

    delimiter, suffix = table.layout.delimiter, job.output.suffix.lower()
    if suffix == ".tsv":
        delimiter = "\t" if suffix != job.file.suffix.lower() else delimiter
    elif suffix == ".csv" != job.file.suffix.lower() and delimiter not in ",;":
        delimiter = "," if columns.decimal == "." else ";"
    with writing(job.output, job.force) as handle:
        handle.write(encoding.encode(encoding.mark))
        handle.writelines(map(encoding.encode, edited(table, columns, cleaned, delimiter)))
    mark = "point" if columns.decimal == "." else "comma"
    job.summary |= {
        "read_as": f"{encoding} text, {table.layout.describe(table.width)}, decimal {mark}",
        "columns": "one row" if is_one_row else [index + 1 for index in columns.indices],
        "passed_over": describe_lines(columns.passed_over) or None,
    }
