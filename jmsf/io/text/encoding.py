"""Decode a file so that encoding it again gives back every byte."""

import codecs
import gzip
import re
import string
import zlib
from pathlib import Path
from typing import NamedTuple

import charset_normalizer

from jmsf.core.limits import MAX_TEXT_BYTES, check_size

# Every code page has its digits and separators in the same places, and Latin-1 takes any byte.
_CANDIDATES = ["utf_8", "utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be", "cp1252", "latin_1"]
_MARK = "\ufeff"


class Encoding(NamedTuple):
    codec: str
    mark: str = ""

    def encode(self, text: str) -> bytes:
        return text.encode(self.codec, "surrogateescape")

    def __str__(self) -> str:
        return "8-bit" if self.codec in ("cp1252", "iso8859-1") else self.codec.upper()


def read_text(path: Path, name: str | None = None) -> tuple[str, Encoding]:
    """The `name` of an encoding is needed only for an 8-bit code page, which no file can show."""
    check_size("the size of a text file in bytes", path.stat().st_size, MAX_TEXT_BYTES)
    raw = _unpacked(path, MAX_TEXT_BYTES + 1)
    check_size("the size of a text file in bytes", len(raw), MAX_TEXT_BYTES)
    text = raw.decode(codec := _codec_of(raw))
    if name and not (text.startswith(_MARK) or codec.startswith(("utf-16", "utf-32"))):
        try:
            codec = codecs.lookup(name).name.removesuffix("-sig")
            text = raw.decode(codec, "surrogateescape")
        except LookupError as error:
            raise ValueError(
                f"{name!r} is not the name of a text encoding, as cp1251 is."
            ) from error
        if Encoding(codec).encode(text) != raw:
            raise ValueError(f"It is not {name} text, or could not be written back unchanged.")
    return text.removeprefix(_MARK), Encoding(codec, _MARK * text.startswith(_MARK))


def is_text(path: Path) -> bool:
    """Whether a file starts without the control characters that any binary format has."""
    try:
        start = _unpacked(path, 4096)
    except (OSError, EOFError, zlib.error):
        return False
    text = start.decode(_codec_of(start))
    is_binary = re.search(r"[\0-\x08\x0e-\x19]", text) or text.startswith(("%PDF", "GIF8"))
    is_plain = 8 * len(re.findall("[\n -~]", text)) > len(text)
    return not is_binary and is_plain and bool(re.search(r"[\d\r\n]", text))


def _unpacked(path: Path, most: int) -> bytes:
    with path.open("rb") as file:
        if file.peek(2)[:2] == b"\x1f\x8b":
            return gzip.GzipFile(fileobj=file).read(most)
        return file.read(min(most, path.stat().st_size))


def _codec_of(raw: bytes) -> str:
    """The library ranks its readings as prose. Of a table's, the right one has the most digits."""
    found = charset_normalizer.from_bytes(raw, cp_isolation=_CANDIDATES, threshold=100)
    texts = {codecs.lookup(each.encoding).name: f"{each} " for each in found}
    digits = {name: sum(map(x.count, string.digits)) - x.count("\0") for name, x in texts.items()}
    return max(texts, key=lambda name: (texts[name][0] == _MARK, digits[name] / len(texts[name])))
