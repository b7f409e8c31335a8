"""Notice values that are too small or too large for their dtype, and say so by name.

The checks pass over arrays that are traced or on a mesh, whose values are not at hand.
"""

import cmath
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jmsf.core.arrays import (
    AnyArray,
    Values,
    anywhere,
    as_values,
    from_cpu,
    is_not_finite,
    is_on_one_device,
    known_values,
)

TOLERATED_UNDERFLOW = 1e-5  # of a channel's size; a smaller loss to underflow is not reported


def underflow_error(deviations: Values) -> Values:
    """What underflow can take from a channel's products, relative to its variance.

    XLA treats every number below the dtype's least normal one as zero.
    """
    return (np.finfo(deviations.dtype).tiny ** 0.5 / deviations) ** 2


def describe_underflow(variances: AnyArray, name: str) -> str | None:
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
    if is_on_one_device(P := known_values(P)) and anywhere(_has_weak_channel, P):
        raise ValueError(describe_underflow(_variances(np.asarray(P)), name))


def _variances(P: AnyArray) -> Values:
    return as_values(P[:1] if P.ndim == 1 else P[..., 0, :, :].diagonal(0, -2, -1)).real


def _has_weak_channel(P: Values) -> Values:
    sizes = abs(_variances(P))
    return (sizes > 0) & (sizes < np.finfo(P.dtype).tiny / TOLERATED_UNDERFLOW)


def check_squares(sizes: Callable[[], np.ndarray], result: Values, what: str) -> None:
    """Refuse a `result` of products that have left their dtype's range.

    It has shape (..., length, r, r), and `sizes` finds how large each channel was beforehand.
    """
    if not is_on_one_device(result) or not anywhere(_is_out_of_range, result):
        return
    powers, given = _powers(np.asarray(result)), sizes()
    if (np.isfinite(given) & ~np.isfinite(powers)).any():
        raise ValueError(describe_overflow(what, powers))
    if (np.isfinite(powers) & _is_out_of_range(np.asarray(result)) & (given > 0)).any():
        raise ValueError(f"{what} underflows {powers.dtype}. {_remedy(powers)}")


def _powers(result: AnyArray) -> Values:
    return abs(as_values(result).diagonal(0, -2, -1).real).max(axis=-2)


def _is_out_of_range(result: AnyArray) -> Values:
    powers, limits = _powers(result), np.finfo(result.dtype)
    return ~((powers >= limits.tiny / TOLERATED_UNDERFLOW) & (powers <= limits.max))


def check_overflow(given: Any, result: Any, what: str) -> None:
    """Refuse arrays in a `result` that are not finite, although all those `given` were."""
    if not _seems_finite(result) and _seems_finite(given):
        raise ValueError(describe_overflow(what, jax.tree.leaves(result)[0]))


def _seems_finite(tree: Any) -> bool:
    arrays = from_cpu([known_values(leaf) for leaf in jax.tree.leaves(tree)])
    far = [x for x in arrays if isinstance(x, jax.Array) and is_on_one_device(x)]
    near = (x for x in arrays if isinstance(x, np.ndarray | np.generic) and x.dtype.kind in "fc")
    # A sum takes a third of the time of `isfinite`, and a finite sum proves that all its terms are.
    suspects = [x for x in near if not cmath.isfinite(np.einsum("i->", np.ravel(x, "K")))]
    return not any(group and anywhere(is_not_finite, *group) for group in (suspects, far))


def _remedy(like: Any) -> str:
    wider = ", or use double precision" if np.finfo(like.dtype).bits < 64 else ""
    return f"Change its units{wider}."
