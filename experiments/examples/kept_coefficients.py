"""PSNR when only an image's largest coefficients are kept, by three transforms that add none."""

import jax
import jax.numpy as jnp
import skimage

import jmsf

jax.config.update("jax_enable_x64", True)

TRANSFORMS = {
    "SA4, nonexpansive": ("sa4", "nonexpansive"),
    "SA4, periodization": ("sa4", "periodization"),
    "CDF 9/7, periodization": ("bior4.4", "periodization"),
}


def psnr_keeping(image: jax.Array, kept: int, bank: str, mode: str) -> float:
    coeffs = jmsf.wavedec2(image, bank, mode, level=5)
    cut = jnp.sort(abs(jmsf.coeffs_to_array(coeffs)[0]).ravel())[-kept]
    largest = jax.tree.map(lambda band: jnp.where(abs(band) >= cut, band, 0), coeffs)
    return float(jmsf.psnr(image, jmsf.waverec2(largest, bank)))


camera = jnp.asarray(skimage.data.camera(), float)
for name, transform in TRANSFORMS.items():
    figures = (
        f"{kept}: {psnr_keeping(camera, kept, *transform):.2f} dB" for kept in (1000, 10_000)
    )
    print(f"{name:24}", *figures, sep="  ")
