"""Write new values in the way that a column's own are written."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jmsf.io.text.cells import tidy

_PARTS = re.compile(r"[+-]?(\d*)(?:\.(\d*))?(?:([eEdD])([+-]?\d+))?")
_ALL_DIGITS = 15  # a column with as many was written without rounding
_FRACTION = "", "000001", "", ""  # one such as 9/16 counts as having six decimals


class Style(NamedTuple):
    notation: str  # the letter of a format: "f", "e", "E", or "g" where both are used
    digits: int
    unit: float  # of the last place that is written
    decimal: str
    separator: str  # of thousands

    @classmethod
    def of(cls, cells: Sequence[str], decimal: str) -> "Style":
        places, significant, exponents, separator, letters = 0, 1, [], "", set()
        for cell in map(tidy, cells):
            if grouped := re.match(r"[+-]?\d+([^\d/eEdD])\d{3}", cell.partition(decimal)[0]):
                separator, cell = grouped[1], cell.replace(grouped[1], "")
            parts = _PARTS.fullmatch(cell.replace(decimal, "."))
            whole, after, letter, exponent = parts.groups("") if parts else _FRACTION
            letters.add(letter and "Ee"[letter.islower()])
            places = max(places, len(after))
            significant = max(significant, len((whole + after).lstrip("0")))
            exponents += [int(exponent or 0) - len(after)] * bool((whole + after).strip("0"))
        unit = 10.0 ** max(min(exponents, default=0), -300)
        if len(letters) > 1 or (significant >= _ALL_DIGITS and not any(letters)):
            return cls("g", significant, unit, decimal, separator)
        return cls(letters.pop() or "f", places, unit, decimal, separator)

    def finer(self) -> "Style":
        return self._replace(digits=self.digits + 1)

    def format(self, value: float) -> str:
        shortest = self.notation == "g" and self.digits > _ALL_DIGITS
        precision = "" if shortest else f".{self.digits}{self.notation}"
        text = f"{value:z{'_' * bool(self.separator)}{precision}}"
        return text.replace(".", self.decimal).replace("_", self.separator)
