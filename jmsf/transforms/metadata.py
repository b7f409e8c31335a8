"""What a decomposition remembers of its making, so that nothing else can silently undo it."""

import weakref
from collections.abc import MutableMapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jmsf.backends.dispatch import in_default_precision
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank, Prefilter, batch_of
from jmsf.banks.prefilters import known_prefilters
from jmsf.core.arrays import is_at_hand, is_constant, is_traced
from jmsf.core.forks import fork_safe_lock

_SAME = 1e-5  # one filter in single and in double precision, or from two tables, is this close
_IF_MEANT = "If that is meant, pass list(coeffs) and the mode."
_lock = fork_safe_lock()


class Table:
    """An array's values in a form that can be static. Equal values are one and the same object."""

    shape: tuple[int, ...]
    data: bytes
    _known: ClassVar[MutableMapping[Any, "Table"]] = weakref.WeakValueDictionary()

    def __new__(cls, shape: tuple[int, ...], data: bytes) -> "Table":
        table = super().__new__(cls)
        table.shape, table.data = shape, data
        with _lock:
            return cls._known.setdefault((shape, data), table)

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.shape, self.data)

    def __hash__(self) -> int:
        return hash(self.shape)

    def __eq__(self, other: object) -> bool:
        """Equal to within the rounding of whichever was computed in the lower precision."""
        if self is other or not isinstance(other, Table):
            return self is other
        is_single = any((t.values == t.values.astype(np.float32)).all() for t in (self, other))
        return self.agrees_with(other, 1e-7 if is_single else 1e-12)

    @classmethod
    def of(cls, *arrays: Array) -> "Table | None":
        """The table of these arrays, or None if they are traced, or large and on another device."""
        if not all(map(is_constant, arrays)) or not is_at_hand(*arrays):
            return None
        return cls(
            (len(arrays), *arrays[0].shape),
            b"".join(np.asarray(x, float).tobytes() for x in arrays),
        )

    @property
    def values(self) -> np.ndarray:
        return np.frombuffer(self.data).reshape(self.shape)

    def agrees_with(self, other: "Table", tolerance: float = _SAME) -> bool:
        return self is other or (
            self.shape == other.shape
            and np.allclose(self.values, other.values, rtol=0, atol=tolerance, equal_nan=True)
        )


