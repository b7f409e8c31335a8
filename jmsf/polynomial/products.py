"""The product `H H*`, and how far it is from a given `P`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jmsf.arrays import adjoint, einsum
from jmsf.polynomial.shapes import as_polynomial, check_degree, restore_form


def product_filter(H: ArrayLike) -> Array:
    """The product filter `P = H H*`, with `P_k = sum_j C_j C_{j+k}^H`, in the shape of `H`."""
    factor, scalar = as_polynomial(H, "H")
    check_degree(factor)
    return restore_form(correlate(factor, factor), scalar)


@jax.jit
def correlate(A: Array, B: Array) -> Array:
    """`sum_j A_j B_{j+k}^H` for each lag `k >= 0`."""
    taps = A.shape[-3]
    padded = jnp.concatenate([B, jnp.zeros_like(B)], axis=-3).conj()

    def at_lag(lag: Array) -> Array:
        return einsum("...jab,...jcb->...ac", A, lax.dynamic_slice_in_dim(padded, lag, taps, -3))

    return jnp.moveaxis(lax.map(jax.checkpoint(at_lag), jnp.arange(taps)), 0, -3)


def host_product(H: np.ndarray) -> np.ndarray:
    """The product filter of a factor that need not be square."""
    taps, r, _ = H.shape
    row = H.transpose(1, 0, 2)
    return np.stack(
        [
            row[:, : taps - k].reshape(r, -1) @ adjoint(row[:, k:].reshape(r, -1))
            for k in range(taps)
        ]
    )


def residual(P: ArrayLike, H: ArrayLike) -> Array:
    """`max |P - H H*| / max |P|` over the coefficients, per problem."""
    product, _ = as_polynomial(P, "P")
    factor, _ = as_polynomial(H, "H")
    if product.shape[-3:] != factor.shape[-3:]:
        raise ValueError(f"P has shape {product.shape} but H has shape {factor.shape}.")
    scale = largest(product)
    return largest(product - correlate(factor, factor)) / jnp.where(scale == 0, 1, scale)


def largest(polynomial: Array) -> Array:
    """The largest coefficient in absolute value, per problem."""
    return jnp.abs(polynomial).max(axis=(-3, -2, -1))
