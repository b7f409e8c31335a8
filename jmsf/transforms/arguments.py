"""Check the arguments that the transforms share."""

import functools
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from jmsf.banks import catalog
from jmsf.banks.filter_bank import FilterBank, Prefilter
from jmsf.core.arguments import as_count

Banks = FilterBank | tuple[FilterBank, ...]
BanksLike = catalog.BankLike | list[catalog.BankLike] | tuple[catalog.BankLike, ...]
Axes = int | Sequence[int] | None
Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_SCALAR_LEVELS = 40  # PyWavelets takes any number, and more than this is a mistake


def also_takes(**synonyms: str) -> Callable[[Function], Function]:
    """Accept each of these keywords for the argument that it names."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def renaming(*arguments: Any, **keywords: Any) -> Any:
            for synonym, name in synonyms.items():
                if synonym in keywords and name in keywords:
                    raise TypeError(f"{function.__name__}() takes {name} or {synonym}, not both.")
                if synonym in keywords:
                    keywords[name] = keywords.pop(synonym)
            return function(*arguments, **keywords)

        return cast(Function, renaming)

    return decorate


def two_axes(axes: Any) -> Any:
    if isinstance(axes, int) or len(axes) != 2:
        raise ValueError(f"A two-dimensional transform needs two axes, not {axes!r}.")
    return axes


def as_banks(given: BanksLike, count: int, prefilter: Prefilter | str | None = None) -> Banks:
    """One bank for all of `count` axes, or from a list that differs, one for each."""
    if not isinstance(given, list | tuple):
        return catalog.bank(given, prefilter=prefilter)
    if len(given) not in (1, count):
        raise ValueError(f"There are {count} axes to transform, but {len(given)} banks.")
    if all(each is given[0] or (isinstance(each, str) and each == given[0]) for each in given):
        return catalog.bank(given[0], prefilter=prefilter)
    taker = "A transform with a bank for each axis"
    return tuple(catalog.bank(catalog.one_bank(each, taker), prefilter=prefilter) for each in given)


def by_axis(shared_or_each: Any, axes: Iterable[int]) -> dict[int, Any]:
    """A plain tuple has an item for each axis, and anything else serves them all."""
    if type(shared_or_each) is tuple:
        return dict(zip(axes, shared_or_each, strict=True))
    return dict.fromkeys(axes, shared_or_each)


def other_axes(axes: tuple[int, ...], dimensions: int) -> list[int]:
    return [axis for axis in range(dimensions) if axis not in axes]


def normalize_axes(axes: Axes, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Distinct, non-negative and non-empty axes of an array of this shape."""
    given: Any = range(len(shape)) if axes is None else axes
    listed = list(given) if isinstance(given, Sequence) or np.ndim(given) else [given]
    whole = [int(axis) for axis in listed if isinstance(axis, numbers.Integral)]
    found = tuple(axis % len(shape) for axis in whole if -len(shape) <= axis < len(shape))
    if not found or len(set(found)) != len(listed):
        raise ValueError(f"Cannot transform axes {axes!r} of an array of shape {shape}.")
    if any(int(shape[axis]) == 0 for axis in found):  # which fixes a length that is a symbol
        raise ValueError(f"Cannot transform an empty axis, in an array of shape {shape}.")
    return found


def choose_level(level: int | None, length: int, bank: FilterBank, strictly: bool = False) -> int:
    if level is None:
        return max((length // max(bank.taps * bank.r - 1, 1)).bit_length() - 1, 0)
    most = max((length - 1).bit_length(), 1) if strictly or bank.r > 1 else _MOST_SCALAR_LEVELS
    if as_count(level, "level", 0) > most:
        raise ValueError(f"Too many levels: {level} for {length} samples, which allow {most}.")
    return int(level)
