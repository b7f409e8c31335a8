"""The mirror symmetry on which the non-expansive transform rests.

If a signal is mirrored about its ends, so are the outputs of a symmetric bank, and those beyond the
ends need not be kept. Filters of even length need the mirror just past the last vector. Those of
odd length need it on that vector, and each band then has it on one of its own two end vectors.
"""

from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.analysis.structure import least_tolerance
from jmsf.arrays import einsum, from_cpu, is_traced, matmul, namespace
from jmsf.banks.filter_bank import FilterBank
from jmsf.execution.executors import Cost
from jmsf.execution.programs import compiled
from jmsf.execution.raising import unless_any
from jmsf.execution.rules import batched_natively
from jmsf.transforms.carrying import Carry, carry_between

_NEEDS = 'The mode "nonexpansive" needs'
# Where the filters of output m are centred, in half vectors past input 2 m.
_ON_EVEN, _BETWEEN, _ON_ODD = range(3)


class Fold(NamedTuple):
    """How a sequence of vectors is mirrored."""

    mirror: Any  # what reflection does to each of them; None if they are single samples
    on_first: Array  # 1 if the mirror is on the first vector, and 0 if it is just before it
    on_last: Array


class Folding(NamedTuple):
    folds: dict[str, Fold]  # of a level's input, keyed "", and of each band
    carry: Carry | None  # None where it is known that there is nothing to carry

    def on_samples(self, bank: FilterBank) -> "Folding":
        """For the first level, whose input has not been through the prefilter."""
        pre, post = bank.prefilter.pre[0], bank.prefilter.post[0]
        reversal = self.carry and np.eye(bank.r, dtype=pre.dtype)[::-1]
        folds = self.folds | {"": self.folds[""]._replace(mirror=reversal)}
        return Folding(folds, self.carry and self.carry.through(pre, post))


def folded(bank: FilterBank, modes: tuple[str, ...]) -> tuple[FilterBank, Folding | None]:
    """The bank with its folding, if these modes need one. A bank that has none is refused."""
    if "nonexpansive" not in modes:
        return bank, None
    if bank.prefilter.pre.shape != (1, bank.r, bank.r):
        raise ValueError(
            f"{_NEEDS} a prefilter that is one square matrix, and {bank.prefilter.name!r} of "
            f"{bank.name} is not."
        )

    def refuse(*_: Any) -> NoReturn:
        raise ValueError(
            f"{_NEEDS} functions that are all symmetric or antisymmetric about the filters' "
            f"middle, as those of sa4, cl and bior4.4 are, and a prefilter that keeps this. "
            f"{bank.name} with the prefilter {bank.prefilter.name!r} is not such a bank."
        )

    if not any(map(is_traced, jax.tree.leaves(bank))):
        with jax.ensure_compile_time_eval():
            folds, lopsided = from_cpu(_find_folds(bank))
            return refuse() if lopsided else (bank, _with_carry(folds, bool(folds[""].on_first)))
    folds, lopsided = _find_folds(bank)
    lopsided = batched_natively(lambda failed: unless_any(failed, failed, refuse), lopsided)
    spoiled = jax.tree.map(lambda leaf: jnp.where(lopsided, np.nan, leaf), bank)
    return spoiled, _with_carry(folds, may_be_on_vectors=True)


def _with_carry(folds: dict[str, Fold], may_be_on_vectors: bool) -> Folding:
    given, low, high = (folds[key].mirror for key in ("", "a", "d"))
    needed = may_be_on_vectors and np.size(given) > 1
    on_first = folds[""].on_first, folds["a"].on_first, folds["d"].on_first
    return Folding(folds, carry_between(given, [low, high], on_first) if needed else None)


@compiled(cost=lambda _: Cost(saving=0, compiling=0.2))
def _find_folds(bank: FilterBank) -> tuple[dict[str, Fold], Array]:
    """The folds, and whether the bank fails to have their symmetry."""
    xp, r = namespace(bank.lowpass), bank.r
    mirror = matmul(bank.prefilter.pre[0, :, ::-1], bank.prefilter.post[0])
    filters, duals = (
        xp.pad(F, ((0, bank.taps % 2), (0, 0), (0, 0))).reshape(-1, 2, r, r).swapaxes(0, 1)
        for F in (bank.analysis, bank.synthesis)
    )
    # The axes are the centre that is tried, the band, the tap, and those of a matrix.
    backward, taps = xp.pad(filters, ((0, 0), (1, 1), (0, 0), (0, 0)))[:, ::-1], filters.shape[1]
    images = matmul(xp.stack([backward[:, 2 - c : 2 - c + taps] for c in range(3)]), mirror)
    mirrors = einsum("cbkij,bklj->cbil", images, duals)
    misfits = abs(matmul(mirrors[:, :, None], images) - filters).max(axis=(2, 3, 4))
    centres = misfits.argmin(axis=0)
    own = xp.where((centres == np.arange(3)[:, None])[..., None, None], mirrors, 0).sum(axis=0)

    on_even, between, on_odd = (
        (centres == centre).astype(np.int32) for centre in (_ON_EVEN, _BETWEEN, _ON_ODD)
    )
    folds = {"": Fold(mirror, 1 - between[0], 1 - between[0])}
    folds |= {key: Fold(own[band], on_even[band], on_odd[band]) for band, key in enumerate("ad")}
    # The lowpass band is the next level's input, and so must be mirrored like this one's.
    misfit = xp.maximum(misfits.min(axis=0).max(), abs(own[0] - mirror).max())
    rounding = xp.maximum(abs(filters).max() ** 2 * abs(duals).max(), 1)  # in a product of three
    symmetric = misfit <= least_tolerance(mirror.dtype) * rounding
    return folds, ~symmetric | (between[0] != between[1])
