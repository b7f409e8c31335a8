"""How uncertain the input is, and what follows from that."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

_TYPED_DECIMALS = 1e-15
# Published filters often carry only about twelve digits, unknown to those who use them.
_UNDECLARED_LIMIT = 1e-11


class Noise(NamedTuple):
    """Errors in the entries of `P_k`, relative to `sqrt(P_0[i, i] P_0[j, j])`."""

    level: float  # what is expected
    limit: float  # the most by which P may miss being semidefinite, or having a structure
    largest_error: float  # past this, an imposed structure is no answer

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
        level = max(level, float(np.finfo(dtype).eps))
        return cls(level, 10 * level, min(100 * level ** (1 / 3), 0.05))

    @property
    def fitting(self) -> float:
        """A residual up to this is no more than noise, and confirms a structure."""
        return 5 * self.level

    @property
    def clearance(self) -> float:
        """A smallest eigenvalue above this is more than noise can make of a zero on the circle."""
        return 4 * self.level

    def pins_down(self, gain: Any) -> Any:
        """Whether a factor whose error is `gain` times the noise has no other zero on the circle.

        One that was not imposed is found only to the root of the noise, so `gain^2 level >= 1`.
        """
        return gain**2 * self.level < 0.2

    def is_clear_of_circle(self, peak: Any, misfit: Any) -> Any:
        """Whether P stays definite under its noise and a factor's misfit, if `P^-1 <= peak`."""
        return peak * (self.clearance + 4 * misfit) < 1


@functools.cache
def _undeclared(dtype: Any) -> Noise:
    level = max(float(np.finfo(dtype).eps) / 2, _TYPED_DECIMALS)
    return Noise(level, max(10 * level, _UNDECLARED_LIMIT), level ** (1 / 3))
