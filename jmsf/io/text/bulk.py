"""Leave the long middle of a table to NumPy, if it holds nothing but plain rows."""

import io
from typing import NamedTuple

import numpy as np

from jmsf.io.text.block import names_a_summary
from jmsf.io.text.cells import is_number, number
from jmsf.io.text.layout import Layout
from jmsf.io.text.rows import SPACE

_END = 2**13  # characters at the end, where a total or a footer may be


class Bulk(NamedTuple):
    rest: str  # the text without it
    lines: range
    columns: list[np.ndarray]  # of numbers, or of text


def find_bulk(text: str, layout: Layout) -> Bulk | None:
    """It starts after the rows that showed the layout."""
    before, start, stop = layout.typical[-1].line, 0, text.rfind("\n", 0, -_END) + 1
    for _ in range(before):
        start = text.find("\n", start) + 1 or len(text)
    # One more row is read than is taken out, so that the data is known to go on after it.
    head, middle = text[:start], text[start : text.find("\n", stop)]
    cells = [cell for row in layout.typical for cell in layout.values(row.cells)]
    has_points = any(is_number(cell) and number(cell, ",") is None for cell in cells)
    is_plain = not any(mark[0] in middle and mark in middle for mark in ("#", "%", "//", "```"))
    is_even = head.count('"') % 2 == 0 and head.count("\r") == head.count("\r\n")
    if not (start < stop and is_plain and is_even and (has_points or "." not in middle)):
        return None
    kinds = [(str(index), float if own else object) for index, own in enumerate(layout.numeric)]
    delimiter, rows = (
        None if layout.delimiter == SPACE else layout.delimiter,
        middle.count("\n") + 1,
    )
    try:
        found = np.loadtxt(io.StringIO(middle), kinds, None, delimiter, ndmin=1, quotechar='"')
    except ValueError:
        return None
    columns = [found[name][:-1] for name, _ in kinds]
    is_finite = all(np.isfinite(x).all() for x in columns if x.dtype == float)
    labels = () if layout.numeric[0] else {cell for cell in columns[0] if not cell[:1].isdigit()}
    if len(found) != rows or not is_finite or any(map(names_a_summary, labels)):
        return None
    return Bulk(head + text[stop:], range(before + 1, before + rows), columns)
