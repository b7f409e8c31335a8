"""Vary each constant of the default denoiser, on images that the benchmark does not report."""

from unittest import mock

import jax
import numpy as np

import jmsf
from experiments import images
from experiments.benchmarks import harness
from jmsf.denoising import cycle_spinning

IMAGES = ["chelsea", "coffee", "coins", "moon", "brick", "rocket"]
CANDIDATES = {
    "_PILOT_WINDOW": [3, 5],
    "_PILOT_THRESHOLD": [1.6, 1.8, 2.0, 2.2, 2.5],
    "_PILOT_SHARPNESS": [1, 2, 3, 4],
}


def mean_psnr(constant: str, value: float) -> str:
    clean = np.stack([images.grey(name)[20:276, 100:356] for name in IMAGES])
    jax.clear_caches()  # the constants are compiled in
    with mock.patch.object(cycle_spinning, constant, value):
        runs = [jmsf.denoise(images.with_noise(clean, s), s, axes=(1, 2)) for s in (10, 25)]
    return f"{np.mean([list(map(jmsf.psnr, clean, run)) for run in runs]):.3f}"


def main() -> None:
    harness.announce("Mean PSNR in dB at sigma = 10 and 25")
    harness.print_table(
        "constant | value | PSNR",
        (
            [constant, value, mean_psnr(constant, value)]
            for constant, values in CANDIDATES.items()
            for value in values
        ),
    )


if __name__ == "__main__":
    main()
