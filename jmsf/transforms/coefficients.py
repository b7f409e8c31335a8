"""The result of a decomposition."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jmsf.core.display import counted, described, numbers, outline, values_of
from jmsf.transforms import metadata
from jmsf.transforms.cache_blocking import Bands

PLANE_KEYS = ("da", "ad", "dd")  # horizontal, vertical and diagonal details


@jax.tree_util.register_pytree_node_class
class CoefficientList(list):
    """`Coefficients` as a true list, which is what PyWavelets' own functions ask for."""

    def __init__(self, levels: Sequence[Any], origin: metadata.Origin):
        super().__init__(levels)
        self.origin = origin

    @property
    def levels(self) -> tuple[Any, ...]:
        return tuple(self)

    @property
    def axes(self) -> tuple[int, ...]:
        """The transformed axes of the bands, which under `vmap` gain or lose leading ones."""
        gained = np.ndim(jax.tree.leaves(self.levels)[0]) - len(self.origin.shape)
        return tuple(axis + gained for axis in self.origin.axes)

    @property
    def lengths(self) -> tuple[int, ...]:
        """The signal's length along each of them."""
        return tuple(self.origin.shape[axis] for axis in self.origin.axes)

    def __repr__(self) -> str:
        origin, depth = self.origin, len(self) - 1
        size = " x ".join(map(str, self.lengths))
        title = f"Coefficients: {counted(depth, 'level')} of {origin.bank[0]}, mode {origin.mode!r}"
        names = [f"approximation {depth}", *(f"details {depth - k}" for k in range(depth))]
        levels = dict(zip(names, map(_describe_level, self), strict=False))
        return described(f"{title}, from {size} samples", levels)

    def copy(self) -> "CoefficientList":
        return self.replace(self)

    def replace(self, levels: Sequence[Any]) -> "CoefficientList":
        """New bands, with everything else as it is here."""
        return CoefficientList(levels, self.origin)

    def tree_flatten(self) -> tuple[tuple[Any, ...], metadata.Signature]:
        return self.levels, metadata.Signature(self.origin)

    @classmethod
    def tree_unflatten(cls, static: Any, levels: Sequence[Any]) -> "CoefficientList":
        is_old = isinstance(static, metadata.Origin)  # as in a structure that a release pickled
        return cls(levels, static if is_old else static.origin_for(levels))


class Coefficients(eqx.Module):
    """`[approximation, coarsest details, ..., finest details]`, indexed like PyWavelets' list.

    A level's details are an array from `wavedec`, a tuple (horizontal, vertical, diagonal) from
    `wavedec2`, and a dict from `wavedecn`. Along a transformed axis the r components of each
    vector are adjacent, so `band[c::r]` is component c.

    The bands are the only leaves. Assign to one, or edit them with `jax.tree.map` or `replace`.
    The signal's shape, the mode, the filters and the prefilter travel with them.

    Example:
        >>> coeffs = jmsf.wavedec([1, 3, 2, 2], "haar", level=1)
        >>> coeffs[1] = None
        >>> print(jmsf.waverec(coeffs, "haar"))
        [2. 2. 2. 2.]
    """

    _list: CoefficientList

    def __init__(self, levels: Sequence[Any], origin: metadata.Origin):
        self._list = CoefficientList(levels, origin)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 0.1 kept the levels and the origin as two fields."""
        bands = state["_list"] if "_list" in state else CoefficientList(**state)
        object.__setattr__(self, "_list", bands)

    levels = property(lambda self: self._list.levels)
    origin = property(lambda self: self._list.origin)
    axes = property(lambda self: self._list.axes)
    lengths = property(lambda self: self._list.lengths)

    def __repr__(self) -> str:
        return repr(self._list)

    def __len__(self) -> int:
        return len(self.levels)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.levels)

    def __getitem__(self, index: int | slice) -> Any:
        return list(self.levels)[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        levels = list(self.levels)
        levels[index] = value
        if len(levels) != len(self):
            raise ValueError("The number of levels cannot change. For that, edit list(coeffs).")
        # In place, as code written for a list expects.
        object.__setattr__(self, "_list", self._list.replace(levels))

    def __add__(self, other: Sequence[Any]) -> list[Any]:
        return [*self, *other]

    def __radd__(self, other: Sequence[Any]) -> list[Any]:
        return [*other, *self]

    def copy(self) -> "Coefficients":
        return self.replace(self.levels)

    def replace(self, levels: Sequence[Any]) -> "Coefficients":
        """New bands, with everything else as it is here."""
        return Coefficients(levels, self.origin)


Decomposition = Coefficients | CoefficientList


def band_keys(dimensions: int) -> list[str]:
    """The keys of one level's bands, in order, so the approximation's is the first."""
    return ["".join(letters) for letters in itertools.product("ad", repeat=dimensions)]


def as_bands(details: Any) -> Bands:
    """One level's details in any of their three forms, as a dict."""
    if isinstance(details, Mapping):
        return dict(details)
    if isinstance(details, tuple | list) and len(details) == len(PLANE_KEYS):
        return dict(zip(PLANE_KEYS, details, strict=True))
    return {} if details is None else {"d": details}


def in_form(bands: Bands, form: type) -> Any:
    """The inverse of `as_bands`, where `form` is `dict`, `tuple` or an array type."""
    if issubclass(form, Mapping):
        return bands
    return tuple(bands[key] for key in PLANE_KEYS) if issubclass(form, tuple | list) else bands["d"]


def _describe_level(level: Any) -> str:
    if len(bands := list(as_bands(level).values())) <= 1:
        return numbers(bands[0] if bands else None, digits=4)
    known = [abs(values).max(initial=0) for values in map(values_of, bands) if values is not None]
    peak = f", up to {numbers(np.max(known), 4)} in size" if known else ""
    return f"{len(bands)} bands, {outline(next((b for b in bands if b is not None), None))}{peak}"
