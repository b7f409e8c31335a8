"""What a command prints: its answer first, and then each figure with what it means."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import typer

from jmsf.core.display import readable
from jmsf.io.containers import to_json

PASSED_OVER = "what in the file is not data"
_WIDEST_ALIGNED = 20  # characters of a value; the meaning of a longer one just follows it


def print_json(summary: Mapping[str, Any], **arrays: Any) -> None:
    finite = {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in summary.items()
    }
    listed = {name: to_json(np.asarray(array)) for name, array in arrays.items()}
    typer.echo(json.dumps(finite | listed, indent=2))


def print_text(answer: str, summary: Mapping[str, Any], meanings: Mapping[str, str]) -> None:
    """Only the figures that have a meaning are shown, and in that order."""
    rows = [
        (key.replace("_", " "), readable(summary[key]), meaning)
        for key, meaning in meanings.items()
        if summary.get(key) not in (None, [], {})
    ]
    labels = max(len(label) for label, _, _ in rows)
    values = max((len(value) for _, value, _ in rows if len(value) <= _WIDEST_ALIGNED), default=0)
    typer.echo(f"{answer}\n")
    for label, value, meaning in rows:
        typer.echo(f"{label:{labels}}  {value:{values}}  {meaning}")


def with_all_digits(array: Any) -> str:
    return np.array2string(np.asarray(array), precision=15, suppress_small=True, max_line_width=100)
