"""Find what a recording's column of times says of the order of its rows."""

from typing import NamedTuple

import numpy as np

from jmsf.core.display import counted
from jmsf.core.messages import Message, option

_JITTER = 0.35  # of a step, as in months, or in stamps that are rounded to a third of it
_PROBED_STEPS = 5000  # which give a share to within a percent or two
_RESTART = 8  # steps backward; fewer are a late stamp


class Order(NamedTuple):
    is_reversed: bool
    trials: int
    step: float  # in the column's own units
    findings: list[str]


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
