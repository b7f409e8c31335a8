"""The matrix that takes a window of a signal to several blocks of a filter's output."""

from typing import Any


def banded_taps(xp: Any, taps: Any, group: int, parts: int) -> Any:
    """One for each of the `parts` of the taps' rows, which makes a `group` of output blocks."""
    count, outputs, inputs = taps.shape
    span = group + count - 1
    # Rows that are one block longer than the matrix's each come to lie one block further right.
    rows = xp.broadcast_to(
        xp.pad(taps, ((0, group), (0, 0), (0, 0))), (group, span + 1, outputs, inputs)
    )
    skewed = rows.reshape(-1, outputs, inputs)[: group * span]
    blocks = skewed.reshape(group, span, parts, outputs // parts, inputs).transpose(2, 0, 3, 1, 4)
    return blocks.reshape(parts, -1, span * inputs)
