"""Recordings of several channels, from a table, an array or a sound."""

import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jmsf.cli import flags, roles
from jmsf.cli.clocks import order_of, steadiness, usual_step
from jmsf.cli.options import for_text
from jmsf.cli.roles import Column, Role
from jmsf.core.arguments import as_numpy
from jmsf.core.display import counted
from jmsf.core.messages import Message, option
from jmsf.io import containers
from jmsf.io.files import reading
from jmsf.io.sound import read_sound
from jmsf.io.text.columns import read_columns
from jmsf.io.text.encoding import read_text
from jmsf.io.text.table import Table, describe_lines

_UNITS = {r"ms|msec|millis\w*": 1e-3, r"[u\u00b5\u03bc]s|usec|micros\w*": 1e-6, "ns": 1e-9}
_UNITS |= {r"s|sec\w*": 1, r"min\w*": 60, "h|hours?": 3600, "days?": 86_400}
_WIDE = 10  # columns for each row, which no scan of many regions at few times comes near


class Recording(NamedTuple):
    samples: np.ndarray  # (trials, channels, samples)
    names: list[str]
    rate: float | None  # in hertz, if the file says
    passed_over: dict[str, str]
    findings: list[str]  # that may bear on the answer
    by_a_clock: bool = False  # whether the rate was found from a column of times


def read_recording(asked: flags.Granger) -> Recording:
    path, options = asked.file, for_text(asked)
    suffix = containers.format_of(path, (*containers.SUFFIXES, ".wav"))
    with reading(path):
        if suffix == containers.TEXT and not asked.variable:
            text = read_text(path, options.encoding)[0]
            return _from_table(Table.parse(text, options), asked)
        if suffix == ".wav":
            sound = read_sound(path)
            return _from_array(sound.samples.T[None], None, asked, sound.rate)
        variables = containers.open_variables(path, options)
        names: list[str | None] = [*dict.fromkeys(asked.variable or ())] or [None]
        arrays = [as_numpy(containers.choose(variables, name, "data"), "It") for name in names]
        if len(arrays) == 1:
            found = _from_array(x := _arranged(arrays[0], asked.trial_axis, suffix), None, asked)
        else:
            x = _side_by_side(arrays, asked.trial_axis)
            found = _from_array(x, [*map(str, names)], asked)
    if len(x) > 1 and asked.trial_axis is None:
        read = f"{len(x)} trials of {x.shape[1]} channels and {x.shape[2]} samples"
        found.findings.append(f"It was read as {read}. If that is wrong, give --trial-axis.")
    return found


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


def _side_by_side(arrays: list[np.ndarray], trial_axis: int | None) -> np.ndarray:
    """Each is one channel, whose trials are on its shorter axis unless the caller names one."""
    channels = [np.atleast_2d(array.squeeze()) for array in arrays]
    if len(shapes := {x.shape for x in channels}) > 1 or channels[0].ndim > 2:
        raise ValueError(
            f"Each variable is a channel, and needs one shape of up to two axes: {shapes}."
        )
    axis = int(np.argmin(channels[0].shape)) if trial_axis is None else trial_axis % 2
    return np.stack([x.T if axis else x for x in channels], axis=1)


def _from_array(
    x: np.ndarray, names: list[str] | None, asked: flags.Granger, rate: float | None = None
) -> Recording:
    names = names or [str(number + 1) for number in range(x.shape[1])]
    if np.iscomplexobj(x) or not x.size:
        raise ValueError("It needs two or more channels of real numbers.")
    if not np.isfinite(x).all():
        _, channel, sample = np.argwhere(~np.isfinite(x))[0]
        raise ValueError(f"Channel {names[channel]} has NaN or inf, first in sample {sample + 1}.")

    def find(name: str) -> int:
        if name not in names:
            raise ValueError(f"Its channels are {names[0]} to {names[-1]}, and none is {name!r}.")
        return names.index(name)

    series = x.swapaxes(0, 1).reshape(len(names), -1).astype(float)
    columns = [
        Column(name, Role.CHANNEL, "is not among the chosen", own)
        if rate
        else roles.of_numbers(name, own)
        for name, own in zip(names, series, strict=True)
    ]
    found = _settled(columns, asked, find, "sample", np.arange(series.shape[1]) + 1, len(x))
    return found._replace(rate=rate) if rate else found


