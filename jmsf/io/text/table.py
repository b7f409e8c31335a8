"""A table's rows, and its columns by name."""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jmsf.core.messages import Message, option
from jmsf.io.text.block import ENOUGH_ROWS, EXTREMES, Block, find_block, footer_or_data, is_summary
from jmsf.io.text.bulk import Bulk, find_bulk
from jmsf.io.text.cells import (
    decimal_mark,
    filled,
    found_in,
    has_digit,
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
from jmsf.io.text.styles import Style

_UNIT = re.compile(r"[(\[,].*")
_UNIT_ALONE = re.compile(
    r"[(\[].*|[nu\u03bcmck]?([AVWNgms]|Hz|Pa)|(?i:volts?|amps?|sec\w*)|[-%]|\u00b0."
)
_PRINTED = 1e-5  # how near a total is to the sum, with the digits that one prints


@dataclasses.dataclass(frozen=True)
class Columns:
    indices: list[int]
    values: np.ndarray  # (rows, len(indices))
    lines: np.ndarray  # on which each row starts
    decimal: str
    cells: list[str]  # row by row, without those of any bulk
    passed_over: dict[str, list[int]]  # lines, by the reason

    @functools.cached_property
    def styles(self) -> list[Style]:
        count = len(self.indices)
        return [Style.of(self.cells[at::count], self.decimal) for at in range(count)]


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows are split anew on each pass, so that memory holds only the text and what is chosen."""

    text: str
    options: TextOptions
    layout: Layout
    block: Block
    bulk: Bulk | None = None  # rows that NumPy has read, and that `rows` leaves out

    @classmethod
    def parse(
        cls, text: str, options: TextOptions, *, titled: bool = False, in_bulk: bool = False
    ) -> "Table":
        layout = find_layout(text, options, titled)
        is_plain = in_bulk and not options.last and options.decimal != ","
        table = cls(
            text, options, layout, Block(0, 0, []), find_bulk(text, layout) if is_plain else None
        )
        return dataclasses.replace(table, block=find_block(table.rows(), layout, options))

    @functools.cached_property
    def headers(self) -> list[list[str]]:
        """Each with a name for every column. R writes none above its quoted names of the rows."""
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
            """Units repeat, and look like units."""
            own = filled(self.layout.values(names))
            are_units = 2 * len([*filter(_UNIT_ALONE.fullmatch, own)]) > len(own)
            are_names = not are_units and len(set(own)) == len(own)
            fits = len(names) == len(self.layout.numeric)
            return are_names, fits, len(set(own)), sum(map(is_word, names)), len(names)

        return max(self.headers, key=merit, default=[])

    @functools.cached_property
    def names(self) -> list[str]:
        """Of each column: its heading, or its number where that is unsure or not its own."""
        header, cells = self.header, self.layout.typical[0].cells
        header = header if not filled(cells[len(header) :]) else []
        padded = enumerate(header + [""] * (len(cells) - len(header)), 1)
        return [name if name and header.count(name) == 1 else str(n) for n, name in padded][
            : len(cells)
        ]

    @functools.cached_property
    def width(self) -> int:
        spaced = self.layout.delimiter == SPACE
        return max(len(self.layout.numeric), 0 if spaced else len(self.header))

    @property
    def numeric(self) -> list[int]:
        return [index for index, numeric in enumerate(self.layout.numeric) if numeric]

    def rows(self) -> Iterator[Row]:
        text, *left_out = self.bulk[:2] if self.bulk else [self.text]
        return split_rows(text, self.layout.delimiter, *left_out)

    def with_bulk(
        self, values: np.ndarray, lines: Sequence[int], indices: Sequence[int]
    ) -> np.ndarray:
        """The `values` of these columns in the other `lines`, with the bulk's in their place."""
        if not self.bulk:
            return values
        at, middle = (
            np.searchsorted(lines, self.bulk.lines.start),
            [self.bulk.columns[i] for i in indices],
        )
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

    def read(self, indices: Sequence[int]) -> Columns:
        """Columns of measurements. A last row that is labelled and sums them up is passed over."""
        if self.bulk and not set(indices) <= set(self.numeric):
            return dataclasses.replace(self, bulk=None).read(indices)
        passed_over: dict[str, list[int]] = {}
        lines: list[int] = []
        cells: list[str] = []
        width, typical = self.width, len(self.layout.numeric)
        for row in self.data_rows(passed_over):
            if row.cells[0][:1].isalpha():
                self._check_label(row)
            if len(row.cells) != typical:
                self._check_length(row, width)
            lines.append(row.line)
            cells.extend(row.cells[i] if i < len(row.cells) else "" for i in indices)
        self._check_comments(passed_over.get("comment", []))
        decimal = self.decimal_mark(zip(np.repeat(lines, len(indices)), cells, strict=True))
        values: np.ndarray = np.empty(len(cells))
        for at, cell in enumerate(cells):
            value = number(cell, decimal)
            if not isinstance(value, float) or not math.isfinite(value):
                raise self._not_a_number(
                    cell, lines[at // len(indices)], indices[at % len(indices)]
                )
            values[at] = value
        values = self.with_bulk(values.reshape(len(lines), len(indices)), lines, indices)
        starts = np.array(lines)
        if self.bulk:
            middle = np.arange(self.bulk.lines.start, self.bulk.lines.stop)
            starts = np.insert(starts, np.searchsorted(starts, middle[0]), middle)
        found = Columns([*indices], values, starts, decimal, cells, passed_over)
        if self.options.last or not self._is_total(row, found):
            return found
        passed_over.setdefault("summary", []).insert(0, row.line)
        return dataclasses.replace(found, values=values[:-1], lines=starts[:-1])

    def decimal_mark(self, cells: Iterator[tuple[int, str]]) -> str:
        """From these cells, or if they are whole numbers from the others of a typical row."""
        others = [c for c in self.layout.typical[0].cells if "," in c and number(c) is None]
        usual = ".,"[any(map(is_number, others))]
        return self.options.decimal or decimal_mark(cells, usual)

    def _not_a_number(self, cell: str, line: int, column: int) -> ValueError:
        named = (name for name in self.names[column : column + 1] if not name.isdigit())
        place = f"{found_in(cell, line, column)}, not a number."
        place += "".join(f" That column is {name}." for name in named)
        if unit := unit_of(cell):
            return ValueError(
                f"{place} Save the column as plain numbers, without the unit {unit!r}."
            )
        first, last = self.block.first, self.block.last
        holes = [
            row.line
            for row in self.data_rows({})
            if not any(map(is_number, row.cells[column : column + 1]))
        ]
        start, stop = max(
            itertools.pairwise([first - 1, *sorted({line, *holes}), last + 1]), key=np.ptp
        )
        span = option("rows", f"{start + 1}:{stop - 1}")
        advice = (
            " Fill it in, or give ",
            span,
            " to use the longest run of lines that are complete.",
        )
        return ValueError(Message(place, *advice * (stop - start > 1)))

    def _is_total(self, row: Row, found: Columns) -> bool:
        """In any language. A mean, or a sum without a label, could be a sample by chance."""
        values, lines = found.values, found.lines
        labelled = not (is_number(row.cells[0]) or has_digit(row.cells[0]))
        if len(values) < (4 if labelled else ENOUGH_ROWS) or not values[-1].all():
            return False
        sums = np.einsum("ij->j", values[:-1])
        is_sum, misses = (
            np.allclose(sums, values[-1], _PRINTED, 0),
            abs(sums / len(lines[1:]) - values[-1]),
        )
        is_mean = labelled and len(values) > ENOUGH_ROWS
        is_mean = is_mean and all(misses <= [0.51 * style.unit for style in found.styles])
        label = tidy(row.cells[0]).lower().rstrip(":")
        is_extreme = (
            label in EXTREMES and (EXTREMES[label](values[:-1], axis=0) == values[-1]).all()
        )
        if is_mean or is_extreme or (is_sum and not labelled):
            figure = label if is_extreme else "mean" if is_mean else "sum"
            oddity = f"Line {row.line} has the {figure} of the rows above it"
            raise ValueError(footer_or_data(row, oddity, lines[-2], row.line))
        return is_sum

    def _check_label(self, row: Row) -> None:
        is_out_of_place = self.layout.numeric[0] and self.width > 1 and is_word(row.cells[0])
        if (is_out_of_place or is_summary(row)) and not (self.options.first and self.options.last):
            raise ValueError(
                Message(
                    f"{found_in(row.cells[0], row.line, 0)} amid the data. Give ",
                    option("header", row.line),
                    " if it is the header, or ",
                    option("rows", f"{self.block.first}:{self.block.last}"),
                    " if it is a sample. Otherwise remove it, or start it with '# '.",
                )
            )

    def _check_comments(self, lines: list[int]) -> None:
        inside = {line for line in lines if line < self.block.last}
        for row in itertools.islice(self.rows(), max(inside, default=0)):
            if (
                row.line in inside
                and row.is_labelled
                and len(row.cells) == len(self.layout.numeric)
            ):
                raise ValueError(
                    f"{found_in(row.cells[0], row.line, 0)}, which may start a comment or a row of "
                    "data. Put a space after the # or remove it."
                )

    def _check_length(self, row: Row, width: int) -> None:
        """Cells may be left off the end, but nothing may push the others out of their columns."""
        if self.layout.delimiter == SPACE:
            shifted = sum(map(is_number, row.cells)) != sum(self.layout.numeric)
        else:
            shifted = not all(map(is_blank, row.cells[width:]))
        if shifted:
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells where the table has {width}, so "
                f"column {min(len(row.cells), width) + 1} is in doubt."
            )


def describe_lines(passed_over: dict[str, list[int]]) -> dict[str, str]:
    """For a summary, such as `{"heading": "lines 1-2"}`."""
    described = {}
    for reason, lines in passed_over.items():
        runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
        names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:10]]
        more = f" and more, {len(lines)} in all" if len(runs) > 10 else ""
        described[reason] = f"line{'s' * (len(lines) > 1)} {', '.join(names)}{more}"
    return described
