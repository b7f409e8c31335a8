"""Named arrays in each file format. What the arrays mean is not decided here."""

import contextlib
import functools
import json
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from jmsf.core.limits import check_size
from jmsf.core.messages import Message, option, warn
from jmsf.io import text
from jmsf.io.files import FORMAT_VERSION, check_version, writing
from jmsf.io.matlab import matlab_variables
from jmsf.io.text.encoding import is_text, read_text
from jmsf.io.text.grids import format_grid
from jmsf.io.text.hints import TextOptions
from jmsf.io.text.variables import text_variables
from jmsf.io.unsupported import advice_for_suffix

# Each value reads its array only when called.
Variables = dict[str, Callable[[], np.ndarray]]
ShapeCheck = Callable[[tuple[int, ...]], None]  # which may refuse an array from its header

NAMED_SUFFIXES = (".npz", ".json", ".mat")
SUFFIXES = (".npy", *NAMED_SUFFIXES, *text.SUFFIXES)
TEXT = ".txt"

_MAT_TITLE = b"MATLAB 5.0 MAT-file, written by jmsf".ljust(116)


def suffix_of(path: Path, allowed: tuple[str, ...] = SUFFIXES) -> str:
    if (suffix := path.suffix.lower()) not in allowed:
        if path.is_file() and (advice := advice_for_suffix(path)):
            raise ValueError(f"The format of {path.name!r} is not supported. {advice}")
        raise ValueError(f"The name {path.name!r} must end in one of {', '.join(allowed)}.")
    return suffix


def format_of(path: Path, allowed: tuple[str, ...] = SUFFIXES) -> str:
    """The suffix of a file to read, or `TEXT` for text under any name but JSON's."""
    suffix = path.suffix.lower()
    is_plain = suffix in text.SUFFIXES or (suffix != ".json" and is_text(path))
    return TEXT if is_plain else suffix_of(path, allowed)


def open_variables(
    path: Path,
    options: TextOptions | None = None,
    passed_over: dict[str, str] | None = None,
    check: ShapeCheck = lambda shape: None,
) -> Variables:
    """The arrays in a file. A format without names has one, called "".

    Reading a table notes in `passed_over` the lines and columns that are not part of the array.
    """
    if (suffix := format_of(path)) == TEXT:
        options = options or TextOptions()
        content = read_text(path, options.encoding)[0]
        return text_variables(content, options, {} if passed_over is None else passed_over)
    if suffix in (".npy", ".npz"):
        variables = (_open_npy if suffix == ".npy" else _open_npz)(path, check)
    else:
        variables = _open_json(path) if suffix == ".json" else matlab_variables(path)
    if "format_version" in variables:
        check_version(variables.pop("format_version")().item())
    return variables


def has_lag_last(path: Path) -> bool:
    return path.suffix.lower() == ".mat" and not is_text(path)


def choose(variables: Variables, name: str | None, *likely: str) -> np.ndarray:
    """The array of this name; or else the only one, or the one with a `likely` name."""
    if name is None:
        candidates = list(variables) if len(variables) == 1 else _likely(variables, likely)
        if not candidates:
            held = f"It holds the arrays {list(variables)}. Choose one with "
            raise ValueError(Message(held, option("variable"), "."))
        name, *others = candidates
        if others:
            taken = f"{name} was taken, and not {others}."
            warn(Message(taken, " Choose with ", option("variable"), "."))
    if name not in variables:
        held = "one unnamed array" if "" in variables else f"only {list(variables)}"
        raise ValueError(f"It has no variable {name!r}, but {held}.")
    return variables[name]()


def _likely(variables: Variables, names: tuple[str, ...]) -> list[str]:
    """By these names, or else a struct's field of such a name if there is only one."""
    fields = [name for name in variables if name.rpartition(".")[2] in names]
    return [name for name in names if name in variables] or fields * (len(fields) == 1)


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


def _read_npy(open_file: Callable[[], IO[bytes]], check: ShapeCheck) -> np.ndarray:
    with open_file() as file:
        check_size("the number of entries", math.prod(shape := _npy_shape(file)))
        check(shape)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _open_npy(path: Path, check: ShapeCheck) -> Variables:
    return {"": functools.partial(_read_npy, lambda: path.open("rb"), check)}


def _open_npz(path: Path, check: ShapeCheck) -> Variables:
    def read(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive:
            return _read_npy(lambda: archive.open(member), check)

    with zipfile.ZipFile(path) as archive:
        return {m.removesuffix(".npy"): functools.partial(read, m) for m in archive.namelist()}


def _open_json(path: Path) -> Variables:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise ValueError("An object in it has the same key twice.")
        return dict(pairs)

    try:
        content = json.loads(read_text(path)[0], object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(f"It is not valid JSON: {error}.") from error
    return {name: functools.partial(_from_json, value) for name, value in _named("", content)}


def _named(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A member of an object is named `s.P`, as a field of MATLAB's is."""
    if not isinstance(value, dict) or value.keys() == {"real", "imag"}:
        yield name, value
        return
    for key, member in value.items():
        yield from _named(f"{name}.{key}" if name else key, member)


def _from_json(value: Any) -> np.ndarray:
    if isinstance(value, str):
        return np.array(value)
    try:
        if isinstance(value, dict):
            parts = np.stack([np.array(value[part], float) for part in ("real", "imag")], axis=-1)
            return parts.view(complex)[..., 0]
        return np.array(value, float)  # null becomes NaN
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError("It is not a rectangular array of numbers.") from error


def to_json(array: np.ndarray) -> Any:
    if array.dtype.kind == "c":
        return {"real": to_json(array.real), "imag": to_json(array.imag)}
    if array.dtype.kind == "f":
        array = np.where(np.isfinite(array), array.astype(object), np.array(None))
    return array.tolist()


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
            np.savez(file, **arrays)  # type: ignore[arg-type]
        elif suffix == ".json":
            entries = (f"  {json.dumps(k)}: {json.dumps(to_json(v))}" for k, v in arrays.items())
            file.write(("{\n" + ",\n".join(entries) + "\n}\n").encode())
        elif suffix == ".mat":
            import scipy.io

            scipy.io.savemat(file, arrays)
            file.seek(0)
            file.write(_MAT_TITLE)  # in place of the date, so that equal data gives equal files
        else:
            delimiter = {".csv": ",", ".tsv": "\t"}.get(suffix, " ")
            file.write(format_grid(first, delimiter).encode())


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
