"""The named arrays in a text: Octave's saved files, MATLAB's display, literals, or one table."""

import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jmsf.io.text.cells import found_in, number
from jmsf.io.text.grids import read_grid
from jmsf.io.text.hints import TextOptions
from jmsf.io.text.rows import MARK, SPACE, SPACED_COMPLEX, lines, split_cells

OPENING = re.compile(r"\s*(?:(?:\w+\.)?(?:as)?[aA]rray\(\s*|(cat)\(\s*3\s*,\s*)?(?=\[)")
_CLOSING = re.compile(r"(,(shape=\([\d,]*+\)|dtype=[\w.'\"]++))*+\)?(\.?')?;?")  # without spaces
_PADDED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-])(?=[\d.][\d.e+-]*j)")  # as NumPy aligns them
_TOKEN = re.compile(r"[\[\];\n]|[^\s\[\];,]+")
_LINE_END = re.compile(" *\n")
_DEEPEST = 16  # brackets, which is far more than any batch has axes
_WRAPPED = 55  # NumPy breaks a line before column 75, so a shorter one was broken by hand
_OCTAVE_NAME = re.compile(r"^[#%] name: (\S+) *\n(?=[#%] type: )", re.M)
_OCTAVE_TYPES = re.compile(r"(global )?(float |u?int\d+ )?(complex )?(matrix|scalar)")
_ASSIGNMENT = re.compile(r"^ *([A-Za-z][\w.]{0,99})(?:\(:, ?:, ?(\d+)\)|\{(\d+)\})? *=", re.M)
_SCALE = re.compile(r"\s*(\d[\d.]*e[+-]\d+) +\*\s*")
_COLUMNS = re.compile(r"\s*Columns? \d+( (through|and) \d+)?:?\s*")
_IGNORED = re.compile(r"\s*+(>>.*+|import .*+|from \w+ import .*+)?\s*+")


def text_variables(
    text: str, options: TextOptions, passed_over: dict[str, str]
) -> dict[str, Callable[[], np.ndarray]]:
    """Each value reads its array when called, with any lag first."""
    if any(mark in text for mark in ("=", "[", "name:")):
        unix = re.sub(r"\r\n?", "\n", text)
        if _OCTAVE_NAME.search(unix):
            return {
                match[1]: functools.partial(_read_octave, body, line)
                for match, body, line in _sections(_OCTAVE_NAME, unix)
            }
        code = re.sub(r"(?m)(^|(?<=[\s;\]]))[#%].*|^>> ?(\w+ *$)?", "", unix)
        first = next((line for line in lines(code) if not _IGNORED.fullmatch(line)), "")
        if OPENING.match(code) and re.search(r"\[\s*[\[(\d.+\u2212-]", code[:1000]):
            return {"": functools.partial(read_literal, code, 1)}
        if (named := _ASSIGNMENT.match(first)) and (
            not first[named.end() :].strip() or OPENING.match(first, named.end())
        ):
            return _assigned(code)
    return {"": functools.partial(read_grid, text, options, passed_over)}


def _sections(heading: re.Pattern[str], text: str) -> Iterator[tuple[re.Match[str], str, int]]:
    """Each heading, the text up to the next, and the line on which that starts."""
    matches, line, counted = list(heading.finditer(text)), 1, 0
    for match, stop in zip(matches, [*(m.start() for m in matches[1:]), len(text)], strict=True):
        line, counted = line + text.count("\n", counted, match.end()), match.end()
        yield match, text[match.end() : stop], line


def _assigned(code: str) -> dict[str, Callable[[], np.ndarray]]:
    pages: dict[str, list[tuple[int, str, int]]] = {}
    owner = "ans"  # Octave prints a name with nothing after it, and then its pages as those of ans
    for match, body, line in _sections(_ASSIGNMENT, code):
        if not body.strip():
            owner = match[1]
            continue
        name = owner if match[1] == "ans" and match[2] else match[1]
        pages.setdefault(name, []).append((int(match[2] or match[3] or 0), body, line))

    def read(name: str) -> np.ndarray:
        numbers = [page for page, _, _ in pages[name]]
        blocks = [
            read_literal(body, line) if OPENING.match(body) else _read_display(body, line)
            for _, body, line in pages[name]
        ]
        if numbers == [0]:
            return blocks[0]
        if numbers != list(range(1, len(numbers) + 1)) or len({b.shape for b in blocks}) > 1:
            raise ValueError(f"{name} must be given once, or in equal blocks numbered from 1.")
        return np.stack([np.atleast_2d(block) for block in blocks])

    return {name: functools.partial(read, name) for name in pages}


def _read_display(body: str, first_line: int) -> np.ndarray:
    """MATLAB prints a common factor first, and wide matrices some columns at a time."""
    scale = 1.0
    panels: list[list[list[complex]]] = [[]]
    for line, content in enumerate(body.split("\n"), first_line):
        if factor := _SCALE.fullmatch(content):
            scale = float(factor[1])
        elif _COLUMNS.fullmatch(content):
            panels.append([])
        elif not _IGNORED.fullmatch(content):
            panels[-1].append(_numbers(split_cells(content, SPACE), line))
    try:
        return scale * np.hstack([np.array(panel) for panel in panels if panel])
    except ValueError as error:
        raise ValueError(f"The rows after line {first_line} are not a matrix.") from error


