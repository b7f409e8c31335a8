"""A table's rows, and its columns by name."""

import dataclasses
import functools
import io
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jmsf.core.messages import Message, option
from jmsf.io.text.block import Block, find_block, names_a_summary
from jmsf.io.text.cells import (
    decimal_mark,
    filled,
    is_blank,
    is_number,
    is_word,
    number,
    tidy,
    unit_of,
)
from jmsf.io.text.hints import TextOptions
from jmsf.io.text.layout import Layout, find_layout, one_or_two
from jmsf.io.text.rows import SPACE, Row, split_rows

_END = 2**13  # characters at the end, where a total or a footer may be
_UNIT = re.compile(r"[(\[,].*")
_UNIT_ALONE = re.compile(
    r"[(\[].*|[nu\u03bcmck]?([AVWNgms]|Hz|Pa)|(?i:volts?|amps?|sec\w*)|[-%]|\u00b0."
)


class Bulk(NamedTuple):
    rest: str  # the text without it
    lines: range
    columns: list[np.ndarray]  # of numbers, or of text


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows are split anew on each pass, so that memory holds only the text and what is chosen."""

    text: str
    options: TextOptions
    layout: Layout
    block: Block
    bulk: Bulk | None = None  # rows that NumPy has read, and that `rows` leaves out

    @classmethod
    def parse(cls, text: str, options: TextOptions, *, titled: bool = False) -> "Table":
        layout = find_layout(text, options, titled)
        bulk = None if options.last or options.decimal == "," else find_bulk(text, layout)
        table = cls(text, options, layout, Block(0, 0, []), bulk)
        return dataclasses.replace(table, block=find_block(table.rows(), layout, options))

    @functools.cached_property
    def headers(self) -> list[list[str]]:
        """The headers, with a name for every column. R writes none above its names of the rows."""
        first = self.layout.typical[0]
        from_r = first.body.lstrip().startswith('"') and not is_blank(first.cells[-1])
        return [
            [""] * (from_r and row.body[0] == '"' and len(names) == len(first.cells) - 1) + names
            for row in self.block.headers
            for names in [self.layout.names(row)]
        ]

    @functools.cached_property
    def header(self) -> list[str]:
        def merit(names: list[str]) -> tuple[int, ...]:
            """Ranks a header. One of units, known by its repeats and its symbols, comes last."""
            own = filled(self.layout.values(names))
            are_units = 2 * len([*filter(_UNIT_ALONE.fullmatch, own)]) > len(own)
            are_names = not are_units and len(set(own)) == len(own)
            fits = len(names) == len(self.layout.numeric)
            return are_names, fits, len(set(own)), sum(map(is_word, names)), len(names)

        return max(self.headers, key=merit, default=[])

    @functools.cached_property
    def names(self) -> list[str]:
        """Each column's heading, or its number if the heading is unsure or shared with another."""
        header, cells = self.header, self.layout.typical[0].cells
        header = header if not filled(cells[len(header) :]) else []
        padded = enumerate((header + [""] * len(cells))[: len(cells)], 1)
        return [name if name and header.count(name) == 1 else str(n) for n, name in padded]

    @functools.cached_property
    def width(self) -> int:
        spaced = self.layout.delimiter == SPACE
        return max(len(self.layout.numeric), 0 if spaced else len(self.header))

    @property
    def numeric(self) -> list[int]:
        return [index for index, numeric in enumerate(self.layout.numeric) if numeric]

    def without_holes(self) -> list[int]:
        """The columns that have a number in every row. The bulk is known to have no hole."""
        whole = self.numeric
        for row in self.data_rows({}):
            whole = [i for i in whole if i < len(row.cells) and is_number(row.cells[i])]
        return whole

    def rows(self) -> Iterator[Row]:
        text, *left_out = self.bulk[:2] if self.bulk else [self.text]
        return split_rows(text, self.layout.delimiter, *left_out)

    def with_bulk(
        self, values: np.ndarray, lines: Sequence[int], indices: Sequence[int]
    ) -> np.ndarray:
        """The `values` of these columns in the other `lines`, with the bulk's in their place."""
        if not self.bulk:
            return values
        at = np.searchsorted(lines, self.bulk.lines.start)
        middle = [self.bulk.columns[i] for i in indices]
        return np.concatenate([values[:at], np.transpose(middle), values[at:]])

    def cells(self, index: int) -> list[str]:
        rows = [*self.data_rows({})]
        own = np.array([row.cells[index : index + 1] or [""] for row in rows], object)
        return [*map(str, self.with_bulk(own, [row.line for row in rows], [index])[:, 0])]

    def data_rows(self, passed_over: dict[str, list[int]]) -> Iterator[Row]:
        """The lines of all other rows are noted in `passed_over`."""
        for row in self.rows():
            if not filled(row.cells) and (self.width > 1 or '"' not in row.body):
                reason = "blank"
            elif row.line < self.block.first:
                reason = "heading"
            elif self.layout.is_comment(row):
                reason = "comment"
            elif row.line > self.block.last:
                reason = "summary"
            else:
                yield row
                continue
            passed_over.setdefault(reason, []).append(row.line)

    def find_column(self, name: str | None) -> int:
        """A column by heading, or by number from 1. By default, the only one with numbers."""
        numbered = [index for index in range(self.width) if name == str(index + 1)]
        # Rows such as "0,25" are one column or two, unless the caller asks for a second column.
        pairs = (re.fullmatch(r"-?\d+,\d+", row.body) for row in self.layout.typical)
        unsettled = self.layout.delimiter == "," and not (self.header or self.options.decimal)
        if name in (None, "1") and unsettled and all(pairs):
            raise one_or_two(self.layout.typical[0])
        if name is None:
            cells = self.layout.typical[-1].cells
            matches = self.numeric + [index for index, cell in enumerate(cells) if unit_of(cell)]
        else:
            matches = self._headed(tidy(name).casefold(), by_number=bool(numbered)) or numbered
        if self.options.header and numbered and matches != numbered:
            raise ValueError(
                Message(
                    f"{name!r} is a column's number, and the heading of another. Give ",
                    option("header", 0),
                    " ",
                    option("rows", f"{self.block.first}:{self.block.last}"),
                    " to go by number, and then ",
                    option("column", matches[0] + 1),
                    " is the one with that heading.",
                )
            )
        if len(matches) != 1:
            choices = f"one of {self.header}, or " if self.header else ""
            problem = "It has several columns" if name is None else f"No single column is {name!r}"
            advice: list[object] = [f"{problem}. Set ", option("column"), f" to {choices}1 to "]
            advice.append(f"{self.width}.")
            if not (self.options.encoding or all(map(str.isascii, self.header))):
                advice += [" If those names are garbled, give ", option("encoding"), " as well."]
            raise ValueError(Message(*advice))
        return matches[0]

    def _headed(self, wanted: str, by_number: bool) -> list[int]:
        readings = (
            ([i for i, name in enumerate(names) if shorten(name).casefold() == wanted], names)
            for shorten in (str, lambda name: _UNIT.sub("", name).rstrip())
            for names in reversed(self.headers)
        )
        matches, names = next((reading for reading in readings if reading[0]), ([], self.header))
        cells = self.layout.typical[0].cells
        missing = len(cells) - len(names)
        if not matches and (by_number or len(names) < 2):
            return []
        # Names that are too few may belong to the first columns, or to the last.
        named_rows = not is_number(cells[0]) or tidy(cells[0]) == "1"
        shifted = [i + missing for i in matches if named_rows and i + missing in self.numeric]
        uncovered = len(self.layout.values(names)) < len(self.numeric)
        spare = missing < 0 and self.layout.delimiter == SPACE
        if uncovered or spare or (missing > 0 and shifted and not is_blank(cells[-1])):
            raise ValueError(
                Message(
                    f"Line {self.block.first} has {len(cells)} cells, but the header {names} names "
                    f"{len(names)} columns. Choose by number: ",
                    option("column", min((shifted or matches or [0])[0] + 1, len(cells))),
                    " may be the one.",
                )
            )
        return matches

    def decimal_mark(self, cells: Iterator[tuple[int, str]]) -> str:
        """From these cells, or if they are whole numbers from the others of a typical row."""
        others = [c for c in self.layout.typical[0].cells if "," in c and number(c) is None]
        usual = ".,"[any(map(is_number, others))]
        return self.options.decimal or decimal_mark(cells, usual)


def describe_lines(passed_over: dict[str, list[int]]) -> dict[str, str]:
    """For a summary, such as `{"heading": "lines 1-2"}`."""
    described = {}
    for reason, lines in passed_over.items():
        runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
        names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:10]]
        more = f" and more, {len(lines)} in all" if len(runs) > 10 else ""
        described[reason] = f"line{'s' * (len(lines) > 1)} {', '.join(names)}{more}"
    return described


def find_bulk(text: str, layout: Layout) -> Bulk | None:
    """The middle of a long, plain table, which NumPy reads at once. It follows the sampled rows."""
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
    delimiter = None if layout.delimiter == SPACE else layout.delimiter
    rows = middle.count("\n") + 1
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
