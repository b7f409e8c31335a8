"""Work out from its first rows how a table is written, and where its data begins."""

import collections
import itertools
import re
from typing import NamedTuple

from jmsf.io.text.cells import counts_up, is_blank, is_number, is_word, tidy
from jmsf.io.text.rows import MARK, SPACE, Row, split_cells, split_rows

_SAMPLE_ROWS = 400  # the later half is taken as typical, so 200 lines may come before the data
_WITHOUT_POINT = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_DELIMITERS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", SPACE: "spaces"}


class Layout(NamedTuple):
    delimiter: str
    numeric: tuple[bool, ...]  # of each cell of a typical row
    first_line: int  # of the data
    preamble: list[list[str]]  # the cells of the lines before that
    marks_are_labels: bool  # as where rows are named #1, #2 and so on

    @property
    def headers(self) -> list[list[str]]:
        """The lines that could name the columns: names, and perhaps units."""
        width = len(self.numeric)
        if self.delimiter == SPACE:
            return [found for cells in self.preamble if (found := self.regrouped(cells[0]))]
        needed = max((i + 1 for i, numeric in enumerate(self.numeric) if numeric), default=0)
        fitting = [cells for cells in self.preamble if len(cells) >= needed]
        return [cells for cells in fitting if len(cells) == width] or fitting[-1:]

    @property
    def header(self) -> list[str]:
        return max(self.headers, key=lambda cells: len(_filled(cells)), default=[])

    def regrouped(self, line: str) -> list[str] | None:
        """Headings between spaces, which may hold spaces themselves, as `Time (s)` does."""
        readings = (
            [line],
            re.split(r"\s{2,}|\t", line.strip()),
            re.findall(r'(?:"[^"]*"|\S+)(?: [(\[][^)\]]{0,40}[)\]])?', line),
        )
        fitting = (names for names in readings if len(names) == len(self.numeric))
        return next(([*map(tidy, names)] for names in fitting), None)

    def is_comment(self, row: Row) -> bool:
        return row.marked and not (self.marks_are_labels and row.is_labelled)

    def __str__(self) -> str:
        width = max(len(self.numeric), len(self.header))
        return f"{width} columns between {_DELIMITERS[self.delimiter]}" if width > 1 else "1 column"


