"""Tables of numbers in text, as people and spreadsheets really save them."""

import codecs
import csv
import dataclasses
import io
import re
import unicodedata
from pathlib import Path

import numpy as np

from jmsf.limits import MAX_TEXT_BYTES, check_size

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")

_COMMENT = re.compile(r"(^|\s)(#|%|//)(?![A-Z]+[/!?]).*")  # but not a spreadsheet's #N/A or #REF!
_DASHES = dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013\u2014"), "-")
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) ([+-]) (?=[\d.][\d.eE+-]*[ij]\b)")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,. '\u2019]\d{3})+")
_WITHOUT_POINT = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_MISSING = re.compile(r"#?n/?a|null|none|missing|#[a-z/0]+[!?]", re.IGNORECASE)


def read_text(path: Path) -> str:
    """Decode by the byte-order mark, or else as UTF-16, UTF-8 or Windows' Western code page."""
    check_size("the size of a text file in bytes", path.stat().st_size, MAX_TEXT_BYTES)
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if raw.count(0) > len(raw) // 4:
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


@dataclasses.dataclass(frozen=True)
class Table:
    lines: list[str]
    delimiter: str  # a space stands for any run of white space
    decimal: str
    header: list[str]
    rows: dict[int, list[str]]  # the cells of each line of data, by its index in `lines`

    @property
    def width(self) -> int:
        return len(next(iter(self.rows.values())))

    def find_column(self, name: str | None) -> int:
        """A column by heading, or by number from 1. By default, the only one with numbers."""
        headings = [_tidy(heading).lower() for heading in self.header]
        first = next(iter(self.rows.values()))
        if name is None:
            matches = [i for i, cell in enumerate(first) if _looks_numeric(cell)]
        else:
            matches = [i for i, heading in enumerate(headings) if heading == _tidy(name).lower()]
            matches = matches or [i for i in range(self.width) if name == str(i + 1)]
        if len(matches) != 1:
            choices = f"one of {self.header}, or " if self.header else ""
            problem = "It has several columns" if name is None else f"No single column is {name!r}"
            raise ValueError(f"{problem}. Set --column to {choices}1 to {self.width}.")
        return matches[0]

    def column(self, index: int) -> np.ndarray:
        values = []
        for line, cells in self.rows.items():
            if (value := _number(cells[index], self.decimal)) is None:
                found = repr(cells[index]) if cells[index].strip() else "an empty cell"
                raise ValueError(f"Line {line + 1}, column {index + 1} has {found}, not a number.")
            values.append(value)
        return np.array(values)

    def numbers(self) -> np.ndarray:
        # pandas writes its row numbers or labels under an empty heading.
        numbered = bool(self.header) and not self.header[0].strip() and self.width > 1
        index = [cells[0] for cells in self.rows.values()]
        if numbered and any(map(_looks_numeric, index)) and not _counts_up(index):
            raise ValueError("Its first row starts with an empty cell, above no row numbers.")
        return np.stack([self.column(i) for i in range(numbered, self.width)], axis=1)

    def with_column(self, index: int, values: np.ndarray) -> str:
        """The text with one column replaced, and every other cell and comment as it was."""
        lines = list(self.lines)
        for (line, cells), value in zip(self.rows.items(), values.tolist(), strict=True):
            changed = [*cells[:index], repr(value).replace(".", self.decimal), *cells[index + 1 :]]
            joined = io.StringIO()
            csv.writer(joined, delimiter=self.delimiter, lineterminator="").writerow(changed)
            lines[line] = joined.getvalue() + lines[line][len(_uncommented(lines[line])) :]
        return "\n".join(lines) + "\n"


