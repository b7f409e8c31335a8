"""Values on the unit circle."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import adjoint, as_parameter, einsum, namespace
from jmsf.core.arrays import known_size
from jmsf.core.limits import check_size
from jmsf.core.overflow import check_overflow
from jmsf.polynomial.shapes import as_polynomial, restore_form

# So many powers of z may be held at once, however small the input and the result are.
_FEWEST_POWERS = 2**14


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
    return restore_form(on_the_circle(factor, omega), scalar)


def on_the_circle(factor: Array, omega: ArrayLike) -> Array:
    """For blocks of any shape. The work takes no more memory than the input or the result."""
    angles = as_parameter(omega, factor)
    entries = factor[..., 0, :, :].size * angles.size
    check_size("the number of entries of the result", entries)
    held = max(known_size(entries), known_size(factor.size), _FEWEST_POWERS)
    values = _by_horner(factor, angles.ravel(), max(held // max(known_size(angles.size), 1), 1))
    check_overflow((factor, angles), values, "The value on the circle")
    return values.reshape(factor.shape[:-3] + angles.shape + factor.shape[-2:])


def _by_horner(factor: Array, angles: Array, block: int) -> Array:
    """Horner's rule in `z^-block`, whose coefficients are sums over so many taps each."""
    xp, taps = namespace(factor, angles), factor.shape[-3]
    powers = xp.exp(-1j * angles[:, None] * np.arange(min(block, taps), dtype=angles.dtype))
    if taps <= block:
        return einsum("wk,...kab->...wab", powers, factor)
    padded = xp.pad(xp.moveaxis(factor, -3, 0), [(0, -taps % block)] + [(0, 0)] * (factor.ndim - 1))
    blocks = padded.reshape(len(padded) // block, block, *padded.shape[1:])
    delay = xp.exp(-1j * block * angles)[:, None, None]

    def of_block(own: Array) -> Array:
        return einsum("wk,k...ab->...wab", powers, own)

    def step(later: Array, own: Array) -> tuple[Array, None]:
        return later * delay + of_block(own), None

    return xp.scan(step, of_block(blocks[-1]), blocks[:-1], reverse=True)[0]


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
    halved = namespace(product).updated(product, first, product[first] / 2)
    causal = evaluate(adjoint(halved), omega)
    values = causal + adjoint(causal)
    check_overflow(causal, values, "The value on the circle")
    return restore_form(values, scalar)
