"""Recordings of several channels, from a table, an array or a sound."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jmsf.core.arguments import as_numpy, check_finite
from jmsf.core.messages import Message, option
from jmsf.io import containers, text
from jmsf.io.files import reading
from jmsf.io.sound import read_sound
from jmsf.io.text.encoding import read_text
from jmsf.io.text.hints import TextOptions
from jmsf.io.text.table import Table, describe_lines


class Recording(NamedTuple):
    samples: np.ndarray  # (trials, channels, samples)
    names: list[str]
    rate: float | None  # in hertz, if the file says
    passed_over: dict[str, str]


def read_recording(
    path: Path,
    columns: list[str],
    variable: str | None,
    trial_axis: int | None,
    options: TextOptions,
) -> Recording:
    """`columns` chooses among the channels, by heading or by number from 1."""
    suffix = containers.suffix_of(path, (*containers.SUFFIXES, ".wav"))
    with reading(path):
        if suffix in text.SUFFIXES:
            return _from_table(Table.parse(read_text(path, options.encoding)[0], options), columns)
        if suffix == ".wav":
            sound = read_sound(path)
            samples, rate = sound.samples.T[None], sound.rate
        else:
            array = containers.choose(containers.open_variables(path, options), variable, "data")
            samples, rate = _arranged(as_numpy(array, "It"), trial_axis, suffix), None
        check_finite(samples, "It")
        names = [str(number + 1) for number in range(samples.shape[1])]
        if unknown := [name for name in columns if name not in names]:
            raise ValueError(f"Its channels are 1 to {len(names)}, and none is {unknown[0]!r}.")
    chosen = list(dict.fromkeys(columns)) or names
    return Recording(samples[:, [int(name) - 1 for name in chosen]], chosen, rate, {})


def _arranged(array: np.ndarray, trial_axis: int | None, suffix: str) -> np.ndarray:
    """Time is the longer of the two axes that are not the trials'."""
    if array.ndim not in (2, 3) or not (trial_axis is None or array.ndim == 3 > trial_axis >= -3):
        raise ValueError(
            f"It has shape {array.shape}, but needs an axis for the channels, one for time, and "
            "if it has trials one for those."
        )
    if array.ndim == 3 and trial_axis is None:
        trial_axis = -1 if suffix == ".mat" else 0  # where MATLAB's users and NumPy's keep them
        if array.shape[trial_axis] == max(array.shape):
            doubt = f"It has shape {array.shape}. Say which axis holds the trials, from 0, with "
            raise ValueError(Message(doubt, option("trial_axis"), "."))
    trials = array[None] if trial_axis is None else np.moveaxis(array, trial_axis, 0)
    return trials if trials.shape[1] <= trials.shape[2] else trials.swapaxes(1, 2)


def _from_table(table: Table, names: list[str]) -> Recording:
    """By default every column of numbers is a channel, but for one that only ever rises."""
    indices = list(dict.fromkeys(map(table.find_column, names))) or table.numeric
    columns = table.read(indices)
    header = table.header if len(table.header) >= len(table.layout.numeric) else []
    labels = np.array([header[i] if header and header[i] else str(i + 1) for i in indices])
    clocks = (np.diff(columns.values, axis=0) > 0).all(axis=0) & (not names)
    passed_over = describe_lines(columns.passed_over)
    if clocks.any():
        passed_over["time"] = f"column {', '.join(labels[clocks])}"
    return Recording(columns.values.T[None, ~clocks], labels[~clocks].tolist(), None, passed_over)
