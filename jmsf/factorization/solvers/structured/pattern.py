"""The static part of a structure: how many zeros there are, and with which Jordan chains."""

import collections
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jmsf.core.arguments import as_count

_EDGE_WIDTH = 1e-4  # an angle this near 0 or pi is taken for it, so that 3.1416 will do


class PatternError(ValueError):
    """No factor of this shape can have these zeros."""


class Kind(NamedTuple):
    """A zero without its exact angle. `place` is 1 or -1 for those points, or a half plane."""

    place: str
    chains: tuple[int, ...]


class Group(NamedTuple):
    """Zeros with the same chains, which are worked on side by side."""

    chains: tuple[int, ...]
    size: int
    # 1 or -1, where a real problem's unpaired zero has to stay. A second one is opposite to it.
    point: int | None = None
    paired: bool = False  # whether each stands for its conjugate too

    @property
    def multiplicity(self) -> int:
        return sum(self.chains)

    @property
    def total(self) -> int:
        """How many zeros of det H these are."""
        return self.multiplicity * self.size * (1 + self.paired)

    @property
    def nullities(self) -> list[int]:
        """How many chains are longer than 0, than 1, and so on."""
        return [sum(length > level for length in self.chains) for level in range(self.chains[-1])]


def read_pattern(zeros: Iterable[Sequence]) -> tuple[Kind, ...]:
    """From `(angle, multiplicity)` or `(angle, multiplicity, chains)` for each zero."""
    try:
        entries: list[tuple] = [(float(angle), count, *rest) for angle, count, *rest in zeros]
    except (TypeError, ValueError) as error:
        raise ValueError(
            "zeros must be what circle_zeros returns, or pairs of a plain angle and a multiplicity "
            f"such as [(math.pi, 4)], not {zeros!r}."
        ) from error
    kinds = []
    for angle, count, *rest in entries:
        multiplicity = as_count(count, "A multiplicity")
        lengths = rest[0] if rest else [multiplicity]
        chains = tuple(sorted(as_count(length, "A chain's length") for length in lengths))
        if sum(chains) != multiplicity or not math.isfinite(angle):
            raise ValueError(
                f"The zero {(angle, count, *rest)} needs a finite angle, and chains whose lengths "
                "add up to its multiplicity."
            )
        if abs(math.sin(angle)) < _EDGE_WIDTH:
            kinds.append(Kind("1" if math.cos(angle) > 0 else "-1", chains))
        else:
            kinds.append(Kind("upper" if math.sin(angle) > 0 else "lower", chains))
    return tuple(sorted(kinds))


def groups_of(pattern: tuple[Kind, ...], taps: int, r: int, real: bool) -> list[Group]:
    """The fixed zeros, and then the others by falling multiplicity, the order to find them in."""
    counts = collections.Counter(pattern)
    fixed = [kind for kind in pattern if real and kind.place in ("1", "-1")]
    if len({kind.place for kind in fixed}) < len(fixed):
        raise PatternError(
            "zeros lists one point twice. Give it once, with its whole multiplicity."
        )
    groups = [Group(kind.chains, 1, point=int(kind.place)) for kind in fixed]
    if len(groups) == 2 and groups[0].chains == groups[1].chains:
        groups = [groups[0]._replace(size=2)]  # one piece of compiled code then serves both
    for chains in sorted({kind.chains for kind in pattern}, key=lambda c: (-sum(c), c)):
        if real:  # a conjugate is there whether it is listed or not
            size = max(counts[Kind("upper", chains)], counts[Kind("lower", chains)])
        else:
            size = sum(kind.chains == chains for kind in pattern)
        groups += [Group(chains, size, paired=real)] * (size > 0)
    if (total := sum(group.total for group in groups)) > (taps - 1) * r:
        raise PatternError(f"zeros has {total} zeros in all, but det H has only {(taps - 1) * r}.")
    if any(len(group.chains) > r for group in groups):
        raise PatternError(f"A zero cannot have more chains than P has channels, which is {r}.")
    return groups
