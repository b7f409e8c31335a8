"""PNG, TIFF and JPEG files, read and written with their depth, channels and metadata."""

import dataclasses
import math
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from jmsf.io.containers import suffix_of
from jmsf.io.files import reading, writing
from jmsf.limits import MAX_PIXELS, check_size

SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg")

_COLOURS = {"L": 1, "RGB": 3, "CMYK": 4}
_PHOTOMETRIC = {"L": "minisblack", "RGB": "rgb", "CMYK": "separated"}
_JPEG_QUALITY = 95
_PNG_HEADER_BYTES = 33  # the signature and the IHDR chunk


@dataclasses.dataclass(frozen=True)
class Picture:
    pixels: np.ndarray  # (*pages, height, width, channels): the colours, then any alpha
    model: str  # a key of _COLOURS
    metadata: dict[str, Any]  # Pillow's icc_profile, exif and dpi, where the file has them

    @property
    def colours(self) -> np.ndarray:
        return self.pixels[..., : _COLOURS[self.model]]

    def with_colours(self, colours: np.ndarray) -> "Picture":
        pixels = self.pixels.copy()
        pixels[..., : colours.shape[-1]] = to_dtype(colours, pixels.dtype)
        return dataclasses.replace(self, pixels=pixels)


def to_dtype(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Round and clip to an integer type, where a plain cast would truncate and wrap."""
    if dtype.kind in "iu":
        values = np.clip(np.rint(values), np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values > 0.5 if dtype.kind == "b" else values.astype(dtype)


def read_picture(path: Path) -> Picture:
    """A palette is expanded to its colours."""
    with reading(path):
        with path.open("rb") as file:
            start = file.read(26)
        return _read_tiff(path) if start[:2] in (b"II", b"MM") else _read_other(path, start)


def _read_other(path: Path, start: bytes) -> Picture:
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        try:
            image = Image.open(path, formats=["PNG", "JPEG"])
        except Image.DecompressionBombError as error:
            raise ValueError(f"Too large: {error}") from error
    with image:
        check_size("the number of pixels", image.width * image.height, MAX_PIXELS)
        if image.format == "PNG" and getattr(image, "n_frames", 1) > 1:
            raise ValueError("It is an animation, and only its first frame would be kept.")
        metadata = {k: image.info[k] for k in ("icc_profile", "exif", "dpi") if image.info.get(k)}
        model = "CMYK" if image.mode == "CMYK" else "RGB" if image.mode[0] in "RP" else "L"
        if image.format == "PNG" and start[24] == 16:  # Pillow would drop the low byte of colours
            import imagecodecs

            pixels = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
            return Picture(pixels, "L" if pixels.shape[-1] < 3 else "RGB", metadata)
        pixels = np.asarray(image.convert(model + "A" * image.has_transparency_data))
        return Picture(np.atleast_3d(pixels), model, metadata)


def _read_tiff(path: Path) -> Picture:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        if len(file.series) > 1:
            raise ValueError("Its pages differ in size or type. Split it first.")
        check_size(
            "the number of pixels", math.prod(series.shape) // page.samplesperpixel, MAX_PIXELS
        )
        pixels = series.asarray()
        pixels = (
            np.moveaxis(pixels, series.axes.index("S"), -1)
            if "S" in series.axes
            else pixels[..., None]
        )
        kind = tifffile.PHOTOMETRIC(page.photometric).name
        if pixels.dtype == bool:
            pixels = pixels * np.uint8(255)
        if kind == "PALETTE" and page.colormap is not None:
            pixels = (page.colormap.T >> 8).astype(np.uint8)[pixels[..., 0]]
        elif kind == "MINISWHITE":
            pixels = ~pixels if pixels.dtype.kind == "u" else -pixels
        elif kind not in ("MINISBLACK", "RGB", "SEPARATED") and (kind, page.compression) != (
            "YCBCR",
            7,
        ):
            raise ValueError(f"Its colour model {kind} is not supported. Convert it to RGB.")
        model = "L" if kind.startswith("MINIS") else "CMYK" if kind == "SEPARATED" else "RGB"
        metadata = {"icc_profile": page.iccprofile, "orientation": page.tags.valueof(274)}
        if page.resolutionunit != tifffile.RESUNIT.NONE:
            metadata["dpi"] = page.get_resolution(tifffile.RESUNIT.INCH)
        return Picture(pixels, model, {key: value for key, value in metadata.items() if value})


def check_fits(picture: Picture, path: Path) -> None:
    """Refuse a format that would lose depth, channels or pages."""
    suffix, pixels = suffix_of(path, SUFFIXES), picture.pixels
    if suffix.startswith(".tif"):
        return
    is_png = suffix == ".png"
    losses = {
        "several pages": pixels.ndim > 3,
        f"{pixels.dtype} samples": pixels.dtype
        not in ((np.uint8, np.uint16) if is_png else (np.uint8,)),
        "alpha or extra channels": pixels.shape[-1] > _COLOURS[picture.model] + is_png,
        "CMYK colours": is_png and picture.model == "CMYK",
    }
    if lost := [what for what, applies in losses.items() if applies]:
        raise ValueError(f"A {suffix} file cannot hold {' or '.join(lost)}. Write a .tif instead.")


def write_picture(path: Path, picture: Picture, overwrite: bool) -> None:
    check_fits(picture, path)
    suffix, pixels = suffix_of(path, SUFFIXES), picture.pixels
    plain = pixels[..., 0] if pixels.shape[-1] == 1 else pixels
    with writing(path, overwrite) as file:
        if suffix.startswith(".tif"):
            _write_tiff(file, plain, picture)
        elif pixels.dtype == np.uint16:
            _write_deep_png(file, plain, picture.metadata.get("icc_profile"))
        else:
            mode = picture.model + "A" * (pixels.shape[-1] > _COLOURS[picture.model])
            image = Image.frombytes(mode, plain.shape[1::-1], plain.tobytes())
            kind = "PNG" if suffix == ".png" else "JPEG"
            image.save(file, kind, quality=_JPEG_QUALITY, subsampling=0, **picture.metadata)


def _write_tiff(file: BinaryIO, plain: np.ndarray, picture: Picture) -> None:
    import tifffile

    metadata, channels = picture.metadata, picture.pixels.shape[-1]
    dpi, extra = metadata.get("dpi"), channels - _COLOURS[picture.model]
    tifffile.imwrite(
        file,
        plain,
        photometric=_PHOTOMETRIC[picture.model],
        planarconfig="contig" if channels > 1 else None,
        extrasamples=["unassalpha" if extra == 1 else "unspecified"] * extra or None,
        iccprofile=metadata.get("icc_profile"),
        resolution=dpi and (float(dpi[0]), float(dpi[1])),
        extratags=[(274, "H", 1, metadata["orientation"], True)]
        if "orientation" in metadata
        else [],
    )


def _write_deep_png(file: BinaryIO, plain: np.ndarray, profile: bytes | None) -> None:
    import imagecodecs

    encoded = bytes(imagecodecs.png_encode(np.ascontiguousarray(plain)))
    file.write(encoded[:_PNG_HEADER_BYTES])
    if profile:
        chunk = b"iCCP" + b"profile\0\0" + zlib.compress(profile)
        file.write(struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)))
    file.write(encoded[_PNG_HEADER_BYTES:])
