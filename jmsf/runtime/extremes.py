"""Send data near the ends of its dtype's range to NumPy, and check the result."""

import functools
from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np

from jmsf.core.arrays import AnyArray, is_on_cpu, is_on_one_device
from jmsf.core.overflow import TOLERATED_UNDERFLOW, check_overflow
from jmsf.runtime.compilation import Function, is_running
from jmsf.runtime.executors import executor

_PROBES = 256  # values of an array, where a pass over all would add a third to a transform's time
_HEADROOM = 1e8  # for the sums of a transform, and for peaks that the probes miss


def _nears_the_range(arrays: Sequence[AnyArray]) -> bool:
    """Whether a sample of these values shows some near either end of their dtype's range."""
    for array in arrays:
        if array.dtype.kind in "fc" and is_on_one_device(array) and is_on_cpu(array):
            values, limits = np.asarray(array), np.finfo(array.dtype)
            sizes = abs(values.flat[:: values.size // _PROBES | 1])
            least = sizes.min(initial=1, where=sizes > 0)
            if (
                least < limits.tiny / TOLERATED_UNDERFLOW
                or sizes.max(initial=0) > limits.max / _HEADROOM
            ):
                return True
    return False


def minding_the_range(function: Function) -> Function:
    """For a compiled function with its data first. Extreme data goes to NumPy, and is checked.

    XLA would treat tiny values as zero, which NumPy does not.
    """

    @functools.wraps(function)
    def run(data: Any, *arguments: Any) -> Any:
        if is_running() or not _nears_the_range(jax.tree.leaves(data)[:1]):
            return function(data, *arguments)
        with executor("numpy"):
            result = function(data, *arguments)
        check_overflow(data, result, "The result")
        return result

    return cast(Function, run)
