"""What `optimize_bank` can impose exactly, as equations in a bank's filters."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.backends.dispatch import matmul
from jmsf.banks.balancing import constant_direction, rotation_between
from jmsf.banks.defects import tolerance_for
from jmsf.banks.filter_bank import FilterBank, Prefilter
from jmsf.banks.symmetry import Mirror, find_mirror
from jmsf.core.arguments import as_count
from jmsf.core.arrays import AnyArray, as_values
from jmsf.core.limits import MAX_DESIGN_ORDER
from jmsf.design.lattice import as_bank
from jmsf.polynomial.sum_rules import first_vector, sampled_series, sum_rule_system


class InfeasibleError(ValueError):
    """No bank that meets the constraints was found."""


class Symmetry(NamedTuple):
    """The scaling functions' mirror, and a parity and a doubled centre for each wavelet."""

    mirror: Mirror
    parities: tuple[int, ...]
    doubled_centres: tuple[int, ...]

    @classmethod
    def of(cls, bank: FilterBank) -> "Symmetry | None":
        tolerance = tolerance_for(bank, None)
        if (mirror := find_mirror(np.asarray(bank.lowpass, float), tolerance)) is None:
            return None
        highpass = np.asarray(bank.highpass, float)
        found = [mirror.parity(highpass[:, [i]], tolerance) for i in range(bank.r)]
        return cls(mirror, *zip(*found, strict=True)) if all(sign for sign, _ in found) else None

    @classmethod
    def about_the_middle(cls, r: int, taps: int) -> "Symmetry":
        signs, centres = (-1) ** np.arange(r), np.full(r, taps - 1)
        # The mirror's trace is the same before and after the bank, which settles the wavelets.
        parities = sorted((signs if taps % 2 else -signs).tolist(), reverse=True)
        return cls(Mirror(np.diag(signs), centres), tuple(parities), tuple(centres))

    def lengthened(self, taps: int) -> "Symmetry":
        """For the same bank with so many more taps, half of them on each side."""
        mirror = self.mirror._replace(doubled_centres=self.mirror.doubled_centres + taps)
        return Symmetry(mirror, self.parities, tuple(c + taps for c in self.doubled_centres))

    @property
    def degree(self) -> float:
        """Of the polyphase determinant, which is the sum of the lattice's ranks."""
        return (sum(self.doubled_centres) - len(self.parities)) / 2

    def equations(self, taps: int) -> np.ndarray:
        """Orthonormal rows that annihilate the flattened filters of a symmetric bank."""
        r, mirror = len(self.parities), self.mirror

        def image(filters: np.ndarray) -> np.ndarray:
            lowpass = mirror.reflection @ filters[:, :r]
            rows = np.concatenate([lowpass, np.array(self.parities)[:, None] * filters[:, r:]], 1)
            centres = *mirror.doubled_centres, *self.doubled_centres
            return np.asarray(mirror.image(rows, np.array(centres)))

        units = np.eye(taps * 2 * r * r).reshape(-1, taps, 2 * r, r)
        _, sizes, rows = np.linalg.svd(np.stack([(x - image(x)).ravel() for x in units], axis=1))
        return rows[sizes > 0.5]  # they are 0, 1 or 2


