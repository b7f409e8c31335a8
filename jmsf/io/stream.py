"""Batches in .npy files that need not fit in memory."""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jmsf.io.containers import map_npy
from jmsf.io.files import writing


def read_problems(path: Path, start: int, stop: int) -> np.ndarray:
    """Some problems of the flattened batch. The map is dropped again, and its pages with it."""
    batch = map_npy(path)
    indices = np.arange(start, min(stop, math.prod(batch.shape[:-3])))
    return np.asarray(batch[np.unravel_index(indices, batch.shape[:-3])])


@contextlib.contextmanager
def appending(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, overwrite: bool
) -> Iterator[Callable[[np.ndarray], None]]:
    """Yields a function that writes the next problems. The file appears once the block ends."""
    with writing(path, overwrite) as file:
        header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        yield lambda problems: np.ascontiguousarray(problems, dtype).tofile(file)
