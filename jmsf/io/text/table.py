"""Read columns of a table, and replace them without touching any other character."""

import dataclasses
import itertools
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jmsf.io.text.cells import (
    PADDING,
    decimal_mark,
    is_blank,
    is_number,
    is_word,
    not_a_number,
    number,
    tidy,
)
from jmsf.io.text.layout import Layout, find_layout
from jmsf.io.text.rows import SPACE, Row, split_rows

_SUMMARY = re.compile(r"(grand |sub)?totals?|sum|mean|average|median|min|max|std|count", re.I)
_UNIT = re.compile(r"\s*[(\[].*")


@dataclasses.dataclass(frozen=True)
class Columns:
    indices: list[int]
    values: np.ndarray  # (rows, len(indices))
    lines: np.ndarray  # on which each row starts
    decimal: str
    passed_over: dict[str, list[int]]  # lines, by the reason


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows are split anew on each pass, so that memory holds only the text and what is chosen."""

    text: str
    layout: Layout
    decimal: str | None

    @classmethod
    def parse(cls, text: str, decimal: str | None = None, *, titled: bool = False) -> "Table":
        layout = find_layout(text, decimal, titled)
        last = layout.preamble[-1] if layout.preamble else []
        if not (titled or layout.headers) and len(last) > 1 and all(map(is_word, last)):
            raise ValueError(
                f"Line {layout.first_line} has {len(layout.numeric)} cells, but the header "
                f"{last} names {len(last)} columns."
            )
        return cls(text, layout, decimal)

    @property
    def width(self) -> int:
        return max(len(self.layout.numeric), len(self.layout.header))

    def rows(self) -> Iterator[Row]:
        return split_rows(self.text, self.layout.delimiter)

    def data_rows(self, passed_over: dict[str, list[int]], *, wary: bool = False) -> Iterator[Row]:
        """The lines of all other rows are noted in `passed_over`.

        With `wary`, a row that may be a comment or data is an error.
        """
        for row in self.rows():
            if all(map(is_blank, row.cells)) and (self.width > 1 or '"' not in row.body):
                passed_over.setdefault("blank", []).append(row.line)
            elif row.line < self.layout.first_line:
                passed_over.setdefault("heading", []).append(row.line)
            elif self.layout.is_comment(row):
                if wary and row.is_labelled and len(row.cells) == len(self.layout.numeric):
                    raise ValueError(
                        f"Line {row.line}, column 1 has {row.cells[0][:60]!r}, which may start a "
                        "comment or a row of data. Put a space after the # or remove it."
                    )
                passed_over.setdefault("comment", []).append(row.line)
            else:
                yield row

    def find_column(self, name: str | None) -> int:
        """A column by heading, or by number from 1. By default, the only one with numbers."""
        if name is None:
            readings = [[i for i, numeric in enumerate(self.layout.numeric) if numeric]]
        else:
            wanted = tidy(name).casefold()
            readings = [
                [i for i, heading in enumerate(header) if shorten(heading).casefold() == wanted]
                for shorten in (str, lambda heading: _UNIT.sub("", heading))
                for header in reversed(self.layout.headers)
            ]
            readings.append([i for i in range(self.width) if name == str(i + 1)])
        if len(matches := next(filter(None, readings), [])) != 1:
            choices = f"one of {self.layout.header}, or " if self.layout.header else ""
            problem = "It has several columns" if name is None else f"No single column is {name!r}"
            raise ValueError(f"{problem}. Set --column to {choices}1 to {self.width}.")
        return matches[0]

    def read(self, indices: Sequence[int]) -> Columns:
        """Columns of measurements. A last row that sums them up, or a footer, is passed over."""
        passed_over: dict[str, list[int]] = {}
        lines: list[int] = []
        cells: list[str] = []
        closing: list[Row] = []
        last, width, typical = None, self.width, len(self.layout.numeric)
        for row in self.data_rows(passed_over, wary=True):
            if lines and self._closes(row):
                closing.append(row)
                continue
            if closing:
                raise ValueError(
                    f"Line {closing[0].line}, column 1 has {closing[0].cells[0][:60]!r} amid the "
                    "data. If that row is no sample, remove it or start it with '# '."
                )
            if len(row.cells) != typical:
                self._check_length(row, width)
            lines.append(row.line)
            cells.extend(row.cells[i] if i < len(row.cells) else "" for i in indices)
            last = row
        decimal = self.decimal_mark(zip(np.repeat(lines, len(indices)), cells, strict=True))
        values: np.ndarray = np.empty(len(cells))
        for at, cell in enumerate(cells):
            value = number(cell, decimal)
            if not isinstance(value, float) or not math.isfinite(value):
                raise not_a_number(cell, lines[at // len(indices)], indices[at % len(indices)])
            values[at] = value
        values = values.reshape(len(lines), -1)
        if last and self._is_sum(last, values):
            closing.insert(0, last)
            values, lines = values[:-1], lines[:-1]
        if closing:
            passed_over["summary"] = [row.line for row in closing]
        return Columns(list(indices), values, np.array(lines), decimal, passed_over)

    def decimal_mark(self, cells: Iterator[tuple[int, str]]) -> str:
        """From these cells, or if they are whole numbers from the others of the first row."""
        first = itertools.islice(self.data_rows({}), 1)
        others = (c for row in first for c in row.cells if "," in c and number(c) is None)
        return self.decimal or decimal_mark(cells) or ".,"[any(map(is_number, others))]

    def _closes(self, row: Row) -> bool:
        label = row.cells[0].strip(PADDING + ":")
        if self.width == 1 or not label[:1].isalpha():
            return False
        if _SUMMARY.fullmatch(label):
            return True
        is_sentence = " " in row.body.strip() and all(map(is_blank, row.cells[1:]))
        return is_sentence or (self.layout.numeric[0] and not any(map(is_number, row.cells)))

    def _is_sum(self, row: Row, values: np.ndarray) -> bool:
        """A total in any language: under a label or no number, to the digits that one prints."""
        if len(values) < 4 or is_number(row.cells[0]) or any(map(str.isdigit, row.cells[0])):
            return False
        return values[-1].all() and np.allclose(values[:-1].sum(axis=0), values[-1], 1e-5, 0)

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

    def edited(self, columns: Columns, values: np.ndarray, delimiter: str) -> Iterator[str]:
        """The text row by row, with `values` in the `columns`."""
        own, done = self.layout.delimiter, 0
        for row in self.rows():
            changed = done < len(values) and row.line == columns.lines[done]
            if not changed and (delimiter == own or row.marked or not row.cells):
                yield row.body + row.end
                continue
            spans = row.spans(own)
            texts = [row.body[start:stop] for start, stop in spans]
            if changed:
                for index, value in zip(columns.indices, values[done].tolist(), strict=True):
                    texts[index] = _refilled(
                        texts[index], repr(value).replace(".", columns.decimal)
                    )
                done += 1
            if own == SPACE and not changed and row.line < self.layout.first_line:
                texts = self.layout.regrouped(row.body) or [row.body]
            if delimiter != SPACE:
                yield delimiter.join(_protected(text, delimiter) for text in texts) + row.end
                continue
            edges = [0, *itertools.chain(*spans), len(row.body)]
            gaps = [row.body[a:b] for a, b in zip(edges[::2], edges[1::2], strict=True)]
            yield "".join(map(str.__add__, gaps, [*texts, row.end]))


def _refilled(cell: str, value: str) -> str:
    """The cell's padding and quotes around another value."""
    return cell[: len(cell) - len(cell.lstrip(PADDING))] + value + cell[len(cell.rstrip(PADDING)) :]


def _protected(cell: str, delimiter: str) -> str:
    if delimiter not in cell or cell.lstrip(" ").startswith('"'):
        return cell
    return '"' + cell.replace('"', '""') + '"'


def describe_lines(passed_over: dict[str, list[int]]) -> dict[str, str]:
    """For a summary, such as `{"heading": "lines 1-2"}`."""
    described = {}
    for reason, lines in passed_over.items():
        runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
        names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:10]]
        more = f" and more, {len(lines)} in all" if len(runs) > 10 else ""
        described[reason] = f"line{'s' * (len(lines) > 1)} {', '.join(names)}{more}"
    return described
