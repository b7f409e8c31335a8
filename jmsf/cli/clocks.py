"""A recording's column of times: its dates as seconds, and what they say of the order of rows."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmsf.core.display import counted
from jmsf.core.messages import Message, option
from jmsf.io.text.cells import tidy

_JITTER = 0.35  # of a step, as in months, or in stamps that are rounded to a third of it
_PROBED_STEPS = 5000  # which give a share to within a percent or two
_RESTART = 8  # steps backward; fewer are a late stamp
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MINUTES = re.compile(r" *\d+:\d\d[.,]\d+ *")  # and seconds, as spreadsheets show a time
_DAY = 86_400
_LONGEST = 60  # characters, which hold any date with its time

# These match a cell's form, which has 0 for each digit. A column has few forms, however long it is.
_TIME_OF_DAY = re.compile(r"(?<!0)(00?):(00)(?::(00)(?:[.,:](0{1,9}))?)? ?([ap]m)?.*")
_PART_OF_DATE = re.compile(r"^\W*(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|t$|(q)?(0+)|([^\W0]+)")


class Order(NamedTuple):
    is_reversed: bool
    trials: int
    step: float  # in the column's own units
    findings: list[str]


def steadiness(values: np.ndarray) -> float:
    """The share of their steps that are near the median step, or 0 if that is zero."""
    steps = np.diff(values)[:: len(values) // _PROBED_STEPS | 1]
    usual = np.median(steps) if len(steps) else 0
    return float((abs(steps - usual) <= _JITTER * abs(usual)).mean()) if usual else 0.0


def usual_step(times: np.ndarray) -> float:
    steps = np.diff(times)
    return float(np.median(steps[steps != 0]))


def order_of(times: np.ndarray, name: str, place: str, numbers: np.ndarray) -> Order:
    """What the `times` show of gaps, repeats and trials.

    Messages name a sample by its `place`, such as "line", and its entry in `numbers`.
    """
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


def as_seconds(cells: Sequence[str]) -> np.ndarray | None:
    """Where days and months could be swapped, the steadier reading is taken."""
    with contextlib.suppress(ValueError, TypeError):  # the second if only some have a time zone
        stamps = [*map(datetime.datetime.fromisoformat, map(str.strip, cells))]
        return np.array([(t - stamps[0]).total_seconds() for t in stamps])
    if all(map(_MINUTES.fullmatch, cells)):
        minutes, seconds = np.array([c.replace(",", ".").split(":") for c in cells], float).T
        return np.unwrap(60 * minutes + seconds, period=3600)
    try:
        _fields(cells[:1])  # so that a column of other text is given up at once
        *date, time = _fields(cells)
    except ValueError:
        return None
    if np.isnan(date).all():
        return np.unwrap(time, period=_DAY)
    readings = []
    for order in (0, 1, 2), (2, 1, 0), (2, 0, 1):
        year, month, day = (date[i] for i in order)
        if ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (year <= 9999)).all():
            year = year + np.select([year < 70, year < 100], [2000, 1900])
            first = (12 * (year - 1970) + month - 1).astype(int).astype("M8[M]").astype("M8[D]")
            readings.append((first.astype(int) + day - 1) * _DAY + time)
    return max(readings, key=lambda t: (steadiness(t), -np.ptp(t)), default=None)


def _fields(cells: Sequence[str]) -> np.ndarray:
    """The three numbers of the dates, in the cells' order or NaN, and the time of day."""
    cells = cells if all(map(str.isascii, cells)) else [*map(tidy, cells)]
    text = np.array(cells, f"U{min(max(map(len, cells)), _LONGEST) or 1}")
    codes = text.view(np.uint32).reshape(len(text), -1)
    digits = codes - ord("0")  # unsigned, so any other character gives more than 9
    forms = np.where(digits <= 9, ord("0"), codes).view(text.dtype).ravel()
    order, fields = np.argsort(forms, kind="stable"), np.empty((4, len(text)))
    for rows in np.split(order, np.flatnonzero(forms[order[1:]] != forms[order[:-1]]) + 1):
        fields[:, rows] = _fields_of_form(forms[rows[0]].lower(), digits[rows])
    return fields


def _fields_of_form(form: str, digits: np.ndarray) -> list[np.ndarray]:
    def number(match: re.Match[str], group: int) -> np.ndarray:
        own = digits[:, slice(*match.span(group))]
        return own @ 10.0 ** np.arange(own.shape[1])[::-1]

    seconds, ones = np.zeros(len(digits)), np.ones(len(digits))
    if time := _TIME_OF_DAY.search(form):
        hour, minute, second, fraction = (number(time, group) for group in range(1, 5))
        hour = hour % 12 + 12 * (time[5] == "pm") if time[5] else hour
        seconds = 3600 * hour + 60 * minute + second + fraction / 10 ** len(time[4] or "")
    date = [
        (3 if part[1] else 1) * number(part, 2) if part[2] else ones + _MONTHS.index(part[3][:3])
        for part in _PART_OF_DATE.finditer(form[: time.start()] if time else form)
        if part.lastindex  # which a weekday has not, nor the T before a time
    ]
    if len(date) == 2 and (np.maximum(*date) > 1000).all():
        date = [np.maximum(*date), np.minimum(*date), ones]
    if len(date) != 3 and (date or not time):
        raise ValueError(form)
    return [*(date or [np.nan * ones] * 3), seconds]
