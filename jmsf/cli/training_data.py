"""Read a file of any kind that holds an image or a signal, where only its numbers matter."""

from pathlib import Path

import numpy as np

from jmsf.core.arguments import as_numpy
from jmsf.io import containers, text
from jmsf.io.files import reading
from jmsf.io.images import formats
from jmsf.io.sound import read_sound
from jmsf.io.text.columns import read_columns
from jmsf.io.text.encoding import read_text
from jmsf.io.text.hints import TextOptions
from jmsf.io.text.table import Table


def read_samples(path: Path) -> np.ndarray:
    """Colours and the channels of a sound are averaged. A table must have one column of numbers."""
    suffix = containers.format_of(path, (*formats.SUFFIXES, ".npy", ".wav", *text.SUFFIXES))
    if suffix in formats.SUFFIXES:
        picture = formats.read_picture(path)
        return picture.pixels[..., picture.bands].mean(axis=-1)
    with reading(path):
        if suffix == ".wav":
            return read_sound(path).samples.mean(axis=1)
        if suffix == ".npy":
            return as_numpy(containers.choose(containers.open_variables(path), None), "It")
        table = Table.parse(read_text(path)[0], TextOptions())
        return read_columns(table, [table.find_column(None)]).values[:, 0]
