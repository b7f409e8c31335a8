"""Find from its first rows how a table is written: its delimiter and its columns."""

import collections
import itertools
import re
from typing import NamedTuple

from jmsf.io.text.cells import either_decimal, filled, has_digit, is_number, is_word, tidy
from jmsf.io.text.hints import TextOptions
from jmsf.io.text.rows import MARK, SPACE, Row, split_cells, split_rows

_SAMPLE_ROWS = 400  # the later half is taken as typical, so 200 lines may come before the data
_SAMPLE_SIZE = 2**15  # characters, within which fewer rows of a wide table will do
_WITHOUT_POINT = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_DELIMITERS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", SPACE: "spaces"}


class Layout(NamedTuple):
    delimiter: str
    numeric: tuple[bool, ...]  # of each cell of a typical row
    sample: list[Row]  # the first rows, without comments
    typical: list[Row]  # those of them that have numbers in just those cells
    marks_are_labels: bool  # as where rows are named #1, #2 and so on
    titled: bool  # whether it is an array as people type one, and not a table of measurements

    def values(self, cells: list[str]) -> list[str]:
        """The cells of a row that lie in the columns of numbers."""
        return [cell for cell, wanted in zip(cells, self.numeric, strict=False) if wanted]

    def is_comment(self, row: Row) -> bool:
        return row.marked and not (self.marks_are_labels and row.is_labelled)

    def names(self, row: Row) -> list[str]:
        """A row's cells as headings. Between spaces they may hold spaces, as `Time (s)` does."""
        mark = MARK.match(row.body)
        line = row.body[mark.end() :].lstrip("#%") if mark else row.body
        if self.delimiter != SPACE:
            return [*map(tidy, split_cells(line, self.delimiter) if mark else row.cells)]
        readings = (
            [line],
            re.split(r"\s{2,}|\t", line.strip()),
            re.findall(r'(?:"[^"]*"|\S+)(?: [(\[][^)\]]{0,40}[)\]])?', line),
        )
        fitting = (names for names in readings if len(names) == len(self.numeric))
        return [*map(tidy, next(fitting, readings[-1]))]

    def describe(self, width: int) -> str:
        return f"{width} columns between {_DELIMITERS[self.delimiter]}" if width > 1 else "1 column"


def find_layout(text: str, options: TextOptions, titled: bool) -> Layout:
    """With `titled`, a line that is narrower than the data is a title, and not a header."""
    found: dict[str, Layout] = {}
    failure = None
    for delimiter in _DELIMITERS:
        try:
            if layout := _layout(text, delimiter, options, titled):
                found[delimiter] = layout
        except ValueError as error:
            failure = failure or error
    if options.decimal == "," and '"' not in text:
        found.pop(",", None)
    split = [own for mark, own in found.items() if mark != SPACE and len(own.numeric) > 1]
    if named := [layout for layout in split if len(_names_above(text, layout, options)) > 1]:
        return named[0]
    if split and (split[0].delimiter != "," or SPACE not in found or options.decimal == "."):
        return split[0]
    if split and not _commas_are_decimal(text, found[SPACE], options, titled):
        return split[0]
    if failure or SPACE not in found:
        raise failure or ValueError("It holds no numbers.")
    return found[SPACE]


def _layout(text: str, delimiter: str, options: TextOptions, titled: bool) -> Layout | None:
    if delimiter != SPACE and delimiter not in text:
        return None
    rows = (r for r in split_rows(text, delimiter) if filled(r.cells) and options.admits(r.line))
    sample, size = [], 0
    for row in itertools.islice(rows, _SAMPLE_ROWS):
        sample.append(row)
        if (size := size + min(len(row.body), _SAMPLE_SIZE // 8) * (not row.marked)) > _SAMPLE_SIZE:
            break
    plain = [row for row in sample if not row.marked and any(map(is_number, row.cells))]
    if not (data := plain or [row for row in sample if row.is_labelled]):
        return None
    patterns = [tuple(map(is_number, row.cells)) for row in data]
    counts = collections.Counter(patterns[(len(data) - 1) // 2 :])
    numeric = max(counts, key=lambda pattern: (counts[pattern], sum(pattern)))
    others = [r for r in sample if r.line >= data[0].line or is_number(r.body.split()[0])]
    others = [row for row in others if not row.marked]
    if delimiter != SPACE and 2 * sum(len(row.cells) > 1 for row in others) < len(others):
        return None  # the character is only part of a few cells
    typical = [row for row, pattern in zip(data, patterns, strict=True) if pattern == numeric]
    labels = not (plain and all(is_number(row.cells[0]) for row in plain))
    return Layout(delimiter, numeric, others, typical, labels, titled)


def _names_above(text: str, layout: Layout, options: TextOptions) -> list[str]:
    """The most words that a line above the data has, among those that reach all its numbers."""
    rows = itertools.islice(split_rows(text, layout.delimiter), layout.typical[0].line - 1)
    needed = sum(layout.numeric) - (layout.delimiter == SPACE)  # R names no column of row names
    lines = (layout.names(r) for r in rows if r.line == options.header or is_word(r.body))
    return max((filled(n) for n in lines if len(layout.values(n)) >= needed), key=len, default=[])


def _commas_are_decimal(text: str, spaced: Layout, options: TextOptions, titled: bool) -> bool:
    """Where every comma stands between digits, "0,25" is one number or two."""
    if not (rows := [row for row in spaced.sample if has_digit(row.body)]):
        return False
    rows = rows[len(rows) // 2 :] if titled or not rows[0].body.isdigit() else rows
    cells = [tidy(cell) for row in rows for cell in row.cells if "," in cell or is_number(cell)]
    if not all(map(_WITHOUT_POINT.fullmatch, cells)):
        return False
    lines = [" ".join(tidy(cell) for cell in row.cells if is_number(cell)) for row in rows]
    if any(re.search(r"\s|,0\d|-0,", line) or "," not in line for line in lines if line):
        return True
    if not titled and _names_above(text, spaced, options):
        return True
    starts_short = all(re.match(r"\S?\d{1,3},", line) for line in lines)
    if (starts_short and re.search(r",\d{4}", str(lines))) or len(spaced.numeric) > 1:
        raise one_or_two(rows[-1])
    return False


def one_or_two(row: Row) -> ValueError:
    return either_decimal(row.line, row.body[:80], "one number with a decimal comma, or two")
