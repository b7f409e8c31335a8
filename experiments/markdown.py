"""Tables for the experiments' reports."""

from collections.abc import Iterable, Sequence
from typing import Any


def table(header: str, rows: Iterable[Sequence[Any]]) -> str:
    """`header` is the headings, separated by " | "."""
    headings = header.split(" | ")
    lines = [headings, ["---"] * len(headings), *([_cell(value) for value in row] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, int):
        return f"{value:,}"
    number = float(value)
    if abs(number) >= 100:
        return f"{number:,.0f}"
    return f"{number:.3g}" if abs(number) >= 0.01 or not number else f"{number:.1e}"
