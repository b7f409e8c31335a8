"""`jmsf denoise`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import jmsf
from jmsf.arrays import as_numpy, check_finite
from jmsf.cli import options
from jmsf.io import containers, images, text
from jmsf.io.files import reading, writing
from jmsf.transforms.denoising import layout


def denoise(
    file: options.Input,
    output: options.Output,
    sigma: Annotated[
        float | None, typer.Option(help="The noise level in the file's units; else estimated.")
    ] = None,
    bank: Annotated[str, typer.Option(help="A name from the catalog, or a saved bank.")] = "sa4",
    prefilter: options.PrefilterName = None,
    method: Annotated[str, typer.Option(help="wiener, or the paper's vector-hard.")] = "wiener",
    level: int | None = None,
    shifts: int | None = None,
    column: Annotated[
        str | None, typer.Option(help="A table's column, by heading or by number from 1.")
    ] = None,
    decimal: options.Decimal = None,
    force: options.Force = False,
    as_json: options.AsJson = False,
) -> None:
    """Remove white noise from an image, an array or a column of a table.

    An image (PNG, TIFF, JPEG) keeps its size, depth and channels. Its alpha is left alone, and a
    palette is expanded to colours. A .npy keeps its shape and type, and a table its other columns.

    \b
    Examples:
      jmsf denoise noisy.png -o clean.png
      jmsf denoise scan.tif -o clean.tif --sigma 800
      jmsf denoise log.csv --column voltage -o clean.csv
    """
    suffix = containers.suffix_of(file, (*images.SUFFIXES, ".npy", *text.SUFFIXES))
    kind = next(kind for kind in (images.SUFFIXES, (".npy",), text.SUFFIXES) if suffix in kind)
    options.check_output(output, kind, file, Path(bank))
    if column is not None and kind != text.SUFFIXES:
        raise ValueError(f"--column belongs to text tables, and {file} is not one.")
    filters = options.open_bank(bank, prefilter)
    summary: dict[str, Any] = {"bank": filters.name, "method": method, "output": str(output)}

    def clean(noisy: np.ndarray, axes: tuple[int, ...] | None, channels: int | None) -> np.ndarray:
        check_finite(noisy, str(file))
        axes, channels = layout(noisy.shape, axes, channels)
        used = float(jmsf.estimate_sigma(noisy, axes=axes).mean()) if sigma is None else sigma
        summary.update({"shape": noisy.shape, "sigma": used, "sigma_estimated": sigma is None})
        settings: dict[str, Any] = {
            "bank": filters,
            "method": method,
            "level": level,
            "shifts": shifts,
        }
        return np.asarray(jmsf.denoise(noisy, used, axes=axes, channel_axis=channels, **settings))

    if kind == images.SUFFIXES:
        picture = images.read_picture(file)
        images.check_fits(picture, output)
        images.write_picture(
            output, picture.with_colours(clean(picture.colours, (-3, -2), -1)), force
        )
    elif kind == text.SUFFIXES:
        _denoise_column(
            file, output, column, decimal, force, lambda values: clean(values, None, None)
        )
    else:
        with reading(file):
            array = as_numpy(containers.choose(containers.open_variables(file), None), "It")
        result = images.to_dtype(clean(array, None, None), array.dtype)
        containers.write_variables(output, {"": result}, force)
    options.report(summary, as_json)


def _denoise_column(
    file: Path,
    output: Path,
    column: str | None,
    decimal: str | None,
    force: bool,
    clean: Callable[[np.ndarray], np.ndarray],
) -> None:
    with reading(file):
        table = text.parse_table(text.read_text(file), decimal)
        index = table.find_column(column)
        values = table.column(index)
    changed = table.with_column(index, clean(values))
    with writing(output, force) as handle:
        handle.write(changed.encode())
