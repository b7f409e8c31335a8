"""Grey images that ship with scikit-image and PyWavelets, on a scale of 0 to 255."""

import numpy as np
import pywt
import skimage


def grey(name: str) -> np.ndarray:
    image = getattr(pywt.data if name in ("ascent", "aero") else skimage.data, name)()
    return 255 * skimage.color.rgb2gray(image) if image.ndim == 3 else image.astype(float)


def with_noise(clean: np.ndarray, sigma: float) -> np.ndarray:
    return clean + sigma * np.random.default_rng(0).normal(size=clean.shape)
