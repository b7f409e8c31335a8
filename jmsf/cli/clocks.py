"""Read a recording's column of times, and find what it says of the order of the rows."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmsf.core.display import counted
from jmsf.core.messages import Message, option
from jmsf.io.text.cells import tidy

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_TIME_OF_DAY = re.compile(r"(?<!\d)(\d\d?):(\d\d)(?::(\d\d)(?:[.,:](\d{1,9}))?)? ?([AP]M)?.*", re.I)
_MINUTES = re.compile(r" *\d+:\d\d[.,]\d+ *")  # and seconds, as spreadsheets show a time
_DAY = 86_400
_JITTER = 0.35  # of a step, as in months, or in stamps that are rounded to a third of it
_PROBED_STEPS = 5000  # which give a share to within a percent or two
_RESTART = 8  # steps backward; fewer are a late stamp


class Order(NamedTuple):
    is_reversed: bool
    trials: int
    step: float  # in the column's own units
    findings: list[str]


def as_seconds(cells: Sequence[str]) -> np.ndarray | None:
    """Of dates or times. Where days and months could be swapped, the steadier reading is taken."""
    with contextlib.suppress(ValueError, TypeError):  # the second if only some have a time zone
        stamps = [*map(datetime.datetime.fromisoformat, map(str.strip, cells))]
        return np.array([(t - stamps[0]).total_seconds() for t in stamps])
    if all(map(_MINUTES.fullmatch, cells)):
        minutes, seconds = np.array([c.replace(",", ".").split(":") for c in cells], float).T
        return np.unwrap(60 * minutes + seconds, period=3600)
    try:
        fields = np.array([_fields(tidy(cell)[:60]) for cell in cells])
    except ValueError:
        return None
    *date, time = fields.T
    if not date:
        return np.unwrap(time, period=_DAY)
    readings = []
    for year, month, day in (
        [date[i] for i in order] for order in ((0, 1, 2), (2, 1, 0), (2, 0, 1))
    ):
        if (month >= 1).all() and (month <= 12).all() and (day >= 1).all() and (day <= 31).all():
            year = year + np.select([year < 70, year < 100], [2000, 1900])
            first = (12 * (year - 1970) + month - 1).astype(int).astype("M8[M]").astype("M8[D]")
            readings.append((first.astype(int) + day - 1) * _DAY + time)
    return max(readings, key=lambda t: (steadiness(t), -np.ptp(t)), default=None)


def _fields(cell: str) -> list[float]:
    """The three numbers of any date, in the cell's order, and then the seconds since midnight."""
    seconds = 0.0
    if time := _TIME_OF_DAY.search(cell):
        hour = int(time[1]) % 12 + 12 * (time[5].upper() == "PM") if time[5] else int(time[1])
        seconds = 3600 * hour + 60 * int(time[2]) + float(f"{time[3] or 0}.{time[4] or 0}")
        cell = cell[: time.start()].rstrip("T")
    cell = re.sub(r"q([1-4])", lambda quarter: f" {3 * int(quarter[1])} ", cell.lower())
    words = re.findall(r"\d+|[^\W\d]+", re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", "", cell))
    date = [int(word) if word.isdigit() else _MONTHS.index(word[:3]) + 1 for word in words]
    if len(date) == 2 and max(date) > 1000:
        date = [max(date), min(date), 1]
    if len(date) != 3 and (date or not time):
        raise ValueError(cell)
    return [*date, seconds]


def steadiness(values: np.ndarray) -> float:
    """The share of its steps that are about the usual one, unless that is zero."""
    steps = np.diff(values)[:: len(values) // _PROBED_STEPS | 1]
    usual = np.median(steps) if len(steps) else 0
    return float((abs(steps - usual) <= _JITTER * abs(usual)).mean()) if usual else 0.0


def usual_step(times: np.ndarray) -> float:
    steps = np.diff(times)
    return float(np.median(steps[steps != 0]))


def order_of(times: np.ndarray, name: str, place: str, numbers: np.ndarray) -> Order:
    """A sample is named as a `place`, such as "line", with its one of the `numbers`."""
    usual = usual_step(times)
    steps, places = np.diff(times) / usual, numbers[1:]
    restarts = np.flatnonzero(steps < -_RESTART) + 1
    lengths = np.diff([0, *restarts, len(times)])
    if np.ptp(lengths) or (late := (steps < 0) & (steps >= -_RESTART)).mean() > 0.1:
        at = places[np.argmax(steps < -_RESTART * bool(len(restarts)))]
        raise ValueError(
            Message(
                f"The times in {name} turn back at {place} {at}, but not as trials of one length "
                "would. Sort the rows, take some with ",
                option("rows"),
                ", or give ",
                option("time", "none"),
                " if they are in order all the same.",
            )
        )
    gaps, findings = steps > 1 + 1.5 * _JITTER, []
    if gaps.any():
        missing = counted(round((steps[gaps] - 1).sum()), "sample")
        findings.append(
            f"{name} has {counted(int(gaps.sum()), 'gap')} of {missing} in all, the first before "
            f"{place} {places[gaps][0]}. The samples on either side are taken as successive."
        )
    if (repeats := late | (steps == 0)).any():
        findings.append(
            f"{name} repeats a time or steps back in {counted(int(repeats.sum()), place)}, "
            f"first in {place} {places[repeats][0]}. Each is taken as one more sample."
        )
    step = abs(usual) * steps[~gaps & (steps >= -_RESTART)].mean()
    return Order(bool(usual < 0), len(lengths), float(step), findings)
