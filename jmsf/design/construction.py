"""From a half-band product filter to a usable bank, with no target in sight."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.arrays import matmul
from jmsf.banks.completion import complete
from jmsf.banks.filter_bank import FilterBank, as_filter, rotation_between
from jmsf.design import losses
from jmsf.design.postfactor import optimize_postfactor
from jmsf.factorization.factorize import factorize
from jmsf.polynomial.conventions import is_half_band

_SUM_RULE_WEIGHT = 1000


def bank_from_product_filter(P: ArrayLike, *, noise: float | None = None) -> FilterBank:
    """The orthogonal bank whose lowpass filter is the smoothest minimum-phase factor of `P`.

    `P` must be real and half-band. `noise` is as in `factorize`.
    """
    product = as_filter(P, "P")
    tolerance = None if noise is None else max(100 * noise, 1e-9)
    if not is_half_band(product, tolerance=tolerance):
        raise ValueError(
            "P is not half-band, so no factor of it is an orthogonal lowpass filter. It needs "
            "P_0 = I and P_k = 0 for every other even k."
        )
    factor = factorize(product, noise=noise).factor
    loss = _SUM_RULE_WEIGHT * losses.sum_rules() + losses.smoothness()
    return complete(_meet_sum_rule(optimize_postfactor(factor, loss).lowpass), tolerance=tolerance)


def _meet_sum_rule(lowpass: Array) -> Array:
    """Remove the small turn by which a penalty misses `y^T H(1) = sqrt(2) y^T`."""
    at_one = np.asarray(lowpass, float).sum(axis=0) / 2**0.5
    directions, gains, _ = np.linalg.svd(at_one)
    passed = directions[:, gains > 1 - 1e-4]
    if not passed.size:  # no postfactor can give this P a sum rule
        return lowpass
    y = passed @ np.linalg.svd(passed.T @ (at_one - np.eye(len(at_one))))[0][:, -1]
    image = y @ at_one / np.linalg.norm(y @ at_one)
    turn = rotation_between(jnp.asarray(y, lowpass.dtype), jnp.asarray(image, lowpass.dtype))
    return matmul(lowpass, turn)
