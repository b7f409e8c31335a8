"""Notice values that are too small or too large for their dtype, and say so by name.

The checks pass over arrays that are traced or on a mesh, whose values are not at hand.
"""

import cmath
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jmsf.core.arrays import AnyArray, host_values, is_on_one_device, known_values

TOLERATED_UNDERFLOW = 1e-5  # of a channel's size; a smaller loss to underflow is not reported


def underflow_error(deviations: AnyArray) -> AnyArray:
    """What underflow can take from a channel's products, relative to its variance.

    XLA treats every number below the dtype's least normal one as zero.
    """
    return (np.finfo(deviations.dtype).tiny ** 0.5 / deviations) ** 2


def describe_underflow(variances: np.ndarray, name: str) -> str | None:
    """A message, if a channel that is not silent has too little variance for its dtype."""
    least = np.abs(variances[variances != 0]).min(initial=np.inf)
    if not least * TOLERATED_UNDERFLOW < np.finfo(variances.dtype).tiny:
        return None
    cause = f"{name} underflows {variances.dtype}: a channel's power is only {least:.0e}."
    return f"{cause} {_remedy(variances)}"


def describe_overflow(what: str, like: Any) -> str:
    return f"{what} overflows {np.finfo(like.dtype).dtype}. {_remedy(like)}"


def check_variances(P: AnyArray, name: str) -> None:
    """Refuse product filters in which a channel underflows."""
    if is_on_one_device(P := known_values(P)):
        first = P[:1] if P.ndim == 1 else np.diagonal(np.asarray(P)[..., 0, :, :], 0, -2, -1)
        if message := describe_underflow(np.asarray(first).real, name):
            raise ValueError(message)


def check_squares(sizes: Callable[[], np.ndarray], result: AnyArray, what: str) -> None:
    """Refuse a `result` of products that have left their dtype's range.

    It has shape (..., length, r, r), and `sizes` finds how large each channel was beforehand.
    """
    if not is_on_one_device(result):
        return
    powers = abs(np.diagonal(np.asarray(result), 0, -2, -1).real).max(axis=-2)
    lost = powers < np.finfo(powers.dtype).tiny / TOLERATED_UNDERFLOW
    if lost.any() or not np.isfinite(powers).all():
        given = sizes()
        if (np.isfinite(given) & ~np.isfinite(powers)).any():
            raise ValueError(describe_overflow(what, powers))
        if (lost & (given > 0)).any():
            raise ValueError(f"{what} underflows {powers.dtype}. {_remedy(powers)}")


def check_overflow(given: Any, result: Any, what: str) -> None:
    """Refuse arrays in a `result` that are not finite, although all those `given` were."""
    leaves = jax.tree.leaves(result)
    if not all(map(_seems_finite, leaves)) and all(map(_seems_finite, jax.tree.leaves(given))):
        raise ValueError(describe_overflow(what, leaves[0]))


def _seems_finite(array: Any) -> bool:
    if (values := host_values(array)) is None or values.dtype.kind not in "fc":
        return True
    # A sum takes a third of the time, and is finite unless a term is not or it overflows itself.
    return cmath.isfinite(np.einsum("i->", values.ravel("K"))) or bool(np.isfinite(values).all())


def _remedy(like: Any) -> str:
    wider = ", or use double precision" if np.finfo(like.dtype).bits < 64 else ""
    return f"Change its units{wider}."
