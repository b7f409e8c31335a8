"""Grey images that ship with scikit-image, PyWavelets and Matplotlib, from 0 to 255."""

import numpy as np
import pywt
import skimage
from matplotlib import cbook
from PIL import Image


def grey(name: str) -> np.ndarray:
    if name == "grace_hopper":
        image = np.asarray(Image.open(cbook.get_sample_data("grace_hopper.jpg")))
    elif name == "motorcycle":
        image = skimage.data.stereo_motorcycle()[0]
    else:
        image = getattr(pywt.data if name in ("ascent", "aero") else skimage.data, name)()
    return 255 * skimage.color.rgb2gray(image) if image.ndim == 3 else image.astype(float)


def with_noise(clean: np.ndarray, sigma: float) -> np.ndarray:
    return clean + sigma * np.random.default_rng(0).normal(size=clean.shape)
