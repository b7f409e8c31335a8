"""What one cell holds: a number, a word, or something meant as a number."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from jmsf.core.messages import Message, option

_SIGNS = dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013\u2014"), "-") | {0x2044: "/"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,. '\u2019]\d{3})+")
_FRACTION = re.compile(r"([+-]?\d+(?:\.\d*)?) ?/ ?(\d+(?:\.\d*)?)")
_MISSING = re.compile(r"#?n/?a|null|none|missing|#[a-z/0]+[!?]", re.IGNORECASE)
_FUNCTION = re.compile(
    r"(\b\w++\.)?(sqrt|exp|log\d*|ln|sin|cos|tan|pow|abs|float\d*|complex\d*) ?(?=[(\d])",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(
    r"([$\u20ac\xa3]) ?-?[\d.,]+|[+-]?\d[\d.,]*(?:[eE][+-]?\d+)? ?([^\d\s.,:/+-]{1,4})"
)
_LONGEST_NUMBER = 1000  # characters; this bounds the time that patterns take on a hostile cell
PADDING = " \t\"'\u00a0\u200b\ufeff\x1a"


def tidy(cell: str) -> str:
    # Normalizing would turn 10 squared into 102, and one and a half into 11/2.
    plain = cell.isascii() or any(unicodedata.category(c) == "No" for c in cell)
    return (cell if plain else unicodedata.normalize("NFKC", cell)).translate(_SIGNS).strip(PADDING)


def number(cell: str, decimal: str = ".") -> float | complex | None:
    if "_" in cell or len(cell) > _LONGEST_NUMBER:
        return None
    if decimal == ".":
        try:
            return float(cell)
        except ValueError:
            pass
    text = tidy(cell)
    whole, mark, rest = text.partition(decimal)
    if _GROUPED.fullmatch(whole):
        text = re.sub(r"[^\d+-]", "", whole) + mark + rest
    if {".": ",", ",": "."}[decimal] in text:
        return None
    text = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", text.replace(",", "."))  # Fortran's exponent
    if fraction := _FRACTION.fullmatch(text):
        return float(fraction[1]) / float(fraction[2]) if float(fraction[2]) else None
    try:
        return float(text)
    except ValueError:
        text = re.sub(r"(?<=[\d.])\*?[iI](?=\)?$)", "j", re.sub(r" *([+-]) *", r"\1", text))
    try:
        return complex(text) if re.search(r"[\d.]j", text) else None
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_blank(cell: str) -> bool:
    return not cell.strip(PADDING)


def is_word(cell: str) -> bool:
    """Whether a cell is surely text, and not a formula, a slip of the finger or a missing value."""
    text = tidy(cell)[:_LONGEST_NUMBER]
    if not text or is_number(cell) or _MISSING.fullmatch(text):
        return False
    text = re.sub(r"(?i)(\b\w++\.)?\bpi\b|\u03c0", "3", _FUNCTION.sub("", text))
    if not any(map(str.isnumeric, text)):
        return text[0] not in "+-.?"
    letters = sum(map(str.isalpha, text))
    return letters > 1 or (letters == 1 and not re.search(r"^[\W\d]|[.,]\d", text))


def counts_up(cells: Sequence[str]) -> bool:
    """Whether these are row or column numbers, from 0 or from 1."""
    return any(all(tidy(cell) == str(i) for i, cell in enumerate(cells, first)) for first in (0, 1))


def has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def filled(cells: Iterable[str]) -> list[str]:
    return [cell for cell in cells if not is_blank(cell)]


def unit_of(cell: str) -> str | None:
    """What stands beside a number, as in `20.5%` or `0.3 V`."""
    match = None if is_number(cell) else _WITH_UNIT.fullmatch(tidy(cell)[:_LONGEST_NUMBER])
    return match and (match[1] or match[2])


def decimal_mark(cells: Iterable[tuple[int, str]], usual: str) -> str:
    """The mark that these cells, each with its line, prove. Without any marks it is the `usual`."""
    doubtful: dict[str, tuple[int, str]] = {}
    points, hundreds = False, False
    for line, cell in cells:
        if "," in cell and is_number(cell):
            readings = [mark for mark in ".," if number(cell, mark) is not None]
            if len(readings) == 1:
                return readings[0]
            doubtful.setdefault(",", (line, tidy(cell)))
        elif "." in cell and not points and is_number(cell):
            points = number(cell, ",") is None
            doubtful.setdefault(".", (line, tidy(cell)))
        elif not (hundreds or points):
            hundreds = tidy(cell).lstrip("+-").isdigit() and len(tidy(cell).lstrip("+-0")) == 3
    # Beside a plain 945, the point of 1.004 may well separate thousands.
    mark = "," if "," in doubtful else "." if hundreds or usual == "," else None
    if mark in doubtful and not points:
        raise either_decimal(*doubtful[mark], "a number with decimals, or one with thousands")
    return "." if doubtful else usual


def either_decimal(line: int, cell: str, readings: str) -> ValueError:
    marks = option("decimal", ","), " or ", option("decimal", ".")
    return ValueError(
        Message(f"Line {line} has {cell!r}, which is {readings}. Give ", *marks, " to say which.")
    )


def found_in(cell: str, line: int, column: int) -> str:
    found = "an empty cell" if is_blank(cell) else repr(cell.strip()[:60])
    return f"Line {line}, column {column + 1} has {found}"
