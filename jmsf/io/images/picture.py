"""An image with all that its file says about it."""

import dataclasses
from typing import Any

import numpy as np

from jmsf.io.stored_types import to_dtype

COLOURS = {"L": 1, "RGB": 3, "CMYK": 4}
BAND, PREMULTIPLIED_ALPHA, ALPHA = 0, 1, 2  # TIFF's codes for an extra sample
ORIENTATION = 274  # the tag, in TIFF and in Exif


@dataclasses.dataclass(frozen=True)
class Picture:
    pixels: np.ndarray  # (*pages, height, width, samples)
    model: str  # a key of COLOURS
    extras: tuple[int, ...]  # the kind of each sample after the colours
    format: str
    profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    orientation: int | None = None
    exif: bytes | None = None
    white_is_zero: bool = False
    native: dict[str, Any] = dataclasses.field(default_factory=dict)  # fits only its own format
    nodata: float | None = None  # the value of pixels that hold no measurement
    changes: tuple[str, ...] = ()  # what reading could not keep

    @property
    def bands(self) -> list[int]:
        """The samples that hold measurements, which are all but alpha."""
        kinds = (BAND,) * COLOURS[self.model] + self.extras
        return [index for index, kind in enumerate(kinds) if kind == BAND]

    def with_bands(self, values: np.ndarray) -> "Picture":
        if PREMULTIPLIED_ALPHA in self.extras:  # no colour may then exceed it, unless it did
            alpha = self.pixels[..., [COLOURS[self.model] + self.extras.index(PREMULTIPLIED_ALPHA)]]
            values = np.minimum(values, np.maximum(alpha, self.pixels[..., self.bands]))
        pixels = self.pixels.copy()
        pixels[..., self.bands] = to_dtype(values, pixels[..., self.bands])
        return dataclasses.replace(self, pixels=pixels)

    def displayed(self) -> np.ndarray:
        """For formats in which zero is always black, without an axis for a single sample."""
        pixels = self.pixels
        if self.white_is_zero:
            pixels = np.concatenate([~pixels[..., :1], pixels[..., 1:]], axis=-1)
        return np.ascontiguousarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)

    def exif_block(self) -> bytes | None:
        from PIL import Image

        if self.exif or not self.orientation:
            return self.exif
        exif = Image.Exif()
        exif[ORIENTATION] = self.orientation
        return exif.tobytes()
