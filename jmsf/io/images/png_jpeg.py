"""PNG and JPEG. Pillow's own classes open them, because `Image.open` has a lower pixel limit."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, JpegImagePlugin, PngImagePlugin

from jmsf.core.limits import MAX_PIXELS, check_size
from jmsf.io.images.picture import ALPHA, COLOURS, ORIENTATION, Picture

_JPEG_QUALITY = 95  # above it files grow with little gain
_PNG_HEADER_BYTES = 33  # the signature and the IHDR chunk
_METRES_PER_INCH = 0.0254
_EXIF_PREFIX = b"Exif\0\0"
_KEPT_CHUNKS = {
    b"gAMA": "gamma",
    b"cHRM": "colour space",
    b"sRGB": "colour space",
    b"cICP": "colour space",
    b"tEXt": "text",
    b"zTXt": "text",
    b"iTXt": "text",
    b"tIME": "time",
    b"oFFs": "offset",
    b"sCAL": "pixel size",
    b"pHYs": "pixel shape",
}
_CONVERTED_CHUNKS = (b"IHDR", b"IDAT", b"IEND", b"PLTE", b"tRNS", b"iCCP", b"eXIf")
_KEPT_SEGMENTS = {"comment": "comment", "xmp": "XMP"}


def read_png(path: Path) -> Picture:
    import imagecodecs

    with PngImagePlugin.PngImageFile(path) as image:
        check_size("the number of pixels", image.width * image.height, MAX_PIXELS)
        if image.n_frames > 1:
            raise ValueError("It is an animation, and only its first frame would be kept.")
        raw = path.read_bytes()
        model, depth = "RGB" if image.mode[0] in "RP" else "L", raw[24]
        if depth == 16:  # Pillow would drop the low byte of colours
            pixels = np.atleast_3d(imagecodecs.png_decode(raw))
            model = "L" if pixels.shape[-1] < 3 else "RGB"
        else:
            pixels = np.atleast_3d(
                np.asarray(image.convert(model + "A" * image.has_transparency_data))
            )
        changes = ["the palette became colours"] * (image.mode == "P")
        changes += [f"{depth}-bit samples became 8-bit"] * (depth < 8 and image.mode != "P")
        changes += ["transparency became an alpha channel"] * ("transparency" in image.info)
        native: dict[str, Any] = {}
        for name, body in _chunks(raw):
            if name in _KEPT_CHUNKS and not (name == b"pHYs" and "dpi" in image.info):
                native.setdefault(_KEPT_CHUNKS[name], []).append((name, body))
            elif name not in (*_CONVERTED_CHUNKS, b"pHYs"):
                changes.append(f"the {name.decode('latin-1')} chunk was dropped")
        extras = (ALPHA,) * (pixels.shape[-1] - COLOURS[model])
        return Picture(
            pixels, model, extras, "PNG", native=native, changes=tuple(changes), **_common(image)
        )


def read_jpeg(path: Path) -> Picture:
    with JpegImagePlugin.JpegImageFile(path) as image:
        check_size("the number of pixels", image.width * image.height, MAX_PIXELS)
        native = {
            name: (key, image.info[key])
            for key, name in _KEPT_SEGMENTS.items()
            if key in image.info
        }
        dropped = {"mp": "further embedded images were", "photoshop": "IPTC data was"}
        changes = tuple(f"{what} dropped" for key, what in dropped.items() if key in image.info)
        pixels = np.atleast_3d(np.asarray(image))
        return Picture(
            pixels, image.mode, (), "JPEG", native=native, changes=changes, **_common(image)
        )


def _common(image: Image.Image) -> dict[str, Any]:
    orientation = image.getexif().get(ORIENTATION)
    dpi = image.info.get("dpi")
    return {
        "profile": image.info.get("icc_profile"),
        "dpi": (float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
        "orientation": orientation,
        "exif": image.info.get("exif"),
    }


def _chunks(raw: bytes) -> Iterator[tuple[bytes, bytes]]:
    position, name = 8, b""
    while position + 12 <= len(raw) and name != b"IEND":
        size, name = struct.unpack_from(">I4s", raw, position)
        yield name, raw[position + 8 : position + 8 + size]
        position += size + 12


def write_png(file: BinaryIO, picture: Picture) -> None:
    import imagecodecs

    chunks = [chunk for group in picture.native.values() for chunk in group]
    if picture.profile:
        chunks.append((b"iCCP", b"profile\0\0" + zlib.compress(picture.profile)))
    if picture.dpi:
        per_metre = (min(round(dpi / _METRES_PER_INCH), 2**31 - 1) for dpi in picture.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", *per_metre, 1)))
    if exif := picture.exif_block():
        chunks.append((b"eXIf", exif.removeprefix(_EXIF_PREFIX)))
    encoded = bytes(imagecodecs.png_encode(picture.displayed()))
    file.write(encoded[:_PNG_HEADER_BYTES])
    for name, body in chunks:
        checksum = struct.pack(">I", zlib.crc32(name + body))
        file.write(struct.pack(">I", len(body)) + name + body + checksum)
    file.write(encoded[_PNG_HEADER_BYTES:])


def write_jpeg(file: BinaryIO, picture: Picture) -> None:
    pixels = picture.displayed()
    metadata = {"icc_profile": picture.profile, "dpi": picture.dpi, "exif": picture.exif_block()}
    metadata = {key: value for key, value in metadata.items() if value}
    metadata.update(picture.native.values())
    image = Image.frombytes(picture.model, pixels.shape[1::-1], pixels.tobytes())
    image.save(file, "JPEG", quality=_JPEG_QUALITY, subsampling=0, **metadata)
