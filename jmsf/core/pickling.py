"""Load the pickles of earlier releases."""

import dataclasses
from typing import Any


def with_new_fields(module: Any, state: dict[str, Any]) -> None:
    """A `__setstate__` that gives a field which the pickle lacks its default."""
    fields = dataclasses.fields(module)
    defaults = {x.name: x.default for x in fields if x.default is not dataclasses.MISSING}
    vars(module).update(defaults | state)
