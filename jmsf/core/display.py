"""Print a result in a few lines: its values where they are known, and under a trace its shapes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jmsf.core.arrays import is_traced

_MOST_ON_A_LINE = 9  # numbers, which is a 3 x 3 matrix
_MOST_LINES = 4  # of one polynomial
_ROUNDING = 1e-14  # of a channel's largest coefficient; less than this prints as zero


def described(title: str, fields: Mapping[str, object]) -> str:
    """The title, with a line or more for each field below it."""
    width = max(map(len, fields), default=0)
    indented = "\n" + " " * (width + 4)
    lines = (f"  {name:{width}}  " + str(x).replace("\n", indented) for name, x in fields.items())
    return "\n".join([title, *lines])


def values_of(leaf: Any) -> np.ndarray | None:
    """A leaf's numbers, or None if it is traced or `jax.tree.map` has put something else there."""
    if is_traced(leaf) or not hasattr(leaf, "shape"):
        return None
    try:
        values = np.asarray(leaf.detach().cpu() if hasattr(leaf, "detach") else leaf)
    except (TypeError, RuntimeError):
        return None
    return values if values.dtype.kind in "biufc" else None


def outline(leaf: Any) -> str:
    if not hasattr(leaf, "shape"):
        return repr(leaf)
    return f"{'traced ' * is_traced(leaf)}{leaf.dtype} of shape {tuple(leaf.shape)}"


def numbers(leaf: Any, digits: int = 6) -> str:
    """An array on one line. A large or deeply nested one gives its shape and its first values."""
    if (values := values_of(leaf)) is None:
        return outline(leaf)
    if values.size > _MOST_ON_A_LINE or (values.ndim > 2 and values.size):
        more = ", ..." * (values.size > 3)
        return f"{outline(leaf)}: {numbers(np.asarray(values.flat[:3]), digits)[:-1]}{more}]"
    if values.ndim:
        return f"[{', '.join(numbers(item, digits) for item in values)}]"
    return f"{values.item() + 0:.{digits}g}"  # adding zero takes the sign from -0


def polynomial(leaf: Any) -> str:
    """A polynomial of shape (taps, rows, columns) or (taps,), with a line for each matrix."""
    values = values_of(leaf)
    if values is None or values.ndim not in (1, 3) or not values.size:
        return numbers(leaf)
    blocks = values.reshape(len(values), -1, 1) if values.ndim == 1 else values
    rounding = abs(blocks) < _ROUNDING * abs(blocks).max(axis=(0, 2), keepdims=True)
    blocks = np.where(rounding, np.zeros_like(blocks), blocks)
    if blocks[0].size == 1:
        return numbers(blocks.ravel())
    if blocks[0].size > _MOST_ON_A_LINE:
        return numbers(blocks)
    shown = blocks if len(blocks) <= _MOST_LINES else blocks[: _MOST_LINES - 1]
    rest = [f"and {len(blocks) - len(shown)} more"] * (len(shown) < len(blocks))
    return "\n".join([*map(numbers, shown), *rest])


def readable(value: Any) -> str:
    """A plain Python value, as a summary shows it."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.5g}" if abs(value) >= 0.01 else f"{value:.2g}"
    if isinstance(value, dict):
        return "; ".join(f"{key} {readable(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        more = f", and {len(value) - 20} more" if len(value) > 20 else ""
        return ", ".join(str(item) for item in value[:20]) + more
    return str(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