def _from_table(table: Table, asked: flags.Granger) -> Recording:
    chosen = [*map(table.find_column, asked.column or ())]
    # A hole in a column that was not chosen is no reason to refuse the table.
    whole = table.without_holes() if chosen else table.numeric
    read = read_columns(table, numeric := sorted({*chosen, *whole}))
    if not chosen and len(numeric) > _WIDE * len(read.lines):
        raise ValueError(
            f"It has {len(numeric):,} columns and only {counted(len(read.lines), 'row')}. Each "
            "channel must be a column, so transpose it."
        )
    columns = [
        roles.of_numbers(name, read.values[:, numeric.index(index)].copy())
        if index in numeric
        else roles.of_text(name, table.cells(index)[: len(read.lines)])
        for index, name in enumerate(table.names)
    ]
    headings = itertools.zip_longest(*table.headers, [""] * len(columns), fillvalue="")
    columns = [
        own._replace(headings=" ".join(above))
        for own, above in zip(columns, headings, strict=False)
    ]
    for index, column in enumerate(columns):
        if column.role == Role.CHANNEL and column.values is None and not chosen:
            read_columns(table, [index])
    found = _settled(columns, asked, table.find_column, "line", read.lines, 1)
    # A comma at the end of each row makes a column that is not worth a word.
    empty = {f"column {index + 1}" for index, own in enumerate(columns) if own.role == Role.EMPTY}
    unused = {key: reason for key, reason in found.passed_over.items() if key not in empty}
    return found._replace(passed_over=describe_lines(read.passed_over) | unused)


def _settled(
    columns: list[Column],
    asked: flags.Granger,
    find: Callable[[str], int],
    place: str,
    numbers: np.ndarray,
    trials: int,
) -> Recording:
    """With the channels in the order of time, and every other column accounted for."""
    named = [*dict.fromkeys(map(find, asked.column or ()))]
    clock = _clock(columns, asked.time, find, named)
    is_guessed = asked.time is None and (clock is None or columns[clock].role != Role.TIME)
    falling = [own for i, own in enumerate(columns) if is_guessed and i not in named]
    falling = [*filter(roles.may_run_backward, falling)]
    if not named and (countdowns := [own for own in falling if own.role == Role.COUNTDOWN]):
        raise ValueError(_doubt_of_order(countdowns[0]))
    chosen = named or _channels(columns, asked.time, clock)
    if constant := [columns[i].name for i in chosen if columns[i].role == Role.CONSTANT]:
        raise ValueError(f"Channel {constant[0]} is constant, so it can drive nothing.")
    others = [own for i, own in enumerate(columns) if i not in chosen]
    unused = {f"column {own.name}": own.reason for own in others}
    findings = [f"column {own.name} {own.reason}." for own in others if own.role == Role.WITH_UNIT]
    findings += [_doubt_of_order(own).in_a_shell for own in falling]
    if len(chosen) < 2:
        left = "".join(f" Its {key} {reason}." for key, reason in unused.items())
        raise ValueError(f"It needs two or more channels, and has {len(chosen)}.{left}")
    x, rate = np.array([columns[i].values for i in chosen]), None
    if clock is not None and clock not in chosen:
        name, role, reason, times, in_seconds, headings = columns[clock]
        assert times is not None
        order = order_of(times, f"column {name}", place, numbers)
        unit = 1 if in_seconds else _seconds_in(headings, order.step)
        rate = unit and float(f"{1 / (order.step * unit):.6g}")
        if is_guessed and (order.trials > 1 or (rate and asked.line and not asked.fs)):
            use = "the trials" if order.trials > 1 else f"a sampling rate of {rate:g} Hz"
            findings.append(f"Column {name} was taken for the time, and gave {use}. See --time.")
        trials = order.trials if trials == asked.trials == 1 else trials
        x, findings = x[:, :: -1 if order.is_reversed else 1], findings + order.findings
        unused[f"column {name}"] = (
            (reason if role == Role.COUNTER else f"is the time, in steps of {order.step:.6g}")
            + " s" * in_seconds
            + ", and runs backward, so the samples were reversed" * order.is_reversed
            + f", and restarts in each of {order.trials} trials" * (order.trials > 1)
        )
    samples = x.reshape(len(x), trials, -1).swapaxes(0, 1)
    return Recording(samples, [columns[i].name for i in chosen], rate, unused, findings, bool(rate))


