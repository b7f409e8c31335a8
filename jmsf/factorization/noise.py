"""How uncertain the input is, and what follows from that."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_TYPED_DECIMALS = 1e-15
# Published filters often carry only about twelve digits, unknown to those who use them.
_UNDECLARED_LIMIT = 1e-11
_LEAST_DIFFERENCE = 1e-10  # a smaller `1 - |h|^2` has too few digits to factorize
# A variance with twelve further zero bits at its end is a round number, and no such difference.
_CHANCE_ZEROS = 2**12


class Noise(NamedTuple):
    """Errors in the entries of `P_k`, relative to `sqrt(P_0[i, i] P_0[j, j])`."""

    level: float  # what is expected
    limit: float  # the most by which P may miss being semidefinite, or having a structure
    largest_error: float  # past this, an imposed structure is no answer
    typical: float  # the error of a usual entry, which by default is rounding and below `level`

    @classmethod
    def of(cls, declared: float | None, dtype: Any) -> "Noise":
        if declared is None:
            return _undeclared(dtype)
        try:
            level = float(declared)
        except (TypeError, ValueError):
            level = math.nan
        if not 0 <= level < 1:
            raise ValueError(f"noise must be a plain number from 0 to below 1, not {declared!r}.")
        level = max(level, _rounding(dtype) * 2)
        return cls(level, 10 * level, min(100 * level ** (1 / 3), 0.05), level)

    def after_cancellation(self, variances: np.ndarray) -> "Noise":
        """The noise of `1 - |h|^2`, if the diagonal of `P_0` shows that P is such a difference.

        Subtraction from 1 leaves a multiple of the last place of 1. Its absolute error is that of 1
        too, which is far more than its own rounding.
        """
        places, least = np.abs(variances) / _rounding(float), np.abs(variances).min()
        is_difference = not (places % 1).any() and (places % _CHANCE_ZEROS).any()
        raises = is_difference and _LEAST_DIFFERENCE <= least < _TYPED_DECIMALS / self.level
        return Noise.of(_TYPED_DECIMALS / least, float) if raises else self

    @property
    def fitting(self) -> float:
        """A residual up to this is no more than noise, and confirms a structure."""
        return 5 * self.level

    @property
    def clearance(self) -> float:
        """A smallest eigenvalue above this is more than noise can make of a zero on the circle."""
        return 4 * self.level

    def is_clear_of_circle(self, peak: Any, misfit: Any) -> Any:
        """Whether P stays definite under its noise and a factor's misfit, if `P^-1 <= peak`."""
        return peak * (self.clearance + 4 * misfit) < 1


@jax.tree_util.register_static
class _DefaultNoise(Noise):
    """The default, which compiled code holds as constants. A declared noise is an argument."""


@functools.cache
def _undeclared(dtype: Any) -> Noise:
    level = max(_rounding(dtype), _TYPED_DECIMALS)
    limit = max(10 * level, _UNDECLARED_LIMIT)
    return _DefaultNoise(level, limit, level ** (1 / 3), _rounding(dtype) / 2)


def _rounding(dtype: Any) -> float:
    """The most by which storing a value changes it. We compute in at most double precision."""
    eps = jnp.finfo(dtype).eps if jnp.issubdtype(dtype, jnp.inexact) else 0
    return max(float(eps), float(np.finfo(float).eps)) / 2
