"""Named arrays in each file format. What the arrays mean is not decided here."""

import functools
import json
import math
import re
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from jmsf.io import text
from jmsf.io.files import FORMAT_VERSION, check_version, writing
from jmsf.limits import check_size

# Each value reads its array only when called.
Variables = dict[str, Callable[[], np.ndarray]]

NAMED_SUFFIXES = (".npz", ".json", ".mat")
SUFFIXES = (".npy", *NAMED_SUFFIXES, *text.SUFFIXES)

_TEXT_HEADER = re.compile(r"^# jmsf format_version=(\d+) shape=([\dx]+)")
_MAT_TITLE = b"MATLAB 5.0 MAT-file, written by jmsf".ljust(116)


def suffix_of(path: Path, allowed: tuple[str, ...] = SUFFIXES) -> str:
    if (suffix := path.suffix.lower()) not in allowed:
        raise ValueError(f"The name {path.name!r} must end in one of {', '.join(allowed)}.")
    return suffix


def open_variables(path: Path, decimal: str | None = None) -> Variables:
    """The arrays in a file. A format without names has one, called ""."""
    suffix = suffix_of(path)
    if suffix in text.SUFFIXES:
        return {"": functools.partial(_read_table, path, decimal)}
    readers = {".npy": _open_npy, ".npz": _open_npz, ".json": _open_json, ".mat": _open_mat}
    variables = readers[suffix](path)
    if "format_version" in variables:
        check_version(variables.pop("format_version")().item())
    return variables


def choose(variables: Variables, name: str | None, *likely: str) -> np.ndarray:
    """The array of this name; or else the only one, or the one with a `likely` name."""
    if name is None:
        candidates = (
            list(variables) if len(variables) == 1 else [n for n in likely if n in variables]
        )
        if not candidates:
            raise ValueError(f"It holds the arrays {list(variables)}. Choose one with variable.")
        name = candidates[0]
    if name not in variables:
        held = "one unnamed array" if "" in variables else f"only {list(variables)}"
        raise ValueError(f"It has no variable {name!r}, but {held}.")
    return variables[name]()


def map_npy(path: Path) -> np.ndarray:
    """A .npy file as a read-only memory map."""
    with path.open("rb") as file:
        _npy_shape(file)
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise ValueError("It is shorter than its header says, so it was cut off.") from error


def _npy_shape(file: IO[bytes]) -> tuple[int, ...]:
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
    except ValueError as error:
        raise ValueError("It is not in NumPy's format.") from error
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise ValueError("It holds pickled Python objects, which are never loaded.")
    return shape


def _read_npy(open_file: Callable[[], IO[bytes]]) -> np.ndarray:
    with open_file() as file:
        check_size("the number of entries", math.prod(_npy_shape(file)))
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _open_npy(path: Path) -> Variables:
    return {"": functools.partial(_read_npy, lambda: path.open("rb"))}


def _open_npz(path: Path) -> Variables:
    def read(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive:
            return _read_npy(lambda: archive.open(member))

    with zipfile.ZipFile(path) as archive:
        return {m.removesuffix(".npy"): functools.partial(read, m) for m in archive.namelist()}


def _open_mat(path: Path) -> Variables:
    import scipy.io

    with path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            raise ValueError("MATLAB's v7.3 format is not read. Save it with save(..., '-v7').")

    def read(name: str, shape: tuple[int, ...], kind: str) -> np.ndarray:
        check_size("the number of entries", math.prod(shape))
        if kind in ("struct", "cell", "sparse", "object"):
            raise ValueError(f"{name} is a MATLAB {kind}. Save the full array as its own variable.")
        return scipy.io.loadmat(path, variable_names=[name])[name]

    return {entry[0]: functools.partial(read, *entry) for entry in scipy.io.whosmat(path)}


def _open_json(path: Path) -> Variables:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise ValueError("An object in it has the same key twice.")
        return dict(pairs)

    try:
        content = json.loads(text.read_text(path), object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(f"It is not valid JSON: {error}.") from error
    if not isinstance(content, dict) or content.keys() == {"real", "imag"}:
        content = {"": content}
    return {name: functools.partial(_from_json, value) for name, value in content.items()}


def _from_json(value: Any) -> np.ndarray:
    if isinstance(value, str):
        return np.array(value)
    if isinstance(value, dict) and value.keys() == {"real", "imag"}:
        parts = np.stack([_from_json(value["real"]), _from_json(value["imag"])], axis=-1)
        return parts.view(complex)[..., 0]
    try:
        return np.array(value, float)  # null becomes NaN
    except (TypeError, ValueError) as error:
        raise ValueError(f"It is not a rectangular array of numbers: {error}") from error


def to_json(array: np.ndarray) -> Any:
    if array.dtype.kind == "c":
        return {"real": to_json(array.real), "imag": to_json(array.imag)}
    if array.dtype.kind == "f":
        array = np.where(np.isfinite(array), array.astype(object), np.array(None))
    return array.tolist()


def _read_table(path: Path, decimal: str | None) -> np.ndarray:
    content = text.read_text(path)
    table = text.parse_table(content, decimal).numbers()
    if header := _TEXT_HEADER.match(content):
        check_version(int(header[1]))
        shape = tuple(map(int, header[2].split("x")))
        if table.size != math.prod(shape):
            raise ValueError(f"Its first line announces shape {shape}, but it has {table.shape}.")
        return table.reshape(shape)
    return table


def write_variables(path: Path, variables: Mapping[str, Any], overwrite: bool) -> None:
    """Write named arrays. A format without names gets only the first."""
    suffix = suffix_of(path)
    arrays = {name: np.asarray(value) for name, value in variables.items()}
    first = next(iter(arrays.values()))
    arrays["format_version"] = np.array(FORMAT_VERSION)
    with writing(path, overwrite) as file:
        if suffix == ".npy":
            np.save(file, first, allow_pickle=False)
        elif suffix == ".npz":
            np.savez(file, allow_pickle=False, **arrays)
        elif suffix == ".json":
            entries = (f"  {json.dumps(k)}: {json.dumps(to_json(v))}" for k, v in arrays.items())
            file.write(("{\n" + ",\n".join(entries) + "\n}\n").encode())
        elif suffix == ".mat":
            import scipy.io

            scipy.io.savemat(file, arrays)
            file.seek(0)
            file.write(_MAT_TITLE)  # in place of the date, so that equal data gives equal files
        else:
            header = (
                f"# jmsf format_version={FORMAT_VERSION} shape={'x'.join(map(str, first.shape))}\n"
            )
            table = first.reshape(-1, first.shape[-1] if first.ndim > 1 else 1)
            delimiter = {".csv": ",", ".tsv": "\t"}.get(suffix, " ")
            file.write((header + text.format_table(table, delimiter)).encode())
