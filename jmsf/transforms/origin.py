"""What a decomposition remembers of its making, so that nothing else can silently undo it."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.arrays import in_default_precision, is_traced
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank, Prefilter
from jmsf.banks.prefilters import prefilter_names

_SAME = 1e-5  # one filter in single and in double precision, or from two tables, is this close


class Table(NamedTuple):
    """An array's values in a form that can be static."""

    shape: tuple[int, ...]
    data: bytes

    @classmethod
    def of(cls, *arrays: Array) -> "Table | None":
        if any(map(is_traced, arrays)):
            return None
        return cls(
            (len(arrays), *arrays[0].shape),
            b"".join(np.asarray(x, float).tobytes() for x in arrays),
        )

    @property
    def values(self) -> np.ndarray:
        return np.frombuffer(self.data).reshape(self.shape)

    def agrees_with(self, other: "Table") -> bool:
        return self == other or (
            self.shape == other.shape and np.abs(self.values - other.values).max() <= _SAME
        )


class Origin(NamedTuple):
    """The values are unknown, and the names have to do, if the bank was being traced."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    modes: tuple[str, ...]
    bank: tuple[str, int, int]  # name, r and taps
    filters: Table | None
    prefilter: str
    pre_and_post: tuple[Table | None, Table | None]

    @classmethod
    def of(
        cls, shape: tuple[int, ...], axes: tuple[int, ...], modes: tuple[str, ...], bank: FilterBank
    ) -> "Origin":
        filters, (pre, post) = (
            Table.of(bank.lowpass, bank.highpass),
            (bank.prefilter.pre, bank.prefilter.post),
        )
        return cls(
            shape,
            axes,
            modes,
            (bank.name, bank.r, bank.taps),
            filters,
            bank.prefilter.name,
            (Table.of(pre), Table.of(post)),
        )

    @property
    def mode(self) -> str | tuple[str, ...]:
        return self.modes[0] if len(set(self.modes)) == 1 else self.modes

    def bank_for(self, bank: BankLike, prefilter: Prefilter | str | None = None) -> FilterBank:
        """The bank with the prefilter that made these coefficients, if it is the right bank."""
        found = catalog.bank(bank, prefilter=prefilter)
        self._check_filters(found)
        pre, post = self.pre_and_post
        if pre and (given := Table.of(found.prefilter.pre)):
            same = pre.agrees_with(given)
        else:
            same = self.prefilter == found.prefilter.name
        if same:
            return found
        if prefilter is None and pre and post:
            tables = (in_default_precision(table.values[0]) for table in (pre, post))
            return catalog.bank(found, prefilter=Prefilter(*tables, name=self.prefilter))
        if prefilter is None and self.prefilter in prefilter_names(found):
            return catalog.bank(found, prefilter=self.prefilter)
        raise ValueError(
            f"Pass the prefilter {self.prefilter!r} that made these coefficients. The one given, "
            f"{found.prefilter.name!r}, is another."
        )

    def _check_filters(self, found: FilterBank) -> None:
        name, r, taps = self.bank
        if self.filters and (given := Table.of(found.lowpass, found.highpass)):
            same = self.filters.agrees_with(given)
        else:
            renamed = name != found.name and catalog.is_known(name) and catalog.is_known(found.name)
            same = (r, taps) == (found.r, found.taps) and not (renamed and taps * r > 2)
        if not same:
            raise ValueError(
                f"The coefficients do not fit the bank: they come from {name} (r = {r}, {taps} "
                f"taps), and {found.name} (r = {found.r}, {found.taps} taps) has other filters. "
                "If that is meant, pass list(coeffs) and the mode."
            )
