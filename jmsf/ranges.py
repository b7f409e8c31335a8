"""Notice values that are too small or too large for their dtype, and say so by name."""

from typing import Any

import numpy as np

from jmsf.arrays import AnyArray, from_cpu, is_traced

_TOLERATED = 1e-5  # the share of a channel's size that underflow may take unremarked


def underflow_error(deviations: AnyArray) -> AnyArray:
    """What underflow can take from a channel's products, relative to its variance.

    XLA treats every number below the dtype's least normal one as zero.
    """
    return (np.finfo(deviations.dtype).tiny ** 0.5 / deviations) ** 2


def describe_underflow(variances: np.ndarray, name: str) -> str | None:
    """A message, if a channel that is not silent has too little variance for its dtype."""
    least = np.abs(variances[variances != 0]).min(initial=np.inf)
    if not least * _TOLERATED < np.finfo(variances.dtype).tiny:
        return None
    cause = f"{name} underflows {variances.dtype}: a channel's power is only {least:.0e}."
    return f"{cause} {_remedy(variances)}"


def describe_overflow(what: str, like: Any) -> str:
    return f"{what} overflows {np.finfo(like.dtype).dtype}. {_remedy(like)}"


def check_squares(given: AnyArray, squares: AnyArray, axes: tuple[int, ...], what: str) -> None:
    """Refuse sums of squares that have left their dtype's range. A trace has no values to check.

    `squares` has one for each channel of what was `given`, whose values lie along `axes`.
    """
    if is_traced(squares):
        return
    squares = from_cpu(squares).real
    tiny = np.finfo(squares.dtype).tiny
    if (
        not is_traced(fine := ((squares * _TOLERATED >= tiny) & (squares < np.inf)).all())
        and not fine
    ):
        given, squares = np.asarray(given), np.asarray(squares)
        finite, silent = np.isfinite(given).all(axes), ~given.any(axes)
        if (finite & ~np.isfinite(squares)).any():
            raise ValueError(describe_overflow(what, squares))
        if (finite & ~silent & (squares * _TOLERATED < tiny)).any():
            raise ValueError(f"{what} underflows {squares.dtype}. {_remedy(squares)}")


def _remedy(like: Any) -> str:
    wider = ", or use double precision" if np.finfo(like.dtype).bits < 64 else ""
    return f"Change its units{wider}."
