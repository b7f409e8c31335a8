"""Act on the options that several commands share."""

from pathlib import Path
from typing import Any

import jmsf
from jmsf.io.containers import NAMED_SUFFIXES, suffix_of
from jmsf.io.files import check_destination
from jmsf.io.text.hints import TextOptions

PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def check_output(output: Path | None, suffixes: tuple[str, ...], *inputs: Path) -> None:
    """Refuse a bad output before any work is done."""
    if output is not None:
        suffix_of(output, suffixes)
        check_destination(output, *inputs)


def open_bank(name: str, prefilter: str | None = None) -> jmsf.FilterBank:
    """A bank from the catalog or from a file."""
    is_file = Path(name).suffix.lower() in NAMED_SUFFIXES
    return jmsf.bank(jmsf.io.load_bank(name) if is_file else name, prefilter=prefilter)


def for_text(asked: Any) -> TextOptions:
    """What the flags of a command that reads tables say about them."""
    index = getattr(asked, "index", None)
    return TextOptions.of(asked.decimal, asked.header, asked.rows, asked.encoding, index)
