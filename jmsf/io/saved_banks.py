"""Saved filter banks."""

from pathlib import Path

import numpy as np

from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank, Prefilter
from jmsf.io.containers import (
    NAMED_SUFFIXES,
    has_lag_last,
    open_variables,
    suffix_of,
    write_variables,
)
from jmsf.io.files import PathLike, reading

FILTERS = ("lowpass", "highpass", "dual_lowpass", "dual_highpass")


def save_bank(path: PathLike, bank: BankLike, *, overwrite: bool = False) -> None:
    """Write a bank with its prefilter to .json, .npz or .mat, so that it loads back exactly.

    Args:
        path: Its suffix chooses the format.
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        overwrite: Whether a different file of that name may be replaced.

    Example:
        >>> jmsf.io.save_bank("mine.json", "ghm")
        >>> jmsf.io.load_bank("mine.json").name
        'ghm'
    """
    path, bank = Path(path), catalog.one_bank(bank, "save_bank")
    lag_axis = -1 if suffix_of(path, NAMED_SUFFIXES) == ".mat" else 0
    filters = {name: getattr(bank, name) for name in FILTERS}
    filters |= {"pre": bank.prefilter.pre, "post": bank.prefilter.post}
    arrays = {
        k: np.moveaxis(np.asarray(v), 0, lag_axis) for k, v in filters.items() if v is not None
    }
    labels = {"name": bank.name, "prefilter": bank.prefilter.name, "dtype": str(bank.lowpass.dtype)}
    write_variables(path, {**arrays, **labels}, overwrite)


def load_bank(path: PathLike) -> FilterBank:
    """A bank from `save_bank`. A file with only "lowpass" and "highpass" is an orthogonal one.

    Args:
        path: A .json, .npz or .mat file.

    Returns:
        A `FilterBank`.

    Example:
        >>> np.savez("haar.npz", lowpass=[0.5**0.5] * 2, highpass=[0.5**0.5, -(0.5**0.5)])
        >>> jmsf.io.load_bank("haar.npz").taps
        2
    """
    path = Path(path)
    with reading(path):
        suffix_of(path, NAMED_SUFFIXES)
        variables = open_variables(path)
        fields = {name.rpartition(".")[2]: read for name, read in variables.items()}
        variables = fields if len(fields) == len(variables) else variables

        def label(name: str, default: str) -> str:
            return "".join(map(str, variables[name]().ravel())) if name in variables else default

        def taps(name: str) -> np.ndarray:
            if name not in variables:
                raise ValueError(f"It is not a saved bank: it has no {name!r}.")
            array = variables[name]()
            if label("dtype", "") == "float32":
                array = array.astype(np.float32)
            if array.ndim > 3:
                raise ValueError(f"It is not one bank: {name!r} has the shape {array.shape}.")
            if name in FILTERS and array.ndim == 2 and min(array.shape) == 1:
                return array.reshape(-1, 1, 1)  # MATLAB has rows and columns, but no vectors
            return np.moveaxis(np.atleast_3d(array), -1, 0) if has_lag_last(path) else array

        biorthogonal = variables.keys() & FILTERS[2:]
        filters = [taps(name) for name in FILTERS[: 4 if biorthogonal else 2]]
        prefilter = None
        if "pre" in variables:
            prefilter = Prefilter(taps("pre"), taps("post"), name=label("prefilter", "custom"))
        return FilterBank(*filters, prefilter=prefilter, name=label("name", path.stem))
