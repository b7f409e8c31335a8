"""Find the block of rows that look alike, which is a table's data.

A row at either end is left out only if it surely is no data. Where it can be read both ways, the
table is refused with the options that say which way is meant.
"""

import collections
import itertools
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jmsf.core.messages import Message, option
from jmsf.io.text.cells import (
    PADDING,
    counts_up,
    filled,
    found_in,
    has_digit,
    is_number,
    is_word,
    number,
    tidy,
)
from jmsf.io.text.hints import TextOptions
from jmsf.io.text.layout import Layout
from jmsf.io.text.rows import SPACE, Row

# So many rows must agree in something before one that does not can stand out.
ENOUGH_ROWS = 8
_LONGEST_END = 400  # rows that are kept in mind above and below the data
_SUMMARY = re.compile(r"(grand |sub)?totals?|sum|mean|average|median|std|count", re.I)
EXTREMES = {"min": np.min, "max": np.max}  # labels of a summary, unless the rows have names anyway
_FAR = 3  # times the range of a column's values, beyond that range


class Block(NamedTuple):
    first: int  # lines
    last: int
    headers: list[Row]  # the rows that could name the columns: names, and perhaps units


def find_block(rows: Iterable[Row], layout: Layout, options: TextOptions) -> Block:
    above: collections.deque[Row] = collections.deque(maxlen=_LONGEST_END)
    below: list[Row] = []
    first, last, is_like = None, 0, _likeness(layout)
    for row in rows:
        is_content = filled(row.cells) and not layout.is_comment(row) and options.admits(row.line)
        if first is None and not (is_content and (options.first or is_like(row))):
            above += [row] * bool(filled(row.cells))
        elif is_content and (first is None or options.last or is_like(row)):
            first, last, below = first or row, row.line, []
        elif is_content and len(below) < _LONGEST_END:
            below.append(row)
    if first is None:
        raise ValueError("It holds no numbers.")

    doubts, headers = [], _headers(list(above), layout)
    if options.header is not None:
        headers = [row for row in above if row.line == options.header]
        if options.header and not headers:
            raise ValueError(f"Line {options.header} is blank, and so cannot be the header.")
        between = (row for row in above if options.admits(row.line) and not row.marked)
        first = next((row for row in between if not _is_units(row, layout)), first)
    elif not options.first and (doubtful := _doubtful_above(list(above), first, layout)):
        doubts.append(_header_or_data(doubtful, layout))
    if odd := next((row for row in below if not _is_footer(row, layout)), None):
        doubts.append(footer_or_data(odd, _oddity(odd, layout), last, below[-1].line))
    if doubts:
        raise ValueError(Message(doubts[0], " " * (len(doubts) - 1), *doubts[1:]))
    return Block(first.line, last, headers)


def footer_or_data(row: Row, oddity: str, before: int, end: int) -> Message:
    return Message(
        f"{oddity}: {row.body[:80]!r}. Give ",
        option("rows", f":{before}"),
        " if the data ends before that line, or ",
        option("rows", f":{end}"),
        " if the line is data.",
    )


def label_of(row: Row) -> str:
    return tidy(row.cells[0]).lower().rstrip(":")


def is_summary(row: Row) -> bool:
    return len(row.cells) > 1 and names_a_summary(row.cells[0])


def names_a_summary(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(label.strip(PADDING + ":")))


