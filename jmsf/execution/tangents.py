"""Tangents for results that hold flags and counts, and some failed problems."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def nan_unless(valid: Array, values: Array) -> Array:
    """Spoil only the failed problems, which lead the axes. Being linear, it suits either mode."""
    weights = jnp.where(valid, 1, jnp.nan).astype(values.dtype)
    return values * jnp.expand_dims(weights, range(valid.ndim, values.ndim))


def zero_tangent(leaf: Array) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.zeros_like(leaf)
    return np.zeros(leaf.shape, jax.dtypes.float0)