def _clock(
    columns: list[Column], named: str | None, find: Callable[[str], int], taken: list[int]
) -> int | None:
    """The column that orders the rows. Those that are `taken` as channels have no say."""
    if named is None:
        return _evident_clock({i: own for i, own in enumerate(columns) if i not in taken})
    if named.lower() == "none":
        return None
    if (times := columns[index := find(named)].values) is None or not np.ptp(times):
        raise ValueError(
            f"Column {named} holds no times that can be read. Write them as 2024-03-01."
        )
    return index


def _evident_clock(columns: dict[int, Column]) -> int | None:
    def having(role: Role) -> dict[int, Any]:
        return {i: own.values for i, own in columns.items() if own.role == role}

    clocks = having(Role.TIME)
    ways = {usual_step(times) > 0: columns[i].name for i, times in clocks.items()}
    if len(ways) > 1:
        doubt = f"Column {ways[True]} runs forward in time, and column {ways[False]} backward."
        raise ValueError(Message(doubt, " Name the one to follow with ", option("time"), "."))
    candidates = clocks or having(Role.RAMP) or having(Role.COUNTER)
    merit = {i: round(steadiness(times), 1) for i, times in candidates.items()}
    return max(merit, key=lambda i: (merit[i], columns[i].in_seconds), default=None)


def _doubt_of_order(column: Column) -> Message:
    as_time = Message("give ", option("time", column.name))
    return Message(
        f"Column {column.name} counts down, so the newest row may come first. If so, ",
        "turn the rows round" if column.values is None else as_time,
        ". If not, give ",
        option("time", "none"),
        ".",
    )


def _channels(columns: list[Column], time: str | None, clock: int | None) -> list[int]:
    sure = [i for i, own in enumerate(columns) if own.role == Role.CHANNEL and i != clock]
    for index, own in enumerate(columns):
        is_ordered = time or (clock is not None and columns[clock].role == Role.TIME)
        is_answered = index == clock or (own.values is None and is_ordered)
        if not is_answered and (own.role == Role.IN_DOUBT or (own.role == Role.MARKER and sure)):
            picks = [part for i in sure[:3] for part in (" ", option("column", columns[i].name))]
            as_time = " If it is the time, give ", option("time", own.name), "."
            raise ValueError(
                Message(
                    f"Column {own.name} {own.reason}. Name each channel with ",
                    option("column"),
                    *[", as in", *picks] * bool(picks),
                    ".",
                    *as_time * (own.role == Role.IN_DOUBT and own.values is not None),
                )
            )
    return sure or [i for i, own in enumerate(columns) if own.role == Role.MARKER]


def _seconds_in(heading: str, step: float) -> float | None:
    """The unit that a heading ends in. Without one, only steps below one are surely seconds."""
    last = re.findall(r"[^\W_]+", heading.lower())[-1:]
    named = (size for unit, size in _UNITS.items() if last and re.fullmatch(unit, last[0]))
    return next(named, 1 if step < 1 and "year" not in heading.lower() else None)
