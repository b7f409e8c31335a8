"""TIFF. Pages keep their order and description, and with them ImageJ's or OME's axes."""

import math
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from jmsf.core.limits import MAX_PIXELS, check_size
from jmsf.io.images.picture import BAND, COLOURS, ORIENTATION, Picture

LAYOUT = "layout"  # the entry of `Picture.native` that says how pixels are stored, and no more

_MODELS = {
    "MINISBLACK": "L",
    "MINISWHITE": "L",
    "PALETTE": "RGB",
    "RGB": "RGB",
    "SEPARATED": "CMYK",
}
_PHOTOMETRIC = {"L": "minisblack", "RGB": "rgb", "CMYK": "separated"}
_NODATA = 42113  # GDAL's tag
_TRUNCATED = re.compile(', "truncated": true|"truncated": true, ')  # at any place in the JSON
_JPEG_COMPRESSION = 7  # whose YCbCr is decoded to RGB
_LOSSLESS = 1, 5, 8, 32773, 32946, 50000  # none, LZW, Deflate, PackBits, Deflate and Zstandard
# Tags that describe the stored samples, or that `Picture` has a field for.
_REWRITTEN = {
    *(254, 255, 256, 257, 258, 259, 262, 266, 270, 273, 274, 277, 278, 279, 280, 281, 282, 283),
    *(284, 292, 293, 296, 297, 305, 317, 320, 322, 323, 324, 325, 338, 339, 340, 341, 347),
    *(529, 530, 531, 532, 32997, 32998, 34675),
}
_STORAGE = _REWRITTEN - {270}  # all of those but the description
_POINTERS = {288, 289, 330, 400, 513, 514, 34412, 34665, 34853, 40965}  # to places in the old file


def read_tiff(path: Path) -> Picture:
    with tifffile.TiffFile(path) as file:
        page, pages = file.pages.first, _full_size(file)
        pixels, whole = _pages(file, pages)
        pixels = np.moveaxis(pixels, -3, -1) if page.axes == "SYX" else pixels
        pixels = pixels if "S" in page.axes else pixels[..., None]
        kind = tifffile.PHOTOMETRIC(page.photometric).name
        kind = "RGB" if (kind, page.compression) == ("YCBCR", _JPEG_COMPRESSION) else kind
        if kind not in _MODELS:
            raise ValueError(f"Its colour model {kind} is not supported. Convert it to RGB.")

        model, changes, native = _MODELS[kind], [], _native(file, whole)
        if kind == "PALETTE" and file.is_imagej:  # intensities, with a table only for display
            model = "L"
            native["lookup table"] = {"colormap": page.colormap, "photometric": "palette"}
        elif kind == "PALETTE" and page.colormap is not None:
            colours = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
            pixels = np.concatenate([colours.astype(np.uint8)[pixels[..., 0]], pixels[..., 1:]], -1)
            changes.append("the palette became colours")
        elif (bits := page.bitspersample) != 8 * pixels.itemsize and isinstance(bits, int):
            if bits < 8:
                pixels = np.rint(pixels * (255 / (2**bits - 1))).astype(np.uint8)
            changes.append(f"{bits}-bit samples became {8 * pixels.itemsize}-bit")
        changes += [f"the tag {t.name} was dropped" for t in page.tags if t.code in _POINTERS]
        notes = _notes(page)
        if not whole or any(_notes(other) - notes for other in pages[1:]):
            changes.append("the pages became one stack, with the first one's tags")
        changes += ["its overviews and masks were dropped"] * (len(pages) < len(file.pages))
        if page.compression not in _LOSSLESS:
            changes.append("its compression was dropped")

        count = pixels.shape[-1] - COLOURS[model]
        measured = page.resolutionunit != tifffile.RESUNIT.NONE and min(page.resolution) > 0
        return Picture(
            pixels,
            model,
            (*map(int, page.extrasamples), *[BAND] * count)[:count],
            "TIFF",
            profile=page.iccprofile,
            dpi=page.get_resolution(tifffile.RESUNIT.INCH) if measured else None,
            orientation=page.tags.valueof(ORIENTATION),
            white_is_zero=kind == "MINISWHITE",
            native=native,
            nodata=float(str(page.tags.valueof(_NODATA)).replace(",", "."))
            if _NODATA in page.tags
            else None,
            changes=tuple(changes),
        )


