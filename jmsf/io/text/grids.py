"""A table that holds nothing but an array, and perhaps an index beside it."""

import re

import numpy as np

from jmsf.core.messages import Message, Remedy, option, warn
from jmsf.io.files import FORMAT_VERSION, check_version
from jmsf.io.text.cells import counts_up, found_in, is_blank, is_number, number
from jmsf.io.text.hints import TextOptions
from jmsf.io.text.layout import find_layout
from jmsf.io.text.rows import Row
from jmsf.io.text.table import Table, describe_lines

_OWN_HEADER = re.compile(r"# jmsf format_version=(\d+) shape=(\d{1,18}(?:x\d{1,18}){0,31})")
_INDEX_NAME = re.compile(r"(lags?|k|n|i|index|idx|taps?|bins?|(f|freq\w*|omega|w|hz))\b", re.I)
_TO_KEEP = " To keep it, give ", Remedy("index=False", "--no-index"), "."


def format_grid(array: np.ndarray, delimiter: str) -> str:
    """Rows of numbers with every digit, so that they read back exactly."""
    table = array.reshape(-1, array.shape[-1] if array.ndim > 1 else 1)
    header = f"# jmsf format_version={FORMAT_VERSION} shape={'x'.join(map(str, array.shape))}\n"
    return header + "".join(
        delimiter.join(repr(value).strip("()") for value in row) + "\n" for row in table.tolist()
    )


def read_grid(text: str, options: TextOptions, passed_over: dict[str, str]) -> np.ndarray:
    """The array. Whatever is not part of it is noted in `passed_over`."""
    table = Table.parse(text, _with_numbered_columns(text, options), titled=True)
    skipped: dict[str, list[int]] = {}
    columns = _used_columns(table, skipped)
    names = table.header if len(table.header) >= columns.stop else []
    header = names[columns.start : columns.stop]
    if len(names) == len(table.layout.numeric) and any(names[columns.stop :]):
        raise ValueError(f"Column {columns.stop + 1} has a heading, but no values.")
    if header and is_blank(header[0]) and len(columns) > 1:  # pandas' row numbers or labels
        index = [cell.removesuffix(".0") for cell in table.cells(columns[0])]
        if any(map(is_number, index)) and not counts_up(index):
            raise ValueError("Its first row starts with an empty cell, above no row numbers.")
        columns, header, passed_over["index"] = columns[1:], [], "column 1"

    def cells(row: Row) -> list[str]:
        return row.cells[columns.start : columns.stop]

    mark = table.decimal_mark((row.line, c) for row in table.data_rows({}) for c in cells(row))
    values, lines = [], []
    for row in table.data_rows({}):
        lines.append(row.line)
        for column, cell in zip(columns, cells(row), strict=True):
            if (value := number(cell, mark)) is None:
                raise ValueError(f"{found_in(cell, row.line, column)}, not a number.")
            values.append(value)
    grid = table.with_bulk(np.array(values).reshape(-1, len(columns)), lines, columns)

    if own := _OWN_HEADER.match(text):
        check_version(int(own[1]))
        shape = tuple(map(int, own[2].split("x")))
        if grid.size != np.prod(shape, dtype=float):
            raise ValueError(f"Its first line announces shape {shape}, but it has {grid.shape}.")
        return grid.reshape(shape)
    if skipped.get("summary") and not options.last:
        left_out = f"Line {skipped['summary'][0]} and any below it were taken for a footer."
        warn(Message(left_out, " To say where the data ends, give ", option("rows"), "."))
    passed_over.update(describe_lines(skipped))
    if options.has_index is False:
        return grid
    if _has_index(grid, header[0] if header else ""):
        if not (options.has_index or (header and _INDEX_NAME.match(header[0]))):
            warn(Message("Column 1 counts up, and was passed over as an index.", *_TO_KEEP))
        grid, passed_over["index"] = grid[:, 1:], "column 1"
    elif header and _INDEX_NAME.match(header[-1]) and _has_index(np.roll(grid, 1, 1), header[-1]):
        grid, passed_over["index"] = grid[:, :-1], f"column {columns.stop}"
    return grid


def _used_columns(table: Table, skipped: dict[str, list[int]]) -> range:
    """Without the empty columns at either side. Every row must have all the others."""
    start, stop, shortest = table.width, 0, None
    for row in table.data_rows(skipped):
        used = [i for i, cell in enumerate(row.cells) if not is_blank(cell)] or [0]
        start, stop = min(start, used[0]), max(stop, used[-1] + 1)
        if shortest is None or len(row.cells) < len(shortest.cells):
            shortest = row
    if shortest and (length := len(shortest.cells)) < stop:
        raise ValueError(
            f"Line {shortest.line} has {length - start} values where others have {stop - start}."
        )
    return range(start, stop)


def _is_blocks(rows: int, columns: int) -> bool:
    return min(rows, columns) > 0 and max(rows, columns) % min(rows, columns) == 0


def _with_numbered_columns(text: str, options: TextOptions) -> TextOptions:
    """pandas heads unnamed columns 0, 1, 2. The shape can tell whether that is a row too many."""
    if not re.match(r"\W{0,3}[01]\W{1,4}[12]\b", text):
        return options
    layout = find_layout(text, options, titled=True)
    first, width = layout.typical[0], len(layout.numeric)
    if options.header is not None or options.first or width < 2 or not counts_up(first.cells):
        return options
    count = sum(bool(line.strip()) for line in text.splitlines())
    if first.line > 1 or _is_blocks(count, width) == _is_blocks(count - 1, width):
        return options
    if is_header := not _is_blocks(count, width):
        taken = "Line 1 counts up, and was passed over as a header. To keep it, give "
        warn(Message(taken, option("header", 0), "."))
    return options._replace(header=int(is_header))


def _has_index(grid: np.ndarray, heading: str) -> bool:
    """Whether the first column holds lags or frequencies, once for each row of a block."""
    r, name = grid.shape[1] - 1, _INDEX_NAME.match(heading)
    first = grid[:, 0].real
    index = first[:: max(r, 1)]
    if r == 0 or len(index) < (2 if name else 3) or not np.isfinite(first).all():
        return False
    per_block = np.array_equal(np.repeat(index, r), first)
    step, frequencies = index[1] - index[0], not name or name[2]
    places = np.arange(len(index))
    # NumPy's frequencies jump to the negative ones halfway. Printed ones are rounded.
    wrapped = np.where(index < 0, places - len(index), places)
    unit = np.abs(index).max() / np.abs(wrapped).max()
    is_grid = step > 0 and np.allclose(index, wrapped * unit, rtol=0, atol=unit / 10)
    is_lags = np.array_equal(index, index[0] + places) and (
        index[0] in (0, -index[-1]) or (index[0] == 1 and (name or not _is_blocks(*grid.shape)))
    )
    if per_block and (is_lags or (is_grid and frequencies)):
        return True
    if name and (np.diff(first) > 0).all():
        raise ValueError(
            f"Its first column, {heading!r}, is an index that cannot be followed. Lags must run "
            "from 0 or -n in steps of 1, and frequencies evenly from 0, each beside all the rows "
            "of its block."
        )
    return False
