"""PNG by libpng, and JPEG by Pillow's own class, because `Image.open` has a lower pixel limit."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, JpegImagePlugin

from jmsf.core.limits import MAX_PIXELS, check_size
from jmsf.io.images.picture import ALPHA, COLOURS, ORIENTATION, Picture

_JPEG_QUALITY = 95  # above it files grow with little gain
_PNG_HEADER_BYTES = 33  # the signature and the IHDR chunk
_METRES_PER_INCH = 0.0254
_EXIF_PREFIX = b"Exif\0\0"
_PALETTE = 3  # among PNG's types of colour
_LARGEST_PROFILE = 2**26  # bytes, many times any printer's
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

    raw = path.read_bytes()
    chunks = [*_chunks(raw)]
    if b"IEND" not in (named := dict(chunks)) or len(named.get(b"IHDR", b"")) != 13:
        raise ValueError("It lacks its start or its end, so it was cut off.")
    width, height, depth, colours = struct.unpack_from(">IIBB", named[b"IHDR"])
    check_size("the number of pixels", width * height, MAX_PIXELS)
    if named.get(b"acTL", b"")[:4] > b"\0\0\0\1":
        raise ValueError("It is an animation, and only its first frame would be kept.")
    pixels = np.atleast_3d(imagecodecs.png_decode(raw))
    changes = ["the palette became colours"] * (colours == _PALETTE)
    changes += [f"{depth}-bit samples became 8-bit"] * (depth < 8 and colours != _PALETTE)
    changes += ["transparency became an alpha channel"] * (b"tRNS" in named)
    *density, is_metric = struct.unpack(">IIB", named.get(b"pHYs", bytes(9)))
    across, down = (per_metre * _METRES_PER_INCH for per_metre in density)
    dpi = (across, down) if is_metric and all(density) else None
    native: dict[str, Any] = {}
    for name, body in chunks:
        if name in _KEPT_CHUNKS and not (name == b"pHYs" and dpi):
            native.setdefault(_KEPT_CHUNKS[name], []).append((name, body))
        elif name not in (*_CONVERTED_CHUNKS, b"pHYs"):
            changes.append(f"the {name.decode('latin-1')} chunk was dropped")
    packed = named.get(b"iCCP", b"").partition(b"\0")[2][1:]
    profile = zlib.decompressobj().decompress(packed, _LARGEST_PROFILE) or None
    exif, tags = named.get(b"eXIf") and _EXIF_PREFIX + named[b"eXIf"], Image.Exif()
    tags.load(exif or b"")
    model = "L" if pixels.shape[-1] < 3 else "RGB"
    extras = (ALPHA,) * (pixels.shape[-1] - COLOURS[model])
    details = profile, dpi, tags.get(ORIENTATION), exif
    return Picture(pixels, model, extras, "PNG", *details, native=native, changes=tuple(changes))


def read_jpeg(path: Path) -> Picture:
    try:
        opened = JpegImagePlugin.JpegImageFile(path)
    except SyntaxError as error:
        if "-bit" not in str(error):
            raise
        raise ValueError("A JPEG of over 8 bits is not supported. Convert it to PNG.") from error
    with opened as image:
        check_size("the number of pixels", image.width * image.height, MAX_PIXELS)
        native = {
            name: (key, image.info[key])
            for key, name in _KEPT_SEGMENTS.items()
            if key in image.info
        }
        dropped = {"mp": "further embedded images were", "photoshop": "IPTC data was"}
        changes = tuple(f"{what} dropped" for key, what in dropped.items() if key in image.info)
        pixels = np.atleast_3d(np.asarray(image))
        dpi = image.info.get("dpi")
        dpi = (float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None
        profile, exif = image.info.get("icc_profile"), image.info.get("exif")
        details = profile, dpi, image.getexif().get(ORIENTATION), exif
        return Picture(pixels, image.mode, (), "JPEG", *details, native=native, changes=changes)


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
    if picture.dpi and max(picture.dpi) >= 2**16:  # which JPEG's own header cannot hold
        (tags := Image.Exif()).load(picture.exif_block() or b"")
        tags.update({282: picture.dpi[0], 283: picture.dpi[1], 296: 2})
        metadata |= {"dpi": None, "exif": tags.tobytes()}
    metadata = {key: value for key, value in metadata.items() if value}
    metadata.update(picture.native.values())
    image = Image.frombytes(picture.model, pixels.shape[1::-1], pixels.tobytes())
    image.save(file, "JPEG", quality=_JPEG_QUALITY, subsampling=0, **metadata)
