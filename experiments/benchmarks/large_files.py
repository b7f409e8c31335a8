"""`jmsf denoise` on photographs and sound of growing size, and what tiles cost in quality."""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.io.wavfile
import skimage
from PIL import Image

import jmsf
from experiments.benchmarks import harness
from experiments.benchmarks.scaling import run_command
from experiments.images import with_noise
from jmsf.denoising import tiles

RATE = 44_100


def photograph(height: int, width: int) -> np.ndarray:
    coffee = skimage.data.coffee()
    margins = (0, height - len(coffee)), (0, width - coffee.shape[1]), (0, 0)
    return np.pad(coffee, margins, "symmetric")


def sound(seconds: int) -> np.ndarray:
    time = np.arange(seconds * RATE)[:, None] / RATE
    return 8000 * np.sin(2 * np.pi * time * [220, 330]) * np.sin(3 * time)


def on_photograph(folder: str, height: int, width: int) -> list[object]:
    noisy = with_noise(photograph(height, width), 15).clip(0, 255).astype(np.uint8)
    Image.fromarray(noisy).save(Path(folder, "in.jpg"), quality=95)
    figures = harness.in_fresh_process(run_command, folder, "denoise", "in.jpg", "-f", "-oout.jpg")
    return [f"colour photograph, {height * width // 10**6} megapixels", *figures]


def on_sound(folder: str, minutes: float) -> list[object]:
    noisy = with_noise(sound(int(60 * minutes)), 500).astype(np.int16)
    scipy.io.wavfile.write(Path(folder, "in.wav"), RATE, noisy)
    figures = harness.in_fresh_process(run_command, folder, "denoise", "in.wav", "-f", "-oout.wav")
    return [f"stereo sound, {minutes} minutes", *figures]


def tiled_and_whole(name: str, clean: np.ndarray, sigma: float) -> list[object]:
    """A seam would show as a large difference between the two."""
    noisy = with_noise(clean, sigma)
    tiled = np.asarray(jmsf.denoise(noisy))
    with mock.patch.object(tiles, "_TILE_SAMPLES", noisy.size):
        whole = np.asarray(jmsf.denoise(noisy))
    psnr = [f"{float(jmsf.psnr(clean, x, peak=np.ptp(clean))):.3f}" for x in (tiled, whole)]
    inner = tuple(slice(256, -256) if length > 512 else slice(None) for length in clean.shape)
    return [name, *psnr, abs(tiled - whole)[inner].max() / sigma]


def main() -> None:
    harness.announce("Large files")
    with tempfile.TemporaryDirectory() as folder:
        rows = [on_photograph(folder, *size) for size in ((2000, 3000), (4000, 6000))]
        rows += [on_sound(folder, minutes) for minutes in (2.5, 10)]
    harness.print_table("jmsf denoise | s | MB", rows)
    harness.print_table(
        "data | tiled, dB | whole, dB | largest difference away from the edges, in sigmas",
        [
            tiled_and_whole("colour, 1200 x 1800", photograph(1200, 1800), 20),
            tiled_and_whole("stereo, one minute", sound(60), 500),
        ],
    )


if __name__ == "__main__":
    main()