class Constraints(NamedTuple):
    """The unknowns beside the filters are the sum rules' vectors, then the balancing series."""

    taps: int
    sum_rules: int
    balanced: int
    symmetry: Symmetry | None

    def check(self, start: FilterBank) -> None:
        """Refuse what is impossible for a known reason."""
        if start.r == 1 and self.sum_rules > self.taps // 2:
            raise InfeasibleError(
                f"A scalar orthogonal filter of {self.taps} taps has at most {self.taps // 2} sum "
                f"rules, not {self.sum_rules}. Ask for {2 * self.sum_rules} taps."
            )
        if self.symmetry and self.symmetry.degree % 1:
            raise ValueError(
                f"No orthogonal bank with r = {start.r} and {self.taps} taps is symmetric about "
                "its middle. An odd r needs an even number of taps."
            )
        if self.symmetry and self.balanced:
            direction = np.asarray(start.prefilter.pre, float).sum(axis=(0, 2))
            if not np.allclose(self.symmetry.mirror.reflection @ direction, direction, atol=1e-6):
                raise ValueError(
                    f"The prefilter {start.prefilter.name!r} cannot balance a symmetric bank: it "
                    "puts part of a constant signal into an antisymmetric function."
                )

    def describe(self) -> str:
        parts = [f"{self.taps} taps", f"{self.sum_rules} sum rules"]
        parts += [f"balancing of order {self.balanced}"] * (self.balanced > 0)
        return ", ".join(parts + ["symmetry"] * bool(self.symmetry))

    def first_unknowns(self, lowpass: AnyArray, prefilter: Prefilter) -> np.ndarray:
        r = lowpass.shape[-1]
        unknowns = np.zeros(self.sum_rules * r + self.balanced)
        if self.balanced:
            unknowns[:r], unknowns[-self.balanced] = np.sum(prefilter.pre, axis=(0, 2)), 1
        elif self.sum_rules:
            unknowns[:r] = first_vector(lowpass)
        unknowns[:r] /= np.linalg.norm(unknowns[:r]) or 1
        return unknowns

    def misfit(self, filters: Array, unknowns: Array, prefilter: Prefilter) -> Array:
        """For filters of an even length, whose last tap is spare if `taps` is odd."""
        r, kept = filters.shape[-1], filters[: self.taps]
        y, series = jnp.split(unknowns, [self.sum_rules * r])
        parts = [filters[self.taps :].ravel()]
        if self.sum_rules:
            parts.append(sum_rule_misfit(kept[:, :r], y))
        if self.balanced:
            sampled = sampled_series(prefilter.pre.astype(y.dtype), self.balanced)
            parts.append(y[: self.balanced * r] - matmul(series, sampled))
        if self.symmetry:
            parts.append(matmul(self.symmetry.equations(self.taps), kept.ravel()))
        return jnp.concatenate(parts)


def sum_rule_misfit(lowpass: Array, y: Array) -> Array:
    """For the flattened vectors `y`, whose first has unit length."""
    r = lowpass.shape[-1]
    return jnp.append(matmul(y, sum_rule_system(lowpass, len(y) // r)), matmul(y[:r], y[:r]) - 1)


def as_order(value: int | bool | None, name: str) -> int:
    is_flag = isinstance(value, bool | np.bool_)
    return as_count(int(value or 0) if is_flag else value or 0, name, 0, MAX_DESIGN_ORDER)


def with_symmetry(bank: FilterBank, taps: int) -> tuple[FilterBank, Symmetry]:
    """The bank's own symmetry at this length, or else the usual one, with the bank turned to it."""
    if own := Symmetry.of(bank):
        if (taps - bank.taps) % 2 == 0:
            return bank, own.lengthened(taps - bank.taps)
    elif bank.r == 1:
        raise ValueError(
            "symmetric=True needs r of at least 2: Haar's is the only scalar bank with it."
        )
    # A constant signal belongs in the first function, which is symmetric.
    direction = np.asarray(constant_direction(bank.lowpass, bank.highpass), float)
    first = np.eye(bank.r)[0] * (-1 if direction[0] < 0 else 1)
    turn = rotation_between(as_values(direction), as_values(first)).astype(bank.lowpass.dtype)
    filters = np.concatenate([turn @ np.asarray(bank.lowpass), bank.highpass], axis=1) @ turn.T
    pre, post = turn @ np.asarray(bank.prefilter.pre), np.asarray(bank.prefilter.post) @ turn.T
    unturned = np.allclose(turn, np.eye(bank.r))
    prefilter = bank.prefilter if unturned else Prefilter(pre, post)
    return as_bank(filters, prefilter), Symmetry.about_the_middle(bank.r, taps)
