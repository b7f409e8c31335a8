"""Cut a concrete batch into pieces of one length, and give them to all the cores of a CPU.

XLA's CPU backend runs a loop on a single thread. And it compiles for each length, so the pieces of
a large batch have a length that does not depend on the batch's.
"""

import contextvars
import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jmsf.backends.blas import single_threaded_blas, usable_cores
from jmsf.backends.settings import standard_settings
from jmsf.core.arrays import is_on_cpu, is_on_one_device, x64_enabled
from jmsf.core.jax_details import is_outermost, target_platform

Places = slice | np.ndarray

_ENTRIES_PER_THREAD = 2048  # with fewer, handing work over costs more than it saves
_BYTES_PER_PIECE = 2**17  # of a large batch: enough to hide the cost of a call
_FEWEST_PIECES = 4  # since the last one overlaps, and so may be nearly all waste


def piece_shape(batch: Any, lanes: Callable[[], int]) -> tuple[int, ...]:
    """The shape of a piece of problems (..., length, r, r), or their own if they stay whole.

    A piece of a large batch is a whole number of chunks, which have so many `lanes`.
    """
    if batch.ndim <= 3 or not is_on_one_device(batch) or batch.size < 2 * _ENTRIES_PER_THREAD:
        return batch.shape
    if not (is_on_cpu(batch) and is_outermost()):
        return batch.shape
    count, problem = math.prod(batch.shape[:-3]), batch.shape[-3:]
    fitting = _BYTES_PER_PIECE / (math.prod(problem) * batch.dtype.itemsize)
    # A power of two divides the usual batches, and then no piece overlaps.
    length = (chunk := lanes()) * 2 ** max(math.ceil(math.log2(fitting / chunk)), 0)
    if count < max(_FEWEST_PIECES, usable_cores()) * length:
        threads = min(batch.size // _ENTRIES_PER_THREAD, usable_cores())
        length = math.ceil(count / threads)
    return (length, *problem) if length < count else batch.shape


def all_pieces(count: int, length: int) -> list[Places]:
    """Slices of one `length` that cover the batch. The last overlaps the one before."""
    starts = (min(start, count - length) for start in range(0, count, length))
    return [slice(start, start + length) for start in starts]


def pieces_with(needed: np.ndarray, length: int) -> list[Places]:
    """The fewest pieces that hold the `needed` problems and keep the cores busy.

    Each has the full `length`, so problems that are not needed fill them up.
    """
    count = int(needed.sum())
    pieces = max(math.ceil(count / length), min(usable_cores(), count, len(needed) // length))
    return list(np.resize(np.argsort(~needed, kind="stable"), (length, pieces)).T)


def in_pieces(function: Callable[..., Any], pieces: Sequence[Places], *batches: Any) -> list[Any]:
    """`function` of each piece of the `batches`, on all cores, with the results in NumPy."""
    x64, device, context = x64_enabled(), jax.default_device.value, contextvars.copy_context()

    def run(share: Sequence[Places]) -> list[Any]:
        call = functools.partial(context.copy().run, standard_settings(function))
        # These settings are local to a thread.
        with jax.enable_x64(x64), jax.default_device(device), target_platform("cpu"):
            # All the calls are made before any is waited for, so XLA works while Python does.
            found = [call(*jax.tree.map(operator.itemgetter(at), batches)) for at in share]
            return jax.tree.map(np.asarray, found)

    size = math.ceil(len(pieces) / usable_cores())
    shares = [pieces[start : start + size] for start in range(0, len(pieces), size)]
    with single_threaded_blas():
        return [*itertools.chain(*(_pool().map if len(shares) > 1 else map)(run, shares))]


def fill_in(result: Any, pieces: Sequence[Places], parts: Sequence[Any]) -> None:
    """Write the results of these pieces into that of the whole batch."""
    for places, part in zip(pieces, parts, strict=True):
        for whole, new in zip(jax.tree.leaves(result), jax.tree.leaves(part), strict=True):
            whole[places] = new


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), thread_name_prefix="jmsf")