def parse_table(text: str, decimal: str | None = None) -> Table:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    lines = text.rstrip("\x1a").splitlines()
    content = {i: _uncommented(line) for i, line in enumerate(lines)}
    content = {i: line for i, line in content.items() if re.search(r'[^\s,;|"]', line)}
    # Titles and headers come first, so the later lines show best how the data is written.
    delimiter = _delimiter(list(content.values())[len(content) // 2 :], decimal)
    rows = {i: _cells(line, delimiter) for i, line in content.items()}

    header: list[str] = []
    for index in list(rows):
        if not _is_heading(rows[index], rows[next(reversed(rows))], delimiter):
            break
        header = rows.pop(index)
    if not rows:
        raise ValueError("It holds no numbers.")
    header, rows = _rectangular(header, rows)
    return Table(lines, delimiter, decimal or _decimal_mark(rows), header, rows)


def _uncommented(line: str) -> str:
    found = _COMMENT.search(line)
    # Past the first column, a mark that more cells follow is the user's text and no comment.
    is_comment = found and (
        not line[: found.start()].strip() or not re.search(r'[,;\t"]', found[0][1:])
    )
    return line[: found.start()] if found and is_comment else line


def _delimiter(lines: list[str], decimal: str | None) -> str:
    bare = [re.sub(r'"[^"]*"', "x", line).strip() for line in lines]
    for mark in ";\t|":
        # Tabs that only pad comma-separated cells are not the delimiter.
        if any(mark in line.rstrip(mark).replace(",\t", ",") for line in bare):
            return mark
    if decimal == "," or not any("," in line for line in bare):
        return " "
    words = [word for line in bare for word in line.translate(_DASHES).split()]
    if decimal == "." or not all(map(_WITHOUT_POINT.fullmatch, words)):
        return ","
    # Only digits and commas: "0,25" is one number or two.
    if any(re.search(r"\s|,0\d|-0,", line) or "," not in line for line in bare):
        return " "
    if all(re.match(r"\S?\d{1,3},", line) for line in bare) and re.search(
        r",\d{4}", " ".join(bare)
    ):
        raise ValueError(
            f"The line {lines[-1]!r} is either one number with a decimal comma or two numbers. "
            "Set decimal to ',' or '.'."
        )
    return ","


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(_SPACED_COMPLEX.sub(r"\1", line).rstrip(" ;").split())
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _is_heading(cells: list[str], last: list[str], delimiter: str) -> bool:
    """Whether a line before the data is a title or a header, and not data with a mistake in it."""
    filled = [cell for cell in cells if cell.strip()]
    numeric = [_looks_numeric(cell) for cell in filled]
    if any(_MISSING.fullmatch(cell.strip()) for cell in filled):
        return False
    if not any(numeric):
        return any(cell.strip(" \"'")[:1] not in "+-.0123456789" for cell in filled)
    if not cells[0].strip() and last[0].strip():  # pandas' unnamed index, then column numbers
        return _counts_up(filled)
    if numeric[0] or not re.search(r"[^\W\d]{2}", filled[0]):
        return False
    numbers_columns = delimiter == " " or (len(filled) > 2 and _counts_up(filled[1:]))
    return len(cells) != len(last) or (numbers_columns and _looks_numeric(last[0]))


def _counts_up(cells: list[str]) -> bool:
    """Whether these are row or column numbers, from 0 or from 1."""
    return any(
        all(_tidy(cell) == str(i) for i, cell in enumerate(cells, first)) for first in (0, 1)
    )


def _rectangular(
    header: list[str], rows: dict[int, list[str]]
) -> tuple[list[str], dict[int, list[str]]]:
    """Drop the empty columns at either side, and check that every row has all the others."""
    used = [i for cells in rows.values() for i, cell in enumerate(cells) if cell.strip()]
    start, stop = min(used), max(used) + 1
    for line, cells in rows.items():
        if len(cells) < stop:
            raise ValueError(
                f"Line {line + 1} has {len(cells) - start} values where others have {stop - start}."
            )
    heading = header[start:stop] if len(header) >= stop else []
    return heading, {line: cells[start:stop] for line, cells in rows.items()}


def _decimal_mark(rows: dict[int, list[str]]) -> str:
    cells = {_tidy(cell): line for line, row in rows.items() for cell in row if "," in cell}
    commas = [cell for cell in cells if _looks_numeric(cell)]
    if not commas:
        return "."
    if any(_number(cell, ".") is None for cell in commas):
        return ","
    others = [cell for row in rows.values() for cell in row if "." in cell and _looks_numeric(cell)]
    if any(_number(cell, ",") is None for cell in others):
        return "."
    raise ValueError(
        f"In line {cells[commas[0]] + 1}, the comma of {commas[0]!r} may be a decimal mark or a "
        "thousands separator. Set decimal to ',' or '.'."
    )


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).translate(_DASHES).strip(" \t\"'\u200b\ufeff")


def _looks_numeric(cell: str) -> bool:
    return _number(cell, ".") is not None or _number(cell, ",") is not None


def _number(cell: str, decimal: str) -> float | complex | None:
    text = _tidy(cell)
    whole, mark, fraction = text.partition(decimal)
    if _GROUPED.fullmatch(whole):
        text = re.sub(r"[^\d+-]", "", whole) + mark + fraction
    if {".": ",", ",": "."}[decimal] in text or "_" in text:
        return None
    text = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", text.replace(",", "."))  # Fortran's exponent
    try:
        return float(text)
    except ValueError:
        text = re.sub(r"(?<=[\d.])\*?[iI](?=\)?$)", "j", re.sub(r" *([+-]) *", r"\1", text))
    try:
        return complex(text) if re.search(r"[\d.]j", text) else None
    except ValueError:
        return None


def format_table(table: np.ndarray, delimiter: str) -> str:
    """Rows of numbers with every digit, so that they read back exactly."""
    return "".join(
        delimiter.join(repr(value).strip("()") for value in row) + "\n" for row in table.tolist()
    )