class Origin(NamedTuple):
    """The shape, axes, modes and bank of a decomposition. A traced bank leaves only its names."""

    shape: tuple[int, ...]  # with zeros for the batch, which can change or be a symbol
    axes: tuple[int, ...]
    modes: tuple[str, ...]
    bank: tuple[str, int, int]  # name, r and taps
    filters: Table | None
    prefilter: str  # empty for whichever the bank has
    pre_and_post: tuple[Table | None, Table | None]

    @classmethod
    def of(
        cls, shape: tuple[int, ...], axes: tuple[int, ...], modes: tuple[str, ...], bank: FilterBank
    ) -> "Origin":
        filters = Table.of(bank.lowpass, bank.highpass)
        pre, post = bank.prefilter.pre, bank.prefilter.post
        return cls(
            tuple(size if axis in axes else 0 for axis, size in enumerate(shape)),
            axes,
            modes,
            (bank.name, bank.r, bank.taps),
            filters,
            bank.prefilter.name,
            (Table.of(pre), Table.of(post)),
        )

    def as_json(self) -> list[Any]:
        tables = [table and table.values.tolist() for table in self._tables]
        return [self.shape, self.axes, self.modes, self.bank, self.prefilter, *tables]

    @classmethod
    def from_json(cls, items: list[Any]) -> "Origin":
        shape, axes, modes, bank = map(tuple, items[:4])
        filters, pre, post = (values and Table.of(*np.array(values)) for values in items[5:])
        return cls(shape, axes, modes, bank, filters, items[4], (pre, post))

    def _pin(self) -> None:
        """Called when the tables are read or handed on. Only a trace has to remember that."""

    @property
    def _tables(self) -> tuple[Table | None, ...]:
        return self.filters, *self.pre_and_post

    @property
    def mode(self) -> str | tuple[str, ...]:
        return self.modes[0] if len(set(self.modes)) == 1 else self.modes

    def bank_for(self, bank: BankLike, prefilter: Prefilter | str | None = None) -> FilterBank:
        """The bank with the prefilter that made these coefficients, if it is the right bank."""
        found = catalog.bank(bank, prefilter=prefilter)
        self._check_filters(found)
        pre, post = self.pre_and_post
        if pre and (given := Table.of(found.prefilter.pre)):
            self._pin()
            same = pre.agrees_with(given)
        else:
            same = self.prefilter in (found.prefilter.name, "")
        if same:
            return found
        if prefilter is None and pre and post:
            self._pin()
            tables = (in_default_precision(table.values[0]) for table in (pre, post))
            return catalog.bank(found, prefilter=Prefilter(*tables, name=self.prefilter))
        if prefilter is None and self.prefilter in known_prefilters(found):
            return catalog.bank(found, prefilter=self.prefilter)
        raise ValueError(
            f"Pass the prefilter {self.prefilter!r} that made these coefficients. The one given, "
            f"{found.prefilter.name!r}, is another."
        )

    def _check_filters(self, found: FilterBank) -> None:
        name, r, taps = self.bank
        if self.filters and (given := Table.of(found.lowpass, found.highpass)):
            self._pin()
            if (batch := self.filters.shape[1:-3]) != batch_of(found):
                raise ValueError(
                    f"The coefficients come from {_describe(batch)}, and this is "
                    f"{_describe(batch_of(found))}. {_IF_MEANT}"
                )
            same = self.filters.agrees_with(given)
        else:
            renamed = name != found.name and catalog.is_known(name) and catalog.is_known(found.name)
            same = (r, taps) == (found.r, found.taps) and not (renamed and taps * r > 2)
        if not same:
            raise ValueError(
                f"The coefficients do not fit the bank: they come from {name} (r = {r}, {taps} "
                f"taps), and {found.name} (r = {found.r}, {found.taps} taps) has other filters. "
                f"{_IF_MEANT}"
            )


def _describe(batch: tuple[int, ...]) -> str:
    return f"a batch of banks of shape {batch}" if batch else "a single bank"


class Signature:
    """An origin as a pytree's static data, made anew each time that coefficients are flattened.

    JAX compiles again for static data that compares unequal. So the one signature from which a
    trace got its argument matches any bank of its name and shape, unless the trace reads its tables
    or hands them on. All others compare by value, and never change.
    """

    def __init__(self, origin: Origin, matches_any_bank: bool = False):
        self.origin, self.matches_any_bank, self.was_read = origin, matches_any_bank, False

    def __hash__(self) -> int:
        return hash(self.origin)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Signature):
            return False
        if self.matches_any_bank or other.matches_any_bank:
            return self._outline() == other._outline()
        return self.origin == other.origin

    def __repr__(self) -> str:
        return repr(self.origin)

    def origin_for(self, bands: Sequence[Any]) -> Origin:
        """The origin of the coefficients that JAX rebuilds from these bands and this signature."""
        self.origin._pin()
        if not any(map(is_traced, jax.tree.leaves(bands))):
            return Origin(*self.origin)
        self.matches_any_bank, traced = not self.was_read, _TracedOrigin(*self.origin)
        traced.source = self
        return traced

    def _outline(self) -> tuple[Any, ...]:
        shapes = [table and table.shape for table in self.origin._tables]
        return self.origin._replace(filters=None, pre_and_post=(None, None)), shapes


class _TracedOrigin(Origin):
    """The origin of a traced function's argument, which tells its signature when it is read."""

    source: Signature

    def _pin(self) -> None:
        self.source.matches_any_bank, self.source.was_read = False, True
