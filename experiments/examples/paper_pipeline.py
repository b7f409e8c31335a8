"""The paper's steps, from a product filter to a denoised image: for SA4, and for its family."""

import jax
import numpy as np
import skimage

import jmsf
from jmsf.design import exact_sa4, filter_errors
from jmsf.factorization import banded_cholesky, banded_toeplitz

jax.config.update("jax_enable_x64", True)

SIGMA = 10.0
SIZE = 1000  # in block rows; beyond it, rounding costs some members more than they gain
clean = skimage.data.camera().astype(float)
noisy = clean + SIGMA * np.random.default_rng(0).normal(size=clean.shape)

sa4 = jmsf.bank("sa4")
P = jmsf.product_filter(sa4.lowpass)
band = banded_toeplitz(P, SIZE)  # the block Toeplitz matrix
H = banded_cholesky(band)[-1]  # the last block row of its factor
lowpass = exact_sa4(H)  # rotated by the closed-form angle, and averaged into symmetry
bank = jmsf.complete(lowpass, tolerance=1e-4)
before, after = (
    jmsf.psnr(clean, x, peak=255) for x in (noisy, jmsf.denoise(noisy, SIGMA, bank=bank))
)
print(f"SA4: error {filter_errors(lowpass, sa4.lowpass).mae:.1e}, {before:.2f} to {after:.2f} dB")


def denoised_corner(bank: jmsf.FilterBank) -> jax.Array:
    """The PSNR on a part of the image."""
    part = np.s_[128:192, 192:256]
    return jmsf.psnr(clean[part], jmsf.denoise(noisy[part], SIGMA, bank=bank, shifts=1), peak=255)


# `Bauer` takes the first three steps for a batch, and keeps only the last row of each factor.
t = np.linspace(3, 12, 4096)
family = jmsf.bank("sa4", t=t).lowpass
filters = exact_sa4(jmsf.factorize(jmsf.product_filter(family), jmsf.Bauer(SIZE)).factor)
psnr = jax.lax.map(denoised_corner, jmsf.complete(filters, tolerance=1e-3))
print(
    f"its family: errors up to {filter_errors(filters, family).mae.max():.1e}, "
    f"{psnr.min():.2f} to {psnr.max():.2f} dB, best at t = {t[psnr.argmax()]:.2f}"
)
