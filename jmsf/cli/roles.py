"""Tell a recording's channels from its other columns, or ask."""

import enum
import re
import statistics
from typing import NamedTuple

import numpy as np

from jmsf.cli.clocks import as_seconds, steadiness, usual_step
from jmsf.io.text.cells import is_blank, is_number, unit_of

_TIME_NAME = re.compile(
    r"(?<![a-z])(time|date|zeit|datum)|(time|stamp|zeit)(?![a-z])"
    r"|^(t|x[-_ ]?(axis|value)|sec(ond)?s?|year)($|[\W_])"
)
_NO_CLOCK = re.compile(
    r"left|remain|until|countdown|life|batt|(^|[\W_])(to|eta|ttl|rest\w*)($|[\W_])"
)
_MARKER_NAME = re.compile(r"marker|trig|event|label|stim|status|trial|epoch|condition|(^|[\W_])id$")
_STEADY = 0.8  # the share of a clock's steps that are alike, with room for its gaps
_PROBED_CELLS = 1000  # which show what a long column is like
_FEW_VALUES = 8  # that a marker takes
# In a column of events, at most this share of the cells holds numbers. In a column of states, at
# most this share differs from the cell above.
_SPARSE = 0.1


class Role(enum.Enum):
    CHANNEL = enum.auto()
    TIME = enum.auto()
    COUNTER = enum.auto()  # which shows gaps where there is no time
    RAMP = enum.auto()  # which may give the sampling rate too, but never turns the rows round
    COUNTDOWN = enum.auto()  # which is asked about, or warned of if the channels are named
    UNUSED = enum.auto()
    CONSTANT = enum.auto()
    EMPTY = enum.auto()
    WITH_UNIT = enum.auto()  # in each cell, without which it might be a channel
    MARKER = enum.auto()  # which is in doubt, unless all the channels are like it
    IN_DOUBT = enum.auto()


class Column(NamedTuple):
    name: str
    role: Role
    reason: str = ""  # as it follows the name in a sentence
    values: np.ndarray | None = None
    in_seconds: bool = False
    headings: str = ""  # all that stands above it, where a unit may be


def of_numbers(name: str, values: np.ndarray) -> Column:
    steps, heading = np.diff(values), name.casefold()
    if not steps.any():
        return Column(name, Role.CONSTANT, "is constant", values)
    is_whole, is_steady = (values == np.rint(values)).all(), steadiness(values) >= _STEADY
    is_sorted = (steps >= 0).all() or (steps <= 0).all()
    may_be_dates = is_whole and is_sorted and 1e7 < values.min() < values.max() < 3e7  # as 20240301
    if may_be_dates and (days := as_seconds([f"{x:.0f}" for x in values])) is not None:
        return Column(name, Role.TIME, "is the time", days, in_seconds=True)
    if _TIME_NAME.search(heading) and not (_NO_CLOCK.search(heading) and usual_step(values) < 0):
        if is_steady or max((steps >= 0).mean(), (steps <= 0).mean()) >= _STEADY:
            return Column(name, Role.TIME, "is the time", values)
        return Column(name, Role.IN_DOUBT, "is named like a time, but is in no order", values)
    if is_steady and np.median(steps) < 0:
        return Column(name, Role.COUNTDOWN, "counts down", values)
    if is_steady and not (is_whole and np.median(steps) == 1):
        return Column(name, Role.RAMP, "rises in even steps, as a time does", values)
    if is_steady:
        return Column(name, Role.COUNTER if is_sorted else Role.UNUSED, "is a counter", values)
    has_few = all(len(np.unique(part)) <= _FEW_VALUES for part in (values[:_PROBED_CELLS], values))
    is_coarse = is_whole and (has_few or steps.astype(bool).mean() < _SPARSE)
    if is_coarse and _MARKER_NAME.search(heading):
        return Column(name, Role.UNUSED, "is a marker", values)
    if is_sorted:
        way = "falls" if usual_step(values) < 0 else "rises"
        return Column(name, Role.IN_DOUBT, f"only {way}, so it may be a time or a channel", values)
    if is_coarse:
        return Column(
            name, Role.MARKER, "has few values, so it may be a marker or a channel", values
        )
    return Column(name, Role.CHANNEL, "is not among the chosen", values)


def may_run_backward(column: Column) -> bool:
    if column.role == Role.IN_DOUBT and column.values is not None:
        return bool((np.diff(column.values) <= 0).all())
    return column.role == Role.COUNTDOWN


def of_text(name: str, cells: list[str]) -> Column:
    """The role of a column with text. As a channel, it is refused later with its first bad cell."""
    if (times := as_seconds(cells)) is not None and np.ptp(times):
        return Column(name, Role.TIME, "is the time", times, in_seconds=True)
    some = cells[:: len(cells) // _PROBED_CELLS + 1]
    if (share := np.mean([*map(is_number, some)])) > _SPARSE:
        return Column(name, Role.CHANNEL, "has cells that are no numbers")
    if _counts_down(cells):
        return Column(name, Role.COUNTDOWN, "counts down")
    if _TIME_NAME.search(name.casefold()) and len(set(some)) > 1:
        return Column(
            name, Role.IN_DOUBT, "holds times that cannot be read, so their order is unknown"
        )
    if unit := next(filter(None, map(unit_of, some)), None):
        return Column(
            name, Role.WITH_UNIT, f"has the unit {unit!r} in its cells; remove that to use it"
        )
    if all(map(is_blank, some)):
        return Column(name, Role.EMPTY, "is empty")
    return Column(name, Role.UNUSED, "has too few numbers" if share else "holds text")


def _counts_down(cells: list[str]) -> bool:
    """Whether one of the numbers in the cells mostly falls, as in dates of any language or form."""
    numbers = [re.findall(r"\d{1,15}", cell[:60]) for cell in cells[:_PROBED_CELLS]]
    usual = statistics.mode(map(len, numbers))
    steps = np.diff(np.array([own for own in numbers if len(own) == usual], float), axis=0)
    falls, rises = (steps < 0).sum(axis=0), (steps > 0).sum(axis=0)
    return bool((falls > 2 * rises).any()) and len(set(cells)) > _FEW_VALUES
