"""The one place where work becomes time. An algorithm states only counts.

The constants are seconds on one core. Only their ratios matter, and only to a factor of two.
"""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax

_NUMPY_STEP, _NUMPY_OPERATION = 1e-5, 1e-9
_COMPILED_STEP, _COMPILED_OPERATION = 8e-7, 3e-10
_LIBRARY_OPERATION = 3e-11  # under either executor
_COMPILING_A_KERNEL = 1e-2
_LEAST_STEPS_IN_A_TRIP = 4  # through one of our loops


class Work(NamedTuple):
    steps: float = 0  # operations on whole arrays, in sequence
    operations: float = 0  # on single numbers
    kernels: float = 0  # the different steps, each of which a compiler has to translate
    in_libraries: float = 0  # further operations on numbers, in matrix products and LAPACK

    def times(self, runs: float, programs: float = 1) -> "Work":
        """So many runs, of so many different programs of this size."""
        steps, operations, kernels, in_libraries = self
        return Work(runs * steps, runs * operations, programs * kernels, runs * in_libraries)


@dataclasses.dataclass(frozen=True)
class Effort:
    """For a function whose work is in proportion to the size of its arguments."""

    passes: float  # operations for each of their entries
    kernels: float

    def __call__(self, *arguments: object) -> Work:
        return self.on(sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(arguments)))

    def on(self, entries: float) -> Work:
        """Each kernel counts as one step. An executor's account adds the trips through loops."""
        return Work(self.kernels, self.passes * entries, self.kernels)


UNBOUNDED = Work(steps=math.inf, kernels=300)  # for a function that is always worth compiling


def saving(work: Work, trips: int = 0) -> float:
    """The seconds that compiled code saves over NumPy, for this work or so many loop `trips`."""
    expected = work.steps * _NUMPY_STEP + work.operations * _NUMPY_OPERATION
    return max(expected, trips * _LEAST_STEPS_IN_A_TRIP * _NUMPY_STEP)


def compiling(work: Work) -> float:
    return work.kernels * _COMPILING_A_KERNEL


def how_many(parts: Work, within: Work) -> int:
    """How many such `parts` take as long as the other work, in code compiled for a CPU."""
    return int(_running(within) / _running(parts))


def _running(work: Work) -> float:
    own = work.steps * _COMPILED_STEP + work.operations * _COMPILED_OPERATION
    return own + work.in_libraries * _LIBRARY_OPERATION


class OverBudgetError(Exception):
    """Ends a `budget` block."""


_left = contextvars.ContextVar("left", default=math.inf)


@contextlib.contextmanager
def budget(most: float) -> Iterator[None]:
    """Leave this block before what it `spend`s takes as long as `most` operations in LAPACK."""
    token = _left.set(_in_numpy(Work(in_libraries=most)))
    try:
        with contextlib.suppress(OverBudgetError):
            yield
    finally:
        _left.reset(token)


def spend(work: Work) -> None:
    """Take work that is about to be done from the `budget`, and leave that block if it is spent."""
    if (left := _left.get() - _in_numpy(work)) < 0:
        raise OverBudgetError
    _left.set(left)


def _in_numpy(work: Work) -> float:
    return saving(work) + work.in_libraries * _LIBRARY_OPERATION