def _read_octave(body: str, first_line: int) -> np.ndarray:
    fields = dict(re.findall(r"(?m)^[#%] (\w+): (.*)", body))
    fields = {key: value.rstrip() for key, value in fields.items()}
    if not _OCTAVE_TYPES.fullmatch(fields["type"]):
        raise ValueError(f"Line {first_line} starts an Octave {fields['type']}, not a full matrix.")
    values = []
    for line, content in enumerate(body.split("\n"), first_line):
        if not MARK.match(content):
            pairs = re.sub(r"\(([^(),]+),([^(),]+)\)", r"\1+\2j", content).replace("+-", "-")
            values += _numbers(pairs.split(), line)
    for key in ("ndims", "rows", "columns"):
        if not fields.get(key, "0").isdecimal():
            line = first_line + body.count("\n", 0, body.find(f"{key}: "))
            raise ValueError(f"Line {line} gives {key} as {fields[key][:60]!r}, not as a count.")
    axes = int(fields.get("ndims", 0))
    shape = [int(abs(size)) for size in values[:axes]] or [
        int(fields.get(key, 1)) for key in ("rows", "columns")
    ]
    if len(values) - axes != math.prod(shape):
        raise ValueError(
            f"Line {first_line} announces shape {shape}, but not so many values follow."
        )
    array = np.array(values[axes:]).reshape(shape, order="F" if axes else "C")
    return np.moveaxis(array, -1, -3) if axes > 2 else array


def _numbers(cells: list[str], line: int) -> list[complex]:
    values = []
    for column, cell in enumerate(cells):
        if (value := number(cell)) is None:
            raise ValueError(f"{found_in(cell, line, column)}, not a number.")
        values.append(value)
    return values


def read_literal(text: str, first_line: int) -> np.ndarray:
    """`text` starts with `OPENING`. An array of three axes has its lag first."""
    opening = OPENING.match(text)
    assert opening
    stop = text.rfind("]") + 1
    closing = _CLOSING.fullmatch("".join(text[stop:].split()))
    if not stop or not closing:
        raise ValueError(f"The array in line {first_line} must end at a closing bracket.")
    body = _PADDED_COMPLEX.sub(r"\1", SPACED_COMPLEX.sub(r"\1", text[opening.end() : stop]))
    in_python = "rray" in opening[0] or re.match(r"\[\s*\[", body) is not None
    first_line += opening[0].count("\n")
    arrays = _parse(body, first_line, lines_are_rows=not in_python and _lines_are_rows(body))
    if len(arrays) > 1 and not opening[1]:
        raise ValueError("It holds several arrays in brackets. Put one more pair around them.")
    try:
        array = np.array(arrays if opening[1] else arrays[0])
    except ValueError as error:
        raise ValueError(f"The rows of the array in line {first_line} differ in length.") from error
    if closing[3]:
        array = array.T.conj() if closing[3] == "'" else array.T
    return array


def _lines_are_rows(body: str) -> bool:
    """MATLAB starts a row on each line, where NumPy and Python only ran out of room."""
    lines = [line for line in re.sub(r"\.\.\. *\n", " ", body).split("\n") if line.strip("[] \t")]
    if ";" in body or len(lines) < 2:
        return True
    if lines[0].rstrip().endswith(","):
        return False
    counts = {len(re.findall(r"[^\s,\[\]]+", line)) for line in lines}
    if len(lines[0]) >= _WRAPPED and len(counts) == 1:
        raise ValueError(
            "Its lines may be the rows of a matrix, or one long row. End each row of a matrix "
            "with ';', or join the lines."
        )
    return len(lines[0]) < _WRAPPED


def _parse(body: str, line: int, lines_are_rows: bool) -> list[Any]:
    open_rows: list[list[list[Any]]] = [[[]]]  # the rows so far, of each bracket that is open
    continued = False
    for match in _TOKEN.finditer(body):
        token = match[0]
        if token == "[" and len(open_rows) <= _DEEPEST:
            open_rows.append([[]])
        elif token == "]" and len(open_rows) > 1:
            rows = [row for row in open_rows.pop() if row]
            open_rows[-1][-1].append(rows[0] if len(rows) == 1 else rows)
        elif token in ";\n":
            if len(open_rows) > 1 and (token == ";" or (lines_are_rows and not continued)):
                open_rows[-1].append([])
            line, continued = line + (token == "\n"), False
        elif token == "..." and lines_are_rows and _LINE_END.match(body, match.end()):
            continued = True
        elif (value := number(token)) is not None and len(open_rows) > 1:
            open_rows[-1][-1].append(value)
        else:
            hint = " Print the array in full." if token == "..." else ""
            raise ValueError(f"Line {line} has {token[:60]!r}, not a number.{hint}")
    if len(open_rows) > 1:
        raise ValueError("A bracket in it is never closed.")
    return open_rows[0][0]
