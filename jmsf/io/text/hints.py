"""What the caller may say about a table, so that nothing in it has to be inferred."""

import math
import re
from typing import NamedTuple

from jmsf.core.arguments import as_count
from jmsf.core.messages import Message, option


class TextOptions(NamedTuple):
    decimal: str | None = None
    header: int | None = None  # its line, counted from 1, or 0 if there is none
    first: int | None = None  # the lines of the data
    last: int | None = None
    encoding: str | None = None
    has_index: bool | None = None  # whether an array's first column may be passed over as one

    @classmethod
    def of(
        cls,
        decimal: str | None,
        header: int | None,
        rows: str | None,
        encoding: str | None,
        has_index: bool | None = None,
    ) -> "TextOptions":
        if decimal not in (None, ".", ","):
            raise ValueError(Message(option("decimal"), f" must be '.' or ',', not {decimal!r}."))
        header = None if header is None else as_count(header, "header", 0)
        span = re.fullmatch(r"([1-9]\d*)?[:-]([1-9]\d*)?", ":" if rows is None else str(rows))
        first, last = (int(end) if end else None for end in (span.groups() if span else "00"))
        if not span or not (header or 0) < (first or last or math.inf) <= (last or math.inf):
            rule = "takes the first and the last line of the data, which are below any header"
            examples = f"as in '2:65', '2:' or ':65'. It cannot be {rows!r}."
            raise ValueError(Message(option("rows"), f" {rule}, {examples}"))
        return cls(decimal, header, first, last, encoding, has_index)

    def admits(self, line: int) -> bool:
        return (self.first or (self.header or 0) + 1) <= line <= (self.last or line)
