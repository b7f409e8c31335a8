"""Choose the format, and say what it cannot hold."""

import dataclasses
from pathlib import Path

import numpy as np

from jmsf.io.containers import suffix_of
from jmsf.io.files import reading, writing
from jmsf.io.images import png_jpeg, tiff
from jmsf.io.images.picture import ALPHA, PREMULTIPLIED_ALPHA, Picture

_FORMATS = {".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF", ".jpg": "JPEG", ".jpeg": "JPEG"}
_READERS = {
    b"\x89P": png_jpeg.read_png,
    b"\xff\xd8": png_jpeg.read_jpeg,
    b"II": tiff.read_tiff,
    b"MM": tiff.read_tiff,
}
_WRITERS = {"PNG": png_jpeg.write_png, "JPEG": png_jpeg.write_jpeg, "TIFF": tiff.write_tiff}

SUFFIXES = tuple(_FORMATS)


def read_picture(path: Path) -> Picture:
    with reading(path):
        with path.open("rb") as file:
            start = file.read(2)
        if start not in _READERS:
            raise ValueError("It is not a PNG, TIFF or JPEG image.")
        return _READERS[start](path)


def converted(picture: Picture, path: Path) -> Picture:
    """For the format of `path`. Losing samples is refused, and losing metadata is noted."""
    suffix, pixels = suffix_of(path, SUFFIXES), picture.pixels
    target = _FORMATS[suffix]
    is_png = target == "PNG"
    refusals = {
        "several pages": pixels.ndim > 3,
        f"{pixels.dtype} samples": pixels.dtype not in (np.uint8, np.uint16)[: 1 + is_png],
        "premultiplied alpha": PREMULTIPLIED_ALPHA in picture.extras,
        "alpha or extra channels": picture.extras not in ((), (ALPHA,) * is_png),
        "CMYK colours": is_png and picture.model == "CMYK",
    }
    if target != "TIFF" and (lost := [what for what, applies in refusals.items() if applies]):
        raise ValueError(f"A {suffix} file cannot hold {' or '.join(lost)}. Write a .tif instead.")
    if target == picture.format:
        return picture
    dropped = [name for name in picture.native if name != tiff.LAYOUT]
    dropped += ["Exif data, apart from the orientation"] * bool(picture.exif and target == "TIFF")
    changes = (*picture.changes, *(f"{target} does not keep the {name}" for name in dropped))
    return dataclasses.replace(picture, format=target, native={}, changes=changes)


def write_picture(path: Path, picture: Picture, overwrite: bool) -> None:
    picture = converted(picture, path)
    with writing(path, overwrite) as file:
        _WRITERS[picture.format](file, picture)