def _full_size(file: tifffile.TiffFile) -> list[Any]:
    pages = [page.aspage() for page in file.pages]
    return [pages[0], *(page for page in pages[1:] if not (page.is_reduced or page.is_mask))]


def _notes(page: Any) -> set[tuple[int, str]]:
    """The tags that do not just say how the pixels are stored."""
    return {(tag.code, str(tag.value)) for tag in page.tags if tag.code not in _STORAGE}


def _pages(file: tifffile.TiffFile, pages: list[Any]) -> tuple[np.ndarray, bool]:
    """The pages in the file's order, and whether the first one's description covers them all."""
    first, count = file.pages.first, len(pages)
    if any((page.shape, page.dtype) != (first.shape, first.dtype) for page in pages):
        raise ValueError("Its pages differ in size or type. Split it first.")
    if file.is_ome or count < len(file.pages):  # whose series may lie in other files, or be masks
        size, whole = count * first.size, True
    else:
        size, whole = sum(math.prod(series.shape) for series in file.series), len(file.series) == 1
    check_size("the number of pixels", size // first.samplesperpixel, MAX_PIXELS)
    check_size("the number of samples", size)
    if size > count * first.size:  # ImageJ may list only the first page of a large stack
        return file.series[0].asarray().reshape(-1, *first.shape), whole
    return (np.stack([p.asarray() for p in pages]) if count > 1 else first.asarray()), whole


def _native(file: tifffile.TiffFile, whole: bool) -> dict[str, Any]:
    """Arguments of `imwrite`, under the names by which their loss is reported."""
    page = file.pages.first
    layout: dict[str, Any] = {"byteorder": file.byteorder}
    layout["compression"] = page.compression if page.compression in _LOSSLESS else None
    native = {LAYOUT: layout}
    if page.software not in ("", "tifffile.py"):
        native["name of its software"] = {"software": page.software.encode()}
    if page.axes == "SYX":
        layout["planarconfig"] = "separate"
    if 282 in page.tags and 283 in page.tags:
        exact = page.tags.valueof(282), page.tags.valueof(283)
        if all(min(fraction) > 0 for fraction in exact):
            layout |= {"resolution": exact, "resolutionunit": page.resolutionunit}
    expanded = page.photometric == tifffile.PHOTOMETRIC.PALETTE and not file.is_imagej
    if page.description and not (file.is_shaped and (expanded or not whole)):
        text = _TRUNCATED.sub("", page.description)  # all pages are now listed
        described = {"description": text.encode(), "metadata": None}
        if file.is_shaped and text.count(":") == 1:  # nothing but tifffile's shape
            layout |= described
        else:
            name = "axes and pixel size" if file.is_imagej or file.is_ome else "description"
            native[name] = described
    for tag in page.tags:
        if tag.code not in _REWRITTEN | _POINTERS:
            native[f"tag {tag.name}"] = {"extratags": [tag.astuple()]}
    return native


def write_tiff(file: BinaryIO, picture: Picture) -> None:
    pixels = picture.pixels
    options: dict[str, Any] = {
        "photometric": "miniswhite" if picture.white_is_zero else _PHOTOMETRIC[picture.model],
        "planarconfig": "contig" if pixels.shape[-1] > 1 else None,
        "extrasamples": picture.extras or None,
        "iccprofile": picture.profile,
        "resolution": picture.dpi,
    }
    tags = [(ORIENTATION, "H", 1, int(picture.orientation), False)] if picture.orientation else []
    for arguments in picture.native.values():
        options |= arguments
        tags += options.pop("extratags", [])
    if options["planarconfig"] == "separate":
        pixels = np.moveaxis(pixels, -1, -3)
    tifffile.imwrite(
        file, pixels if options["planarconfig"] else pixels[..., 0], extratags=tags, **options
    )