def _likeness(layout: Layout) -> Callable[[Row], bool]:
    """A row is like the data if it has a number where they do, and starts as they all start."""
    labels = [row.cells[0] for row in layout.typical[1 : len(layout.typical) * 3 // 4]]
    keyed = len(labels) >= ENOUGH_ROWS and all(map(has_digit, labels))

    def is_like(row: Row) -> bool:
        if layout.numeric[0]:
            return is_number(row.cells[0])
        starts_alike = has_digit(row.cells[0]) if keyed else not is_summary(row)
        fits = layout.delimiter == SPACE or len(filled(row.cells)) < 2 * len(layout.numeric)
        return starts_alike and fits and any(map(is_number, layout.values(row.cells)))

    return is_like


def _doubtful_above(above: list[Row], first: Row, layout: Layout) -> list[Row]:
    """The rows above the data that may be data too, unlike units, a header and its titles."""
    content = [row for row in above if not layout.is_comment(row)]
    headers = [row for row in content if _is_header(row, layout)]
    width = len(layout.numeric)  # one word above several columns may be a mere title
    full = [row for row in headers if len(filled(row.cells)) >= max(width - 1, min(width, 2))]
    between = [row for row in content if not headers or row.line > headers[-1].line]
    harmless = _is_units if full else _is_title
    if (doubtful := [row for row in between if not harmless(row, layout)]) or full:
        return doubtful
    commented = any(len(layout.names(row)) == width > 1 for row in above if row.marked)
    return [first] * (not commented and _stands_out(first, layout))


def _is_header(row: Row, layout: Layout) -> bool:
    """Whether a row has words above the numbers, or column numbers as pandas writes them."""
    corner, values = row.cells[0], filled(layout.values(row.cells))
    if values and all(map(is_word, values)) and (is_word(corner) or not has_digit(corner)):
        return not any(re.search(r"(^|\s)\d+[.,]\d+$", tidy(cell)) for cell in values)
    lettered = {c for c in row.cells if re.search(r"[^\W\d]", c) and not is_number(c)}
    if not layout.titled and len(lettered) == len(row.cells) == len(layout.numeric) > 1:
        return True  # as in "+5V,3.3V", which among measurements is no row of formulas
    if not (len(row.cells) > 1 and counts_up(row.cells[1:])):
        return False
    index = [other.cells[0] for other in layout.typical if other.line > row.line]
    if filled([corner]):
        return is_word(corner) and layout.numeric[0] and len(row.cells) > 2
    return len(row.cells) > 2 or counts_up(index) or not layout.numeric[0]


def _is_units(row: Row, layout: Layout) -> bool:
    cells = [*map(tidy, filled(row.cells))]
    units = (is_word(cell) or cell in ("-", "%") or cell.startswith("1/s") for cell in cells)
    plain = not any(re.search(r"\d[.,]?\d", cell) for cell in cells)
    return plain and all(units) and bool(filled(layout.values(row.cells)))


def _is_title(row: Row, layout: Layout) -> bool:
    cells = filled(row.cells)
    if not is_word(cells[0]) or not (len(cells) == 1 or re.search(r"[^\W\d]{2}", cells[0])):
        return False
    spaced = layout.delimiter == SPACE and layout.numeric[0]
    return len(cells) == 1 or len(cells) != len(layout.numeric) or spaced


def _is_footer(row: Row, layout: Layout) -> bool:
    if len(layout.numeric) == 1 or not is_word(row.cells[0]):
        return False
    is_sentence = " " in row.body.strip() and len(filled(row.cells)) == 1
    if is_summary(row) or label_of(row) in EXTREMES or is_sentence:
        return True
    return layout.numeric[0] and not any(map(is_number, row.cells))


def _stands_out(row: Row, layout: Layout) -> bool:
    """Whether a first row of numbers may be headings, such as pandas' 0, 1, 2, or years."""
    others = [other for other in layout.typical if other.line > row.line]
    others = others[: max(len(others) * 3 // 4, ENOUGH_ROWS)]  # without any totals at the end
    cells = layout.values(row.cells)
    if len(others) < 2 or sum(map(is_number, cells)) < sum(layout.numeric):
        return False
    columns = list(zip(*(layout.values(other.cells) for other in [row, *others]), strict=True))
    steps = np.diff(_magnitudes(columns[0][:ENOUGH_ROWS]))
    continued = layout.numeric[0] and steps[0] != 0 and np.allclose(steps, steps[0])
    odd = [_is_odd(column) for column in columns]
    if counts_up(cells) and tidy(cells[0]) == "0":
        return any(odd) and not continued if layout.titled else any(odd) or not continued
    if layout.titled or continued or len(others) < ENOUGH_ROWS or len(set(cells)) < len(cells):
        return False
    return any(odd) and all(flag or not _decimals(c) for flag, c in zip(odd, cells, strict=True))


def _is_odd(column: tuple[str, ...]) -> bool:
    """Whether the first cell is much shorter than all the others, or whole and far from them."""
    own, least = _decimals(column[0]), min(map(_decimals, column[1:]))
    first, *values = _magnitudes(column)
    reach = _FAR * np.ptp(values)
    far = not own and not min(values) - reach <= first <= max(values) + reach
    return far or own < least - bool(own)


def _decimals(cell: str) -> int:
    return len(match[1]) if (match := re.search(r"[.,](\d+)", cell)) else 0


def _magnitudes(cells: tuple[str, ...]) -> list[float]:
    return [(number(cell) or number(cell, ",") or 0).real for cell in cells]


def _oddity(row: Row, layout: Layout) -> str:
    pairs = enumerate(zip(row.cells, layout.numeric, strict=False))
    column = next((i for i, (cell, wanted) in pairs if wanted and not is_number(cell)), None)
    if column is None:
        return f"Line {row.line} is unlike the other rows"
    return f"{found_in(row.cells[column], row.line, column)}, unlike the other rows"


def _header_or_data(rows: list[Row], layout: Layout) -> Message:
    top, row = rows[0], rows[-1]
    return Message(
        f"{_oddity(top, layout)}: {top.body[:80]!r}. Give ",
        option("header", row.line),
        f" if line {row.line} is the header, ",
        option("rows", f"{row.line + 1}:"),
        " to pass over it, or ",
        option("rows", f"{top.line}:") if top.line > 1 else option("header", 0),
        " if it is data.",
    )


def _headers(above: list[Row], layout: Layout) -> list[Row]:
    """The lines of words just above the data, and any others that are exactly as wide as it."""
    wordy = [r for r in above if any(map(is_word, layout.names(r))) or _is_header(r, layout)]
    lowest = [*itertools.takewhile(lambda row: _is_header(row, layout), reversed(wordy))]
    return [
        row
        for row in wordy
        if (width := len(layout.names(row))) == len(layout.numeric)
        or (row in wordy[-1:] and not (row.marked and width == 1))
        or (row in lowest and width > len(layout.numeric) and layout.delimiter != SPACE)
    ]
