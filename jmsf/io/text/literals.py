"""Arrays in brackets, as MATLAB, NumPy and Python write them."""

import re
from typing import Any

import numpy as np

from jmsf.io.text.cells import number
from jmsf.io.text.rows import SPACED_COMPLEX

OPENING = re.compile(r"\s*(?:(?:\w+\.)?(?:as)?[aA]rray\(\s*|(cat)\(\s*3\s*,\s*)?(?=\[)")
_CLOSING = re.compile(r"(,(shape=\([\d,]*+\)|dtype=[\w.'\"]++))*+\)?(\.?')?;?")  # without spaces
_PADDED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-])(?=[\d.][\d.e+-]*j)")  # as NumPy aligns them
_TOKEN = re.compile(r"[\[\];\n]|[^\s\[\];,]+")
_LINE_END = re.compile(" *\n")
_DEEPEST = 16  # brackets, which is far more than any batch has axes
_WRAPPED = 55  # NumPy breaks a line before column 75, so a shorter one was broken by hand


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
