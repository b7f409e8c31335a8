"""Files of matrix polynomials and sampled spectra."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jmsf.core.arguments import as_numpy
from jmsf.core.messages import warn
from jmsf.factorization.solution import Solution
from jmsf.io.containers import (
    ShapeCheck,
    choose,
    has_lag_last,
    open_variables,
    suffix_of,
    write_variables,
)
from jmsf.io.files import PathLike, reading
from jmsf.io.text.hints import TextOptions
from jmsf.polynomial.shapes import check_degree, is_two_sided, with_blocks
from jmsf.spectra.solution import SpectrumSolution

_LIKELY_NAMES = ("P", "S", "H", "factor", "transfer", "lowpass")


def load(
    path: PathLike,
    *,
    variable: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    rows: str | None = None,
    encoding: str | None = None,
    index: bool | None = None,
) -> np.ndarray:
    """A polynomial or a sampled spectrum, of shape (..., length, r, r), or (length,) if scalar.

    Args:
        path: A .npy, .npz, .json or .mat file, or a text table (.csv, .tsv, .txt, .dat) with the
            blocks stacked or side by side. In a .mat file the lag or frequency comes last.
        variable: Which array to take from a file that holds several.
        decimal: The decimal mark of a text table, "." or ",". This and the next two are needed
            only where a table can be read in two ways, and an error then says so.
        header: The line of its header, counted from 1, or 0 if it has none.
        rows: The first and the last line of its data, as in "2:65", "2:" or ":65".
        encoding: That of the text, such as "cp1251", if it is not one of Unicode's.
        index: False keeps a table's first column even if it counts up as lags or frequencies do.
            By default such a column is passed over, with a warning that True turns off.

    Returns:
        A floating or complex NumPy array.

    Example:
        >>> np.savetxt("P.txt", [5, 2])
        >>> jmsf.io.load("P.txt").tolist()
        [5.0, 2.0]
    """
    options = TextOptions.of(decimal, header, rows, encoding, index)
    return load_noting(Path(path), variable, options)[0]


def load_noting(
    path: Path, variable: str | None, options: TextOptions, check: ShapeCheck = lambda shape: None
) -> tuple[np.ndarray, dict[str, str]]:
    """`load`, and the lines and columns of a table that it passed over."""
    passed_over: dict[str, str] = {}
    with reading(path):
        variables = open_variables(path, options, passed_over, check)
        array = as_numpy(choose(variables, variable, *_LIKELY_NAMES), "It")
        if array.ndim == 2:
            array = _from_table(array)
        elif array.ndim > 2 and has_lag_last(path):
            array = _from_matlab(array)
        with_blocks(array, variable or "data")
    return array.astype(float) if array.dtype.kind in "biu" else array, passed_over


def load_product_filter(
    path: PathLike,
    *,
    variable: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    rows: str | None = None,
    encoding: str | None = None,
    index: bool | None = None,
) -> np.ndarray:
    """`load`, and keep only `P_0 ... P_n` if the file holds `P_-n ... P_n`.

    Args:
        path: As in `load`.
        variable: As in `load`.
        decimal: As in `load`, and so are `header`, `rows`, `encoding` and `index`.

    Returns:
        Shape (..., n + 1, r, r), or (n + 1,) if scalar.

    Example:
        >>> np.savetxt("both.txt", [2, 5, 2])
        >>> jmsf.io.load_product_filter("both.txt").tolist()
        [5.0, 2.0]
    """
    options = TextOptions.of(decimal, header, rows, encoding, index)
    return one_sided(load_noting(Path(path), variable, options, check_stored_degree)[0])


def check_stored_degree(shape: tuple[int, ...]) -> None:
    """Refuse by its shape a product filter that is too long, even if it is two-sided or a table."""
    if shape and (r := min(shape) if len(shape) == 2 else shape[-1] if shape[1:] else 1):
        taps = math.prod(shape[-3:]) // r**2
        check_degree((taps // 2 + 1 if taps % 2 else taps, r, r))


def one_sided(P: np.ndarray) -> np.ndarray:
    """`P_0 ... P_n`, if P is two-sided. A valid one-sided P mirrors itself only if it is zero."""
    blocks = with_blocks(P, "P")
    if not (blocks.any() and is_two_sided(blocks)):
        return P
    middle = blocks.shape[-3] // 2
    return P[middle:] if P.ndim == 1 else P[..., middle:, :, :]


def save(
    path: PathLike, data: ArrayLike | Solution | SpectrumSolution, *, overwrite: bool = False
) -> None:
    """Write a polynomial, a spectrum or a solution, in any format that `load` reads.

    A solution keeps all its fields in .npz, .json and .mat, and only the first in the others.
    The file appears whole or not at all, and replaces a different one only with `overwrite`.

    Args:
        path: Its suffix chooses the format.
        data: An array of shape (..., length, r, r) or (length,), or a solution.
        overwrite: Whether a different file of that name may be replaced.

    Example:
        >>> jmsf.io.save("H.json", jmsf.factorize([5, 2]))
        >>> jmsf.io.load("H.json").round(12).tolist()
        [2.0, 1.0]
    """
    path = Path(path)
    variables: dict[str, Any] = {"data": data}
    if isinstance(data, Solution | SpectrumSolution):
        fields = {field.name: getattr(data, field.name) for field in dataclasses.fields(data)}
        variables = {name: value for name, value in fields.items() if value is not None}
    name = next(iter(variables))
    polynomial = as_numpy(variables[name], name)
    with_blocks(polynomial, name)
    if polynomial.ndim > 1 and suffix_of(path) == ".mat":
        if polynomial.ndim > 3 and polynomial.shape[-3] == 1:
            warn(
                f"MATLAB drops a last axis of length 1. If it saves {path} again, this batch of "
                "degree 0 will read as one polynomial. A .npz has no such problem."
            )
        polynomial = np.moveaxis(polynomial, -3, -1)
    write_variables(path, {**variables, name: polynomial}, overwrite)


def _from_table(table: np.ndarray) -> np.ndarray:
    rows, columns = table.shape
    r = min(rows, columns)
    if r <= 1:
        return table.ravel()
    if max(rows, columns) % r:
        raise ValueError(
            f"A table of {rows} rows and {columns} columns is not square blocks, stacked or side "
            "by side. Remove any row or column of indices."
        )
    return table.reshape(-1, r, r) if columns == r else table.reshape(r, -1, r).swapaxes(0, 1)


def _from_matlab(array: np.ndarray) -> np.ndarray:
    if array.shape[-3] != array.shape[-2]:
        raise ValueError(
            f"It has shape {array.shape}, but a .mat file needs (..., r, r, length), with the lag "
            "or frequency last."
        )
    return np.moveaxis(array, -1, -3)
