"""Decode a file so that encoding it again gives back every byte."""

import codecs
import gzip
import re
import zlib
from pathlib import Path
from typing import NamedTuple

from jmsf.core.limits import MAX_TEXT_BYTES, check_size

_MARKS = {  # UTF-32 comes first, because its mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGE = "cp1252"  # any other has its digits and separators in the same places


class Encoding(NamedTuple):
    codec: str
    mark: bytes = b""

    def decode(self, raw: bytes) -> str:
        try:
            return raw[len(self.mark) :].decode(self.codec, self._errors)
        except UnicodeDecodeError as error:
            raise ValueError(f"It is not valid {self} text: {error.reason}.") from error

    def encode(self, text: str) -> bytes:
        return text.encode(self.codec, self._errors)

    @property
    def _errors(self) -> str:
        return "surrogatepass" if self.codec.startswith(("utf-16", "utf-32")) else "surrogateescape"

    def __str__(self) -> str:
        return "8-bit" if self.codec == _CODE_PAGE else self.codec.upper()


def read_text(path: Path, name: str | None = None) -> tuple[str, Encoding]:
    """The `name` of an encoding is needed only for an 8-bit code page, which no file can show."""
    check_size("the size of a text file in bytes", path.stat().st_size, MAX_TEXT_BYTES)
    raw = _unpacked(path, MAX_TEXT_BYTES + 1)
    check_size("the size of a text file in bytes", len(raw), MAX_TEXT_BYTES)
    encoding = _recognize(raw)
    if name is None or encoding.mark or encoding.codec.startswith(("utf-16", "utf-32")):
        return encoding.decode(raw), encoding
    try:
        encoding = Encoding(codecs.lookup(name).name.removesuffix("-sig"))
        if encoding.encode(text := encoding.decode(raw)) == raw:
            return text, encoding
    except LookupError as error:
        raise ValueError(f"{name!r} is not the name of a text encoding, as cp1251 is.") from error
    raise ValueError(f"It is not {name} text, or not one that could be written back unchanged.")


def is_text(path: Path) -> bool:
    """Whether a file starts without the control characters that any binary format has."""
    try:
        start = _unpacked(path, 4096)
        text = start.decode(_recognize(start).codec, "replace")
    except (OSError, ValueError, EOFError, zlib.error):
        return False
    is_binary = re.search(r"[\0-\x08\x0e-\x19]", text) or text.startswith(("%PDF", "GIF8"))
    return not is_binary and bool(re.search(r"[\d\r\n]", text))


def _unpacked(path: Path, most: int) -> bytes:
    with path.open("rb") as file:
        if file.peek(2)[:2] == b"\x1f\x8b":
            return gzip.GzipFile(fileobj=file).read(most)
        return file.read(min(most, path.stat().st_size))


def _recognize(raw: bytes) -> Encoding:
    for mark, codec in _MARKS.items():
        if raw.startswith(mark):
            return Encoding(codec, mark)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY")):
        raise ValueError("It is a workbook, an archive or a binary array, and not text.")
    if raw.count(0) > len(raw) // 4:  # digits in UTF-16 are half zero bytes, and in UTF-32 more
        bits = 32 if raw.count(0) > len(raw) * 0.6 else 16
        step = bits // 8
        little = raw[step - 1 :: step].count(0) > raw[::step].count(0)
        return Encoding(f"utf-{bits}-{'le' if little else 'be'}")
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return Encoding(_CODE_PAGE)
    return Encoding("utf-8")
