"""Replace columns of a table without touching any other character."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from jmsf.io.text.cells import PADDING
from jmsf.io.text.columns import Columns
from jmsf.io.text.rows import SPACE
from jmsf.io.text.styles import Style
from jmsf.io.text.table import Table

_COARSE = 3  # last places; rounding would undo much of a change that is no larger


def edited(table: Table, columns: Columns, values: np.ndarray, delimiter: str) -> Iterator[str]:
    """The text row by row, with `values` in the `columns`, which keep their number of digits."""
    table = dataclasses.replace(table, bulk=None)
    styles = _styles(table, columns, values)
    own, done = table.layout.delimiter, 0
    for row in table.rows():
        changed = done < len(values) and row.line == columns.lines[done]
        if not changed and (delimiter == own or row.marked or not row.cells):
            yield row.body + row.end
            continue
        spans = row.spans(own)
        texts = [row.body[start:stop] for start, stop in spans]
        if changed:
            for at, index in enumerate(columns.indices):
                if (value := values.item(done, at)) != columns.values.item(done, at):
                    texts[index] = _refilled(texts[index], styles[at].format(value))
            done += 1
        if own == SPACE and row.line < table.block.first:
            texts = table.layout.names(row) if row in table.block.headers else [row.body]
        if delimiter != SPACE:
            yield delimiter.join(_protected(text, delimiter) for text in texts) + row.end
            continue
        edges = [0, *itertools.chain(*spans), len(row.body)]
        gaps = [row.body[a:b] for a, b in zip(edges[::2], edges[1::2], strict=True)]
        yield "".join(map(str.__add__, gaps, [*texts, row.end]))


def _styles(table: Table, columns: Columns, values: np.ndarray) -> list[Style]:
    rows = itertools.islice(table.data_rows({}), len(values))
    cells = [row.cells[index] for row in rows for index in columns.indices]
    count = len(columns.indices)
    styles = [Style.of(cells[at::count], columns.decimal) for at in range(count)]
    changes = np.sqrt(np.mean(((values - columns.values) / [s.unit for s in styles]) ** 2, 0))
    pairs = zip(styles, changes, strict=True)
    return [style.finer() if 0 < change < _COARSE else style for style, change in pairs]


def _refilled(cell: str, value: str) -> str:
    """The cell's padding and quotes around another value."""
    return cell[: len(cell) - len(cell.lstrip(PADDING))] + value + cell[len(cell.rstrip(PADDING)) :]


def _protected(cell: str, delimiter: str) -> str:
    if delimiter not in cell or cell.lstrip(" ").startswith('"'):
        return cell
    return '"' + cell.replace('"', '""') + '"'
