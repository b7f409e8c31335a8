"""The named arrays in a text: Octave's saved files, MATLAB's display, literals, or one table."""

import functools
import math
import re
from collections.abc import Callable, Iterator

import numpy as np

from jmsf.io.text.cells import found_in, number
from jmsf.io.text.grids import read_grid
from jmsf.io.text.hints import TextOptions
from jmsf.io.text.literals import OPENING, read_literal
from jmsf.io.text.rows import MARK, SPACE, lines, split_cells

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
