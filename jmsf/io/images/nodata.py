"""Pixels that hold a mark in place of a measurement, as outside the area of a survey."""

from typing import NamedTuple

import numpy as np

_NEAR = 2  # pixels; a gap that is no deeper is too small for its bridge to bias an estimate


class Gaps(NamedTuple):
    missing: np.ndarray  # (*pages, height, width, bands)
    mark: float

    @classmethod
    def of(cls, bands: np.ndarray, mark: float | None) -> "Gaps | None":
        if mark is None:
            return None
        with np.errstate(over="ignore"):  # the mark is text, and may have more digits than a sample
            mark = bands.dtype.type(mark) if bands.dtype.kind == "f" else mark
        missing = np.isnan(bands) if np.isnan(mark) else bands == mark
        return cls(missing, mark) if missing.any() else None

    def bridged(self, bands: np.ndarray) -> np.ndarray:
        """Each gap holds the mirror image of what lies around it, as the edge of an image does."""
        import scipy.ndimage

        filled = np.where(self.missing, 0, bands).astype(bands.dtype)
        for *page, band in np.ndindex(*bands.shape[:-3], bands.shape[-1]):
            plane, missing = (x[*page, :, :, band] for x in (filled, self.missing))
            if missing.any() and not missing.all():
                holes = np.array(np.nonzero(missing), np.int32)
                nearest = scipy.ndimage.distance_transform_edt(
                    missing, return_distances=False, return_indices=True
                )[:, missing]
                beyond = np.clip(2 * nearest - holes, 0, np.array(plane.shape)[:, None] - 1)
                plane[missing] = plane[*np.where(missing[*beyond], nearest, beyond)]
        return filled

    def flattened(self, bridged: np.ndarray) -> np.ndarray:
        """With the inside of wide gaps constant, which an estimate of the noise leaves out."""
        import scipy.ndimage

        window = (1,) * (bridged.ndim - 3) + (2 * _NEAR + 1, 2 * _NEAR + 1, 1)
        return np.where(scipy.ndimage.minimum_filter(self.missing, window), 0, bridged)

    def restored(self, cleaned: np.ndarray, given: np.ndarray) -> np.ndarray:
        """The marks come back, and no measurement is rounded into one."""
        return np.where(self.missing | (cleaned == self.mark), given, cleaned)
