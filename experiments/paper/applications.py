"""Figures 9 to 12: signals and images. The paper's images are not free, so these are others."""

import numpy as np
import pywt

import jmsf
from experiments import images
from experiments.markdown import table
from experiments.paper import common
from experiments.paper.common import Drawing

SIGNALS = ["Cusp", "HiSine", "LoSine", "Piece-Regular", "Piece-Polynomial"]
IMAGES = ["camera", "astronaut", "ascent", "aero"]
MODE = "periodization"

# Each bank's prefilter in each panel of Figure 12. The paper has the first two.
PREFILTERS = {
    "none": {"sa4_exact": "none", "ghm": "none", "cl": "none"},
    "Haar Q": {"sa4_exact": "haar", "ghm": "haar", "cl": "haar"},
    "its own": {"sa4_exact": "haar", "ghm": "hardin_roach", "cl": "interpolating"},
}


def figure_9() -> Drawing:
    """Figure 9: signals through approximate SA4 and back"""
    t, levels = np.arange(1, 129) / 128, range(1, 7)
    clean = np.stack([abs(t - 0.37) ** 0.5, *(pywt.data.demo_signal(s, 128) for s in SIGNALS[1:])])
    clean /= np.linalg.norm(clean, axis=1, keepdims=True)
    both = np.stack([clean, images.with_noise(clean, 0.01)])
    errors = np.stack([abs(_round_trip(both, level, (2,)) - both).max(2) for level in levels], 2)
    figure, (above, below) = common.panels(2, len(SIGNALS), sharey="row")
    for index, name in enumerate(SIGNALS):
        above[index].plot(t, clean[index])
        above[index].set(title=name, xlabel="t")
        below[index].plot(levels, errors[:, index].T, "o-", label=["clean", "sigma = 0.01"])
        below[index].set(xlabel="levels")
    below[0].set(ylabel="MAE")
    below[0].legend()
    rows = [[name, *errors[:, i, [0, -1]].ravel()] for i, name in enumerate(SIGNALS)]
    return figure, table("MAE | 1 level | 6 levels | noisy, 1 level | noisy, 6 levels", rows)


def figure_10() -> Drawing:
    """Figure 10: the test images"""
    figure, axes = common.panels(1, len(IMAGES))
    for axis, name in zip(axes, IMAGES, strict=True):
        axis.imshow(images.grey(name), cmap="gray", vmin=0, vmax=255)
        axis.set(title=name, xticks=[], yticks=[])
    return figure, "They ship with scikit-image and PyWavelets, and have 512 x 512 pixels.\n"


def figure_11() -> Drawing:
    """Figure 11: images through approximate SA4 and back"""
    clean, levels = np.stack([images.grey(name) for name in IMAGES]), range(1, 8)
    psnr = np.stack([_psnr(clean, _round_trip(clean, level, (1, 2))) for level in levels])
    figure, axis = common.panels(1, 1)
    axis.plot(levels, psnr, "o-", label=IMAGES)
    axis.set(xlabel="levels", ylabel="PSNR, dB")
    axis.legend()
    header = " | ".join(["PSNR by levels", *map(str, levels)])
    return figure, table(header, ([name, *row] for name, row in zip(IMAGES, psnr.T, strict=True)))


def figure_12() -> Drawing:
    """Figure 12: vector hard thresholding at sigma = 10"""
    clean = np.stack([images.grey(name) for name in IMAGES[:3]])
    figure, axes = common.panels(len(clean), len(PREFILTERS), sharex=True, sharey="row")
    rows = []
    for column, (title, choices) in zip(axes.T, PREFILTERS.items(), strict=True):
        for name, prefilter in choices.items():
            psnr = _denoised(clean, jmsf.bank(name, prefilter=prefilter), sigma=10, levels=5)
            rows.append([title, name, *(f"{dB:.2f}" for dB in psnr[-1])])
            for axis, image, curve in zip(column, IMAGES, psnr.T, strict=False):
                axis.plot(range(1, len(curve) + 1), curve, "o-", label=name)
                axis.set(title=f"{image}, prefilter: {title}", xlabel="levels", ylabel="PSNR, dB")
                axis.label_outer()
    axes[0, 0].legend()
    return figure, table(" | ".join(["prefilter", "bank, at five levels", *IMAGES[:3]]), rows)


def _round_trip(x: np.ndarray, level: int, axes: tuple[int, ...]) -> np.ndarray:
    coeffs = jmsf.wavedecn(x, "sa4_approximate", MODE, level, axes)
    return np.asarray(jmsf.waverecn(coeffs, "sa4_approximate"))


def _denoised(clean: np.ndarray, bank: jmsf.FilterBank, sigma: float, levels: int) -> np.ndarray:
    """The PSNR of each image, with 1 to `levels` of the finest levels thresholded."""
    coeffs = jmsf.wavedec2(images.with_noise(clean, sigma), bank, MODE, levels)
    cut = jmsf.threshold(coeffs, bank, sigma, value=np.sqrt(2 * np.log(np.prod(coeffs.lengths))))
    mixtures = (coeffs.replace(coeffs[:-j] + cut[-j:]) for j in range(1, levels + 1))
    return np.stack([_psnr(clean, jmsf.waverec2(mixture, bank)) for mixture in mixtures])


def _psnr(clean: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    return np.array(list(map(jmsf.psnr, clean, estimates)))
