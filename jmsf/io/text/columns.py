"""Read a table's columns of measurements, and refuse a row that is in doubt."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmsf.core.messages import Message, option
from jmsf.io.text.block import ENOUGH_ROWS, EXTREMES, footer_or_data, is_summary, label_of
from jmsf.io.text.cells import found_in, has_digit, is_blank, is_number, is_word, number, unit_of
from jmsf.io.text.rows import SPACE, Row
from jmsf.io.text.styles import Style
from jmsf.io.text.table import Table

_PRINTED = 1e-5  # how near a total is to the sum, with the digits that one prints


class Columns(NamedTuple):
    indices: list[int]
    values: np.ndarray  # (rows, len(indices))
    lines: np.ndarray  # on which each row starts
    decimal: str
    passed_over: dict[str, list[int]]  # lines, by the reason


def read_columns(table: Table, indices: Sequence[int]) -> Columns:
    """Columns of measurements. A last row that is labelled and sums them up is passed over."""
    if table.bulk and not set(indices) <= set(table.numeric):
        return read_columns(dataclasses.replace(table, bulk=None), indices)
    passed_over: dict[str, list[int]] = {}
    lines: list[int] = []
    cells: list[str] = []
    width, typical = table.width, len(table.layout.numeric)
    for row in table.data_rows(passed_over):
        if row.cells[0][:1].isalpha():
            _check_label(table, row)
        if len(row.cells) != typical:
            _check_length(table, row, width)
        lines.append(row.line)
        cells.extend(row.cells[i] if i < len(row.cells) else "" for i in indices)
    _check_comments(table, passed_over.get("comment", []))
    decimal = table.decimal_mark(zip(np.repeat(lines, len(indices)), cells, strict=True))
    values: np.ndarray = np.empty(len(cells))
    for at, cell in enumerate(cells):
        value = number(cell, decimal)
        if not isinstance(value, float) or not math.isfinite(value):
            raise _not_a_number(table, cell, lines[at // len(indices)], indices[at % len(indices)])
        values[at] = value
    values = table.with_bulk(values.reshape(len(lines), len(indices)), lines, indices)
    starts = np.array(lines)
    if table.bulk:
        middle = np.arange(table.bulk.lines.start, table.bulk.lines.stop)
        starts = np.insert(starts, np.searchsorted(starts, middle[0]), middle)
    found = Columns([*indices], values, starts, decimal, passed_over)
    if table.options.last or not _is_total(row, found, cells):
        return found
    passed_over.setdefault("summary", []).insert(0, row.line)
    return found._replace(values=values[:-1], lines=starts[:-1])


def _not_a_number(table: Table, cell: str, line: int, column: int) -> ValueError:
    named = (name for name in table.names[column : column + 1] if not name.isdigit())
    place = f"{found_in(cell, line, column)}, not a number."
    place += "".join(f" That column is {name}." for name in named)
    if unit := unit_of(cell):
        return ValueError(f"{place} Save the column as plain numbers, without the unit {unit!r}.")
    first, last = table.block.first, table.block.last
    holes = [
        row.line
        for row in table.data_rows({})
        if not any(map(is_number, row.cells[column : column + 1]))
    ]
    start, stop = max(
        itertools.pairwise([first - 1, *sorted({line, *holes}), last + 1]), key=np.ptp
    )
    span = option("rows", f"{start + 1}:{stop - 1}")
    advice = " Fill it in, or give ", span, " to use the longest run of lines that are complete."
    return ValueError(Message(place, *advice * (stop - start > 1)))


def _is_total(row: Row, found: Columns, cells: list[str]) -> bool:
    """Whether the last row is a labelled sum of the others, whatever the language of its label.

    A mean, or a sum without a label, could be a sample by chance. So those are refused as in doubt.
    """
    values, lines = found.values, found.lines
    labelled = not (is_number(row.cells[0]) or has_digit(row.cells[0]))
    if len(values) < (4 if labelled else ENOUGH_ROWS) or not values[-1].all():
        return False
    sums = np.einsum("ij->j", values[:-1])
    is_sum = np.allclose(sums, values[-1], _PRINTED, 0)
    misses = abs(sums / len(lines[1:]) - values[-1])
    is_mean = labelled and len(values) > ENOUGH_ROWS
    units = (Style.of(cells[at :: len(sums)], found.decimal).unit for at in range(len(sums)))
    is_mean = is_mean and all(misses <= [0.51 * unit for unit in units])
    label = label_of(row)
    is_extreme = label in EXTREMES and (EXTREMES[label](values[:-1], axis=0) == values[-1]).all()
    if is_mean or is_extreme or (is_sum and not labelled):
        figure = label if is_extreme else "mean" if is_mean else "sum"
        oddity = f"Line {row.line} has the {figure} of the rows above it"
        raise ValueError(footer_or_data(row, oddity, lines[-2], row.line))
    return is_sum


def _check_label(table: Table, row: Row) -> None:
    is_out_of_place = table.layout.numeric[0] and table.width > 1 and is_word(row.cells[0])
    if (is_out_of_place or is_summary(row)) and not (table.options.first and table.options.last):
        raise ValueError(
            Message(
                f"{found_in(row.cells[0], row.line, 0)} amid the data. Give ",
                option("header", row.line),
                " if it is the header, or ",
                option("rows", f"{table.block.first}:{table.block.last}"),
                " if it is a sample. Otherwise remove it, or start it with '# '.",
            )
        )


def _check_comments(table: Table, lines: list[int]) -> None:
    inside = {line for line in lines if line < table.block.last}
    for row in itertools.islice(table.rows(), max(inside, default=0)):
        if row.line in inside and row.is_labelled and len(row.cells) == len(table.layout.numeric):
            raise ValueError(
                f"{found_in(row.cells[0], row.line, 0)}, which may start a comment or a row of "
                "data. Put a space after the # or remove it."
            )


def _check_length(table: Table, row: Row, width: int) -> None:
    """Cells may be left off the end, but nothing may push the others out of their columns."""
    if table.layout.delimiter == SPACE:
        shifted = sum(map(is_number, row.cells)) != sum(table.layout.numeric)
    else:
        shifted = not all(map(is_blank, row.cells[width:]))
    if shifted:
        raise ValueError(
            f"Line {row.line} has {len(row.cells)} cells where the table has {width}, so "
            f"column {min(len(row.cells), width) + 1} is in doubt."
        )
