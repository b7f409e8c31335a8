"""Send data near the ends of its dtype's range to NumPy, and name an overflow in any result."""

import contextlib
import functools
from typing import Any, cast

import jax
import numpy as np

from jmsf.core.arrays import ForeignArray, Values, host_values
from jmsf.core.overflow import TOLERATED_UNDERFLOW, check_overflow
from jmsf.runtime.compilation import Function, is_running
from jmsf.runtime.executors import executor

_PROBES = 256  # values of an array, where a pass over all would add a third to a transform's time
_HEADROOM = 1e8  # for the sums of a transform, and for peaks that the probes miss


def _nears_the_range(array: Values) -> bool:
    """Whether a sample of its values shows some near either end of their dtype's range."""
    if (values := host_values(array)) is None or values.dtype.kind not in "fc":
        return False
    sizes, limits = abs(values.flat[:: values.size // _PROBES | 1]), np.finfo(values.dtype)
    is_tiny = sizes.min(initial=1, where=sizes > 0) < limits.tiny / TOLERATED_UNDERFLOW
    return is_tiny or sizes.max(initial=0) > limits.max / _HEADROOM


def minding_the_range(function: Function) -> Function:
    """For a compiled function with its data first.

    Extreme data goes to NumPy, because XLA would treat tiny values as zero.
    """

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        data = jax.tree.leaves(arguments)[0]
        if is_running() and not isinstance(data, ForeignArray):
            return function(*arguments)
        with executor("numpy") if _nears_the_range(data) else contextlib.nullcontext():
            result = function(*arguments)
        check_overflow(arguments, result, "The result")
        return result

    return cast(Function, run)
