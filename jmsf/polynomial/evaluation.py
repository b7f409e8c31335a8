"""Values on the unit circle."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmsf.arrays import adjoint, einsum, standard_promotion
from jmsf.polynomial.shapes import as_polynomial, restore_form


@standard_promotion
def evaluate(H: ArrayLike, omega: ArrayLike) -> Array:
    """A factor at `z = exp(i omega)`, with shape (..., *omega.shape, r, r)."""
    factor, scalar = as_polynomial(H, "H")
    angles = jnp.asarray(omega, factor.real.dtype)
    powers = jnp.exp(-1j * angles.reshape(-1, 1) * jnp.arange(factor.shape[-3]))
    values = einsum("wk,...kab->...wab", powers, factor)
    return restore_form(
        values.reshape(factor.shape[:-3] + angles.shape + factor.shape[-2:]), scalar
    )


def evaluate_product(P: ArrayLike, omega: ArrayLike) -> Array:
    """A product filter at `z = exp(i omega)`: Hermitian matrices, (..., *omega.shape, r, r)."""
    product, scalar = as_polynomial(P, "P")
    causal = evaluate(adjoint(product.at[..., 0, :, :].multiply(0.5)), omega)
    return restore_form(causal + adjoint(causal), scalar)
