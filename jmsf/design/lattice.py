"""An orthogonal bank as a lattice, which stays orthogonal whatever its parameters are.

The polyphase matrix is `U V_1(z) V_2(z) ...`, with `U` orthogonal and `V = I - Q + Q z^-1` for a
projector `Q`. The parameters rotate `U` and each `Q` away from where a given bank has them.

The form is in Vaidyanathan (1993), with projectors of rank one.
"""

import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jaxtyping import Float

from jmsf.analysis import orthogonality_defect
from jmsf.backends.dispatch import matmul, namespace
from jmsf.banks import catalog, polyphase
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank, Prefilter
from jmsf.core.arguments import as_count
from jmsf.core.arrays import AnyArray, Values
from jmsf.core.display import described, numbers
from jmsf.core.limits import check_size
from jmsf.design.frozen import Frozen, FrozenPrefilter
from jmsf.runtime.fronts import like_its_owner, to_jax

_LARGEST_DEFECT = 0.02  # admits approximate SA4, which is orthogonalized first
_MOST_TAPS = 256  # far past any design that would finish


class Stages(NamedTuple):
    constant: Values  # an orthogonal matrix, or several with a leading axis of delays
    projectors: Values

    @classmethod
    def of(cls, bank: FilterBank, taps: int) -> "Stages":
        """The stages of an orthogonal bank, centred in this many taps, rounded up to even."""
        if not (defect := orthogonality_defect(bank)) <= _LARGEST_DEFECT:
            raise ValueError(
                f"The bank must be orthogonal, but {bank.name} has defect {defect:.2g}. "
                "To start from a biorthogonal one, add lifting steps to it."
            )
        r = bank.r
        constant, projectors = _peeled(bank, defect)
        # Each added stage delays the bank by one tap, which keeps it in the middle.
        swap, first_half = np.roll(np.eye(2 * r), r, axis=0), np.diag(np.arange(2 * r) < r) * 1.0
        for _ in range((taps - bank.taps) // 2):
            constant = constant @ swap
            projectors = [*(swap @ Q @ swap for Q in projectors), first_half]
        projectors += [0 * swap] * ((taps - 1) // 2 - len(projectors))
        return cls._make((constant, np.reshape(projectors, (-1, 2 * r, 2 * r))))

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the angles: a row for the constant, and one for each projector."""
        return len(self.projectors) + 1, math.comb(self.constant.shape[-1], 2)

    def blocks(self, angles: Array) -> Array:
        """The polyphase matrix after these rotations, by delay."""
        constant, projectors = (namespace(table).asarray(table, angles.dtype) for table in self)
        turns = rotations(angles, constant.shape[-1])
        projectors = matmul(turns[1:], matmul(projectors, turns[1:].mT))
        start = matmul(constant.reshape(-1, *constant.shape[-2:]), turns[:1])
        return polyphase.multiply_stages(start, projectors)


def _peeled(bank: FilterBank, defect: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The constant and the projectors. A defect that peeling would magnify is mended first."""
    given, eps = np.asarray(bank.analysis, float), float(jnp.finfo(bank.lowpass.dtype).eps)
    for mended in (False, True):
        filters = polyphase.orthogonalized(given) if mended else given
        constant, projectors = polyphase.peel(polyphase.to_polyphase(filters), 100 * eps)
        constant = scipy.linalg.polar(constant)[0]
        blocks = polyphase.multiply_stages(constant[None], projectors)
        if (moved := abs(blocks - polyphase.to_polyphase(given)).max()) <= 10 * defect + eps**0.5:
            return constant, list(projectors)
    raise ValueError(
        f"No lattice near {bank.name} was found: its orthogonality defect is {defect:.2g}, but the "
        f"nearest is {moved:.2g} away. Give its coefficients to more digits, or add lifting steps."
    )


class Lattice(eqx.Module):
    """An orthogonal bank to train inside a model of your own. Calling it gives the `FilterBank`.

    Its only array is `angles`, which start at zero. The bank is orthogonal to rounding whatever
    their values, and keeps the prefilter.

    Args:
        bank: An orthogonal bank to start from.
        taps: An even number, at least the bank's own, which is the default.

    Example:
        >>> lattice = jmsf.design.Lattice("sa4", taps=6)
        >>> lattice.angles.shape, lattice().taps
        ((3, 6), 6)
    """

    angles: Float[Array, "stages planes"]
    _stages: tuple[Frozen, ...] = eqx.field(static=True, repr=False)
    _prefilter: FrozenPrefilter = eqx.field(static=True, repr=False)

    def __init__(self, bank: BankLike, taps: int | None = None):
        start = catalog.one_bank(bank, "Lattice")
        stages = Stages.of(start, checked_taps(start, taps))
        self.angles = to_jax(np.zeros(stages.shape, start.lowpass.dtype))
        self._stages = tuple(map(Frozen.of, stages))
        self._prefilter = FrozenPrefilter.of(start.prefilter)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_tables" in state:  # as the second release pickled them
            *stages, pre, post = (Frozen.of(np.reshape(x, shape)) for shape, x in state["_tables"])
            prefilter = FrozenPrefilter(pre, post, state["_prefilter_name"])
            state = {"angles": state["angles"], "_stages": tuple(stages), "_prefilter": prefilter}
        vars(self).update(state)

    @like_its_owner
    def __call__(self) -> FilterBank:
        stages = Stages._make(table.values(self.angles.dtype) for table in self._stages)
        filters = polyphase.from_polyphase(stages.blocks(self.angles))
        return as_bank(filters, self._prefilter.thawed(self.angles.dtype))

    def __repr__(self) -> str:
        stages, size, _ = self._stages[1].shape
        title = f"Lattice: r = {size // 2}, {2 * stages + 2} taps"
        return described(title, {"angles": numbers(self.angles)})


def as_bank(filters: AnyArray, prefilter: Prefilter) -> FilterBank:
    """From the lowpass filter over the highpass filter."""
    r = filters.shape[-1]
    return FilterBank(filters[:, :r], filters[:, r:], prefilter=prefilter, name="designed")


def checked_taps(bank: FilterBank, taps: Any, odd: bool = False) -> int:
    if taps is None:
        return bank.taps + (0 if odd else bank.taps % 2)
    if as_count(taps, "taps") < bank.taps or (taps % 2 and not odd):
        rule = "" if odd else "even, unless the bank is to be symmetric, and "
        raise ValueError(f"taps must be {rule}at least the bank's {bank.taps}, not {taps}.")
    check_size("taps", taps, _MOST_TAPS)
    return int(taps)


def centred(bank: FilterBank, taps: int) -> FilterBank:
    """The same bank in the middle of a greater length."""
    before = (taps - bank.taps) // 2
    padding = (before, taps - bank.taps - before), (0, 0), (0, 0)
    return as_bank(np.pad(np.asarray(bank.analysis), padding), bank.prefilter)


def rotations(angles: Array, size: int) -> Array:
    """The product of one plane rotation for each angle on the last axis."""
    xp, shape = namespace(angles), (*angles.shape[:-1], size)
    rows = [xp.zeros_like(angles, shape=shape) + row for row in np.eye(size, dtype=angles.dtype)]
    cosines, sines = xp.cos(angles), xp.sin(angles)
    for plane, (i, j) in enumerate(itertools.combinations(range(size), 2)):
        cos, sin = cosines[..., plane, None], sines[..., plane, None]
        rows[i], rows[j] = cos * rows[i] + sin * rows[j], cos * rows[j] - sin * rows[i]
    return xp.stack(rows, axis=-2)
