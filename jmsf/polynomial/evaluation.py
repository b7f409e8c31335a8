"""Values on the unit circle."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import adjoint, as_parameter, einsum, namespace
from jmsf.core.overflow import check_overflow
from jmsf.polynomial.shapes import as_polynomial, restore_form


def evaluate(H: ArrayLike, omega: ArrayLike) -> Array:
    """A factor at `z = exp(i omega)`, with shape `(..., *omega.shape, r, r)`.

    Args:
        H: A factor of shape (..., taps, r, r), or (taps,) if scalar.
        omega: Frequencies in radians per sample, of any shape.

    Returns:
        The complex values.

    Example:
        >>> jmsf.evaluate(np.ones((3, 2, 2)), np.zeros(5)).shape
        (5, 2, 2)
    """
    factor, scalar = as_polynomial(H, "H")
    angles = as_parameter(omega, factor)
    xp = namespace(angles)
    powers = xp.exp(-1j * angles.reshape(-1, 1) * xp.arange(factor.shape[-3], dtype=angles.dtype))
    values = einsum("wk,...kab->...wab", powers, factor)
    check_overflow((factor, angles), values, "The value on the circle")
    return restore_form(
        values.reshape(factor.shape[:-3] + angles.shape + factor.shape[-2:]), scalar
    )


def evaluate_product(P: ArrayLike, omega: ArrayLike) -> Array:
    """A product filter at `z = exp(i omega)`: Hermitian matrices, `(..., *omega.shape, r, r)`.

    Args:
        P: `P_0 ... P_n`, of shape (..., n + 1, r, r), or (n + 1,) if scalar.
        omega: Frequencies in radians per sample, of any shape.

    Returns:
        The complex values.

    Example:
        >>> print(jmsf.evaluate_product([5, 2], [0, np.pi]).real.ravel())
        [9. 1.]
    """
    product, scalar = as_polynomial(P, "P")
    first = np.s_[..., 0, :, :]
    causal = evaluate(
        adjoint(namespace(product).updated(product, first, product[first] / 2)), omega
    )
    values = causal + adjoint(causal)
    check_overflow(causal, values, "The value on the circle")
    return restore_form(values, scalar)