def find_layout(text: str, decimal: str | None, titled: bool) -> Layout:
    """With `titled`, a line that is narrower than the data is a title, and not a header."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    found: dict[str, Layout] = {}
    failure = None
    for delimiter in _DELIMITERS:
        try:
            if layout := _layout(text, delimiter):
                found[delimiter] = layout
        except ValueError as error:
            failure = failure or error
    if decimal == "," and '"' not in text:
        found.pop(",", None)
    split = [
        layout
        for delimiter, layout in found.items()
        if delimiter != SPACE and len(layout.numeric) > 1
    ]
    for layout in split:
        if len(_filled(layout.header)) > 1:
            return layout
    if split and split[0].delimiter != ",":
        return split[0]
    if split and not (SPACE in found and _commas_are_decimal(text, found[SPACE], decimal, titled)):
        return split[0]
    if failure or SPACE not in found:
        raise failure or ValueError("It holds no numbers.")
    return found[SPACE]


def _sample(text: str, delimiter: str) -> list[Row]:
    rows = (row for row in split_rows(text, delimiter) if _filled(row.cells))
    return list(itertools.islice(rows, _SAMPLE_ROWS))


def _layout(text: str, delimiter: str) -> Layout | None:
    sample = _sample(text, delimiter)
    plain = [row for row in sample if not row.marked and any(map(is_number, row.cells))]
    labels = not (plain and all(is_number(row.cells[0]) for row in plain))
    data = plain or [row for row in sample if row.is_labelled]
    patterns = collections.Counter(
        tuple(map(is_number, row.cells)) for row in data[(len(data) - 1) // 2 :]
    )
    if not patterns:
        return None
    numeric = max(patterns, key=lambda pattern: (patterns[pattern], sum(pattern)))
    others = [r for r in sample if r.line >= data[0].line or is_number(r.body.split()[0])]
    others = [row for row in others if not row.marked]
    if delimiter != SPACE and 2 * sum(len(row.cells) > 1 for row in others) < len(others):
        return None  # the character is only part of a few cells
    layout = Layout(delimiter, numeric, 0, [], labels)
    content = [row for row in sample if not layout.is_comment(row)]
    start = _data_start([row.cells for row in content], numeric, delimiter)
    if start == len(content):
        return None
    first_line = content[start].line
    preamble = [_heading_cells(row, delimiter) for row in sample if row.line < first_line]
    return layout._replace(first_line=first_line, preamble=preamble)


def _data_start(rows: list[list[str]], numeric: tuple[bool, ...], delimiter: str) -> int:
    """How many rows are surely titles, settings, names or units, and not data with a mistake."""
    start, named = 0, False
    for index, cells in enumerate(rows):
        filled = _filled(cells)
        values = [cell for cell, wanted in zip(cells, numeric, strict=False) if wanted]
        worded = is_word(filled[0])
        if len(values) == sum(numeric) and all(map(is_number, values)):
            break
        if named and _filled(values) and all(map(_could_be_unit, filled)):
            start = index + 1
        elif _filled(values) and all(map(is_word, _filled(values))) and _names_only(filled, named):
            start, named = index + 1, named or len(filled) >= len(numeric)
        elif len(filled) > 1 and _numbers_columns(cells, numeric):
            start, named = index + 1, True
        elif not worded:
            break
        elif start == index and not named and _is_title(cells, numeric, delimiter):
            start = index + 1
    if start == 0 and len(rows) > 1 and not numeric[0] and is_blank(rows[0][0]):
        # pandas' column numbers, above labelled rows
        return int(not is_blank(rows[1][0]) and counts_up(rows[0][1:]))
    return start


def _could_be_unit(cell: str) -> bool:
    if re.search(r"\d[.,]?\d", cell):
        return False
    return is_word(cell) or tidy(cell) in ("-", "%") or tidy(cell).startswith("1/s")


def _names_only(cells: list[str], named: bool) -> bool:
    """A row that starts with a date, or has "about 2.5" below the names, is data."""
    if not is_word(cells[0]) and any(map(str.isdigit, cells[0])):
        return False
    return not (named and any(re.search(r"\d[.,]\d", cell) for cell in cells))


def _numbers_columns(cells: list[str], numeric: tuple[bool, ...]) -> bool:
    """Whether this is a header such as `time,1,2,3`, or pandas' `,0,1`."""
    corner = is_blank(cells[0]) or (is_word(cells[0]) and len(cells) > 2)
    return numeric[0] and corner and counts_up(cells[1:])


def _is_title(cells: list[str], numeric: tuple[bool, ...], delimiter: str) -> bool:
    filled = _filled(cells)
    if len(filled) == 1:
        return True
    has_name = re.search(r"[^\W\d]{2}", filled[0]) is not None
    return has_name and (len(filled) != len(numeric) or (delimiter == SPACE and numeric[0]))


def _heading_cells(row: Row, delimiter: str) -> list[str]:
    mark = MARK.match(row.body)
    body = row.body[mark.end() :].lstrip("#%") if mark else row.body
    if delimiter == SPACE:
        return [body]  # its words are grouped once the number of columns is known
    return [tidy(cell) for cell in (split_cells(body, delimiter) if mark else row.cells)]


def _commas_are_decimal(text: str, spaced: Layout, decimal: str | None, titled: bool) -> bool:
    """In rows of only digits and commas, "0,25" is one number or two."""
    rows = [r for r in _sample(text, SPACE) if r.line >= spaced.first_line and not r.marked]
    rows = rows[len(rows) // 2 :]
    if decimal == "." or not all(_WITHOUT_POINT.fullmatch(tidy(c)) for r in rows for c in r.cells):
        return False
    lines = [" ".join(map(tidy, row.cells)) for row in rows]
    if any(re.search(r"\s|,0\d|-0,", line) or "," not in line for line in lines):
        return True
    if spaced.header and not titled:
        return True
    if all(re.match(r"\S?\d{1,3},", line) for line in lines) and re.search(r",\d{4}", str(lines)):
        raise ValueError(
            f"The line {lines[-1]!r} is either one number with a decimal comma or two numbers. "
            "Set decimal to ',' or '.'."
        )
    return False


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if not is_blank(cell)]
