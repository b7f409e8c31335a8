"""What several of the tables and figures start from."""

import functools
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

import jmsf

LARGEST_SIZE = 16_000

Drawing = tuple[Figure, str]  # and the text that compares it with the paper's


def sa4() -> np.ndarray:
    return np.asarray(jmsf.bank("sa4").lowpass)


def product() -> np.ndarray:
    return np.asarray(jmsf.product_filter(sa4()))


@functools.cache
def bauer_factors() -> np.ndarray:
    """Entry `f - 1` is Bauer's factor at size f."""
    return np.asarray(jmsf.factorization.bauer_rows(product(), LARGEST_SIZE))


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    size = max(3.3 * columns, 5.5), 0.8 + 2.7 * rows
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)
