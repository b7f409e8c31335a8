"""The arrays in MATLAB's binary files. A field of a struct is named `s.P`."""

import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jmsf.core.limits import check_size

_Named = Iterator[tuple[str, Callable[[], np.ndarray]]]

_DEEPEST = 8  # structs inside structs; in HDF5 a group can even hold itself


def matlab_variables(path: Path) -> dict[str, Callable[[], np.ndarray]]:
    with path.open("rb") as file:
        start = file.read(10)
    return dict(_hdf5_variables(path) if start == b"MATLAB 7.3" else _classic_variables(path))


def _stack(name: str, cell: np.ndarray) -> np.ndarray:
    """A cell array of blocks, with the lag last as in any other .mat array."""
    blocks = list(cell.flat)
    alike = len({np.shape(block) for block in blocks}) == 1 and max(cell.shape) == cell.size
    if not alike or any(block.ndim != 2 or block.dtype.kind not in "iufc" for block in blocks):
        raise ValueError(f"The cell array {name} is not one row or column of equal matrices.")
    return np.stack(blocks, axis=-1)


def _classic_variables(path: Path) -> _Named:
    import scipy.io

    def load(name: str, shape: tuple[int, ...]) -> Any:
        check_size("the number of entries", math.prod(shape))
        return scipy.io.loadmat(path, variable_names=[name])[name]

    def as_array(name: str, get: Callable[[], Any]) -> np.ndarray:
        value = get()
        if hasattr(value, "toarray"):
            check_size("the number of entries", math.prod(value.shape))
            return value.toarray()
        if value.dtype.names:
            raise ValueError(f"{name} is an array of structs, or an object. Save one matrix of it.")
        return _stack(name, value) if value.dtype == object else value

    def fields(name: str, value: Any, depth: int) -> _Named:
        if value.dtype.names and value.size == 1 and depth < _DEEPEST:
            for field in value.dtype.names:
                yield from fields(f"{name}.{field}", value[field].flat[0], depth + 1)
        else:
            yield name, functools.partial(as_array, name, lambda: value)

    for name, shape, kind in scipy.io.whosmat(path):
        if kind == "struct":
            yield from fields(name, load(name, shape), 0)
        else:
            yield name, functools.partial(as_array, name, functools.partial(load, name, shape))


def _hdf5_variables(path: Path) -> _Named:
    try:
        import h5py
    except ImportError as error:
        raise ValueError(
            "MATLAB's v7.3 format needs h5py: pip install 'jmsf[hdf5]'. Or save with '-v7'."
        ) from error

    def as_array(node: Any, in_cell: bool = False) -> np.ndarray:
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            raise ValueError(f"{node.name} is not a full matrix that is stored in the file itself.")
        check_size("the number of entries", node.size)
        if node.attrs.get("MATLAB_empty"):
            return np.empty((0, 0))
        value = np.asarray(node).T  # HDF5 lists the axes in the other order
        if value.dtype.names:
            return value["real"] + 1j * value["imag"]
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array("".join(map(chr, value.flat)))
        if value.dtype == object and not in_cell:
            for index in np.ndindex(value.shape):
                value[index] = as_array(node.file[value[index]], in_cell=True)
            return _stack(node.name, value)
        return value

    def read(location: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return as_array(file[location])

    def members(group: Any, prefix: str) -> _Named:
        for key in group:
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            node = group[key]
            is_struct = isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs
            if is_struct and prefix.count(".") < _DEEPEST:
                yield from members(node, f"{prefix}{key}.")
            else:
                yield prefix + key, functools.partial(read, node.name)

    if not h5py.is_hdf5(path):
        raise ValueError("It starts as MATLAB's v7.3 format does, but the rest is damaged.")
    with h5py.File(path, "r") as file:
        yield from members(file, "")
