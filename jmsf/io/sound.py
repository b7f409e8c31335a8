"""WAV files, of which only the samples are ever replaced."""

import dataclasses
import struct
from pathlib import Path

import numpy as np

from jmsf.core.limits import check_size
from jmsf.io.stored_types import to_dtype

_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_TYPES = {(_INTEGER, 1): "u1", (_INTEGER, 2): "i2", (_INTEGER, 3): "i4", (_INTEGER, 4): "i4"}
_TYPES |= {(_INTEGER, 8): "i8", (_FLOAT, 4): "f4", (_FLOAT, 8): "f8"}
_BYTE_ORDERS = {b"RIFF": "<", b"RF64": "<", b"BW64": "<", b"RIFX": ">"}
# A program that writes to a pipe cannot go back for the size, and leaves zero or about the most.
_UNKNOWN_SIZE = 0x7FFF0000


@dataclasses.dataclass(frozen=True)
class Sound:
    samples: np.ndarray  # (frames, channels)
    sample_bytes: int
    before: bytes
    after: bytes
    rate: int
    order: str  # of the bytes
    spare_bits: int  # below those that a sample uses

    def encode(self, values: np.ndarray) -> bytes:
        if self.sample_bytes == 3:
            values = np.clip(values, -(2**23), 2**23 - 2**self.spare_bits)
        stored = to_dtype(values, self.samples, self.spare_bits)
        low_bytes = stored.reshape(-1, 1).view(np.uint8)[:, : self.sample_bytes]
        return self.before + low_bytes[:, :: 1 if self.order == "<" else -1].tobytes() + self.after


def read_sound(path: Path) -> Sound:
    check_size("the size of a sound file in bytes", path.stat().st_size)
    raw = path.read_bytes()
    if raw[8:12] != b"WAVE" or not (order := _BYTE_ORDERS.get(raw[:4])):
        raise ValueError("It is not a WAV file.")
    chunks: dict[bytes, tuple[int, int]] = {}
    position = 12
    while position + 8 <= len(raw) and b"data" not in chunks:
        name, size = struct.unpack_from(f"{order}4sI", raw, position)
        chunks[name] = position + 8, size
        position += 8 + size + size % 2
    if not {b"fmt ", b"data"} <= chunks.keys():
        raise ValueError("It has no format or no samples, so it was cut off.")
    (described, _), (start, size) = chunks[b"fmt "], chunks[b"data"]
    kind, channels, rate, byte_rate, frame_bytes, bits = struct.unpack_from(
        f"{order}HHIIHH", raw, described
    )
    used, width = bits, frame_bytes // max(channels, 1)
    if kind == _EXTENSIBLE:
        used, _, *kinds = struct.unpack_from(f"{order}HIHH", raw, described + 18)
        kind = next(filter(None, kinds), 0)
    fits = 0 < bits <= 8 * width < bits + 16 and used <= bits and frame_bytes == channels * width
    if kind in (_INTEGER, _FLOAT) and not (fits and 0 < byte_rate == rate * frame_bytes):
        raise ValueError(
            f"Its header contradicts itself: {channels} channels of {bits} bits at {rate} Hz do "
            f"not make frames of {frame_bytes} bytes and {byte_rate} bytes a second."
        )
    if (kind, width) not in _TYPES:
        raise ValueError("Its samples are compressed. Convert it to plain PCM.")
    if b"ds64" in chunks:  # RF64 keeps the true sizes there
        (size,) = struct.unpack_from("<Q", raw, chunks[b"ds64"][0] + 8)
    declared_end = 8 + struct.unpack_from(f"{order}I", raw, 4)[0]
    if size >= _UNKNOWN_SIZE or (not size and declared_end != len(raw)):
        size = min(size or len(raw), len(raw) - start)
    if start + size > len(raw):
        raise ValueError("It is shorter than its header says, so it was cut off.")
    size -= size % frame_bytes
    stored = np.frombuffer(raw, np.uint8, size, start).reshape(-1, width)
    stored = stored if order == "<" else np.ascontiguousarray(stored[:, ::-1])
    if not stored.size:
        raise ValueError("It has no samples.")
    if width == 3:  # a zero byte below, and a shift that carries the sign down
        samples = np.pad(stored, [(0, 0), (1, 0)]).view("<i4") >> 8
    else:
        samples = stored.view("<" + _TYPES[kind, width])
    spare = 8 * width - (used or bits) if kind == _INTEGER else 0
    spare *= bool(spare) and not (samples & (1 << spare) - 1).any()  # some put them on top
    before, after = raw[:start], raw[start + size :]
    return Sound(samples.reshape(-1, channels), width, before, after, rate, order, spare)
