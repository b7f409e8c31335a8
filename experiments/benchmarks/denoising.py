"""PSNR of `denoise` beside scikit-image's BayesShrink, on images that it was not tuned on."""

import warnings

import jax
import numpy as np
from skimage import restoration

import jmsf
from experiments import images
from experiments.benchmarks import harness

IMAGES = ["camera", "astronaut", "ascent", "aero"]


def bayes_shrink(noisy: np.ndarray, sigma: float) -> np.ndarray:
    """With db4, averaged over 16 shifts."""
    settings = {"sigma": sigma, "wavelet": "db4", "rescale_sigma": False}
    with warnings.catch_warnings(action="ignore"):
        return restoration.cycle_spin(noisy, restoration.denoise_wavelet, 3, func_kw=settings)


def compare(name: str, sigma: int) -> list[object]:
    clean = images.grey(name)
    noisy = images.with_noise(clean, sigma)
    estimates = [
        jmsf.denoise(noisy, sigma),
        bayes_shrink(noisy, sigma),
        jmsf.denoise(noisy),
        jmsf.denoise(noisy, sigma, bank="db4"),
        jmsf.denoise(noisy, sigma, method="vector_hard"),
    ]
    ours, theirs, *others = (float(jmsf.psnr(clean, estimate)) for estimate in estimates)
    return [name, sigma, *(f"{dB:.2f}" for dB in (ours, theirs, ours - theirs, *others))]


def cost(shifts: int) -> list[float]:
    noisy = images.with_noise(np.tile(images.grey("camera"), (2, 2)), 10)
    first_call, _ = harness.timed(lambda: jmsf.denoise(noisy, 10, shifts=shifts))
    seconds, _ = harness.timed(lambda: jmsf.denoise(noisy, 10, shifts=shifts))
    peak = harness.peak_megabytes()
    compiled = jax.jit(lambda y: jmsf.denoise(y, 10, shifts=shifts)).lower(noisy).compile()
    work = compiled.memory_analysis().temp_size_in_bytes / 1e6
    return [shifts, seconds, work, peak, first_call - seconds]


def main() -> None:
    harness.announce("Denoising, PSNR in dB")
    harness.print_table(
        "image | sigma | default | BayesShrink | gain | sigma estimated | with db4 | vector_hard",
        (compare(name, sigma) for sigma in (10, 25) for name in IMAGES),
    )
    harness.print_table(
        "shifts, at 1024 x 1024 | s | work arrays, MB | process, MB | compiling, s",
        (harness.in_fresh_process(cost, shifts) for shifts in (4, 16, 256)),
    )


if __name__ == "__main__":
    main()
