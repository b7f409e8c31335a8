"""Split text into rows and cells, and keep the characters that each came from."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jmsf.io.text.cells import is_number

SPACE = " "  # as a delimiter, any run of white space

MARK = re.compile(r"\s*(#|%|//|```)(?![A-Z]+[/!?])")  # but not a spreadsheet's #N/A or #REF!
SPACED_COMPLEX = re.compile(r"(?<=[\d.]) ([+-]) (?=[\d.][\d.eE+-]*[ij]\b)")
_LABEL = re.compile(r"\s*#\w\S*\s*")
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_REMARK = re.compile(r'\s(#|%|//)(?![A-Z]+[/!?])[^,;|\t"]{0,1000}$')
_TIMESTAMP = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:[\d:.,+Z-]+(?: [AP]M)?(?!\S)"
_WORD = re.compile(rf'"[^"]*"(?!\S)|{_TIMESTAMP}|\S+?(?: [+-] [\d.][\d.eE+-]*[ij])?(?=;?(?:\s|$))')


class Row(NamedTuple):
    line: int  # its first, counted from 1
    body: str
    end: str  # any remark, and the line ending
    cells: list[str]

    @property
    def marked(self) -> bool:
        """Whether it starts as a comment does."""
        return MARK.match(self.body) is not None and bool(self.cells[0].strip())

    @property
    def is_labelled(self) -> bool:
        """Whether its mark could be part of a label such as #1, with data after it."""
        return _LABEL.fullmatch(self.cells[0]) is not None and any(map(is_number, self.cells[1:]))

    def spans(self, delimiter: str) -> list[tuple[int, int]]:
        """Where each cell stands in `body`, with its quotes and padding."""
        if delimiter == SPACE:
            return [word.span() for word in _WORD.finditer(self.body) if word[0] != ";"]
        pieces, spans, start = iter(self.body.split(delimiter)), [], 0
        for cell in self.cells:
            length = sum(len(next(pieces)) + 1 for _ in range(cell.count(delimiter) + 1))
            spans.append((start, start + length - 1))
            start += length
        return spans


def lines(text: str) -> Iterator[str]:
    """Unlike `str.splitlines`, this leaves form feeds and the like inside their cells."""
    return (match[0] for match in _LINE.finditer(text))


def split_rows(text: str, delimiter: str, left_out: range = range(1, 1)) -> Iterator[Row]:
    """The lines that have been `left_out` of the text still count."""
    numbers = itertools.chain(range(1, left_out.start), itertools.count(left_out.stop))
    numbered = zip(numbers, lines(text), strict=False)
    for number, line in numbered:
        body = line.rstrip("\r\n")
        head = body if delimiter == SPACE else body.partition(delimiter)[0]
        marked = False
        if "#" in body or "%" in body or "//" in body:
            marked = bool(MARK.match(head)) and not _LABEL.fullmatch(head)
            if not marked and (remark := _REMARK.search(body)) and body.count('"') % 2 == 0:
                body = body[: remark.start() + (remark[0][0] == delimiter != SPACE)]
        if delimiter != SPACE and '"' in body and not marked:
            yield _quoted_row(number, body, line, numbered, delimiter)
        else:
            yield Row(number, body, line[len(body) :], split_cells(body, delimiter))


def split_cells(body: str, delimiter: str) -> list[str]:
    """The cells of a single line."""
    if delimiter == SPACE:
        return [word for word in _WORD.findall(body) if word != ";"]
    if '"' in body:
        return next(csv.reader([body[: csv.field_size_limit()]], **_dialect(delimiter)))
    return body.split(delimiter)


def _dialect(delimiter: str) -> dict:
    return {"delimiter": delimiter, "skipinitialspace": True}


def _quoted_row(
    number: int, body: str, line: str, later: Iterator[tuple[int, str]], delimiter: str
) -> Row:
    taken = [line]

    def continuation() -> Iterator[str]:
        for _, following in later:
            taken.append(following)
            yield following
        raise csv.Error

    try:
        cells = next(csv.reader(itertools.chain([body], continuation()), **_dialect(delimiter)))
        if len(taken) > 1:  # a stray quote must not swallow rows, so this one has to be exact
            cells = next(csv.reader(taken, strict=True, **_dialect(delimiter)))
            line = "".join(taken)
            body = line.rstrip("\r\n")
    except csv.Error as error:
        raise ValueError(f"Line {number} opens a quote that is not closed.") from error
    return Row(number, body, line[len(body) :], cells)
