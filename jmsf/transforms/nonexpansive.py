"""The mirror symmetry on which the non-expansive transform rests.

If a signal is mirrored about its ends, so are the outputs of a symmetric bank, and those beyond the
ends need not be kept. Filters of even length need the mirror just past the last vector. Those of
odd length need it on that vector, and each band then has it on one of its own two end vectors.

A vector that is its own mirror image has no antisymmetric part. So that part is taken out of the
input's first and last vectors before they are filtered. Each band has an end vector on its own
mirror, with as much room left empty, and there the two parts are carried.
"""

from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from jax import Array

from jmsf.backends.dispatch import einsum, matmul, namespace
from jmsf.banks.defects import least_tolerance
from jmsf.banks.filter_bank import FilterBank, batch_of, with_batch
from jmsf.banks.prefilters import with_prefilter
from jmsf.core.arrays import ForeignArray, from_cpu, is_constant, known_values
from jmsf.runtime.compilation import compiled, in_numpy
from jmsf.runtime.raising import checked, unless_any
from jmsf.runtime.timing import Effort
from jmsf.transforms.arguments import Banks
from jmsf.transforms.bank_batches import for_each_bank

_NEEDS = 'The mode "nonexpansive" needs'
# Where the filters of output m are centred, in half vectors past input 2 m.
_ON_EVEN, _BETWEEN, _ON_ODD = range(3)


class Carry(NamedTuple):
    """Matrices on the four end vectors of two bands, or on the two of an input, end to end."""

    spare: Array  # the input's parts to take out
    store: Array  # from the input to the bands
    occupied: Array  # the bands' parts that hold them
    restore: Array

    def through(self, pre: Array, post: Array) -> "Carry":
        """The same carry for input that is yet to be multiplied by a prefilter."""
        pre, post = _on_diagonal([pre] * 2), _on_diagonal([post] * 2)
        spare = matmul(post, matmul(self.spare, pre))
        return Carry(spare, matmul(self.store, pre), self.occupied, matmul(post, self.restore))

    def taken_out(self, x: Array, axis: int) -> tuple[Array, list[Array]]:
        """The input without those parts, and what each band's ends get."""
        ends = _ends([x], len(self.spare) // 2, axis)
        stored = namespace(x).split(_times(self.store, ends, axis), 2, axis)
        return added_to_ends(x, -_times(self.spare, ends, axis), axis), stored

    def taken_back(self, bands: list[Array], axis: int) -> tuple[list[Array], Array]:
        """The bands without those parts, and what the input's ends get."""
        ends = _ends(bands, len(self.spare) // 2, axis)
        held = namespace(ends).split(_times(self.occupied, ends, axis), 2, axis)
        emptied = [added_to_ends(band, -own, axis) for band, own in zip(bands, held, strict=True)]
        return emptied, _times(self.restore, ends, axis)


def carry_between(mirror: Array, band_mirrors: list, on_first: tuple[Array, ...]) -> Carry:
    """`on_first` says for the input and for each band whether its first vector is on a mirror."""
    xp, r = namespace(mirror, *band_mirrors), len(mirror)
    active, *firsts = (flag.astype(mirror.dtype) for flag in on_first)
    odd, *vacancies = (active * (np.eye(r, dtype=M.dtype) - M) / 2 for M in (mirror, *band_mirrors))
    spare = _on_diagonal([odd] * 2)
    at_ends = zip(vacancies, firsts, strict=True)
    occupied = _on_diagonal([x * vacant for vacant, first in at_ends for x in (first, 1 - first)])
    # Any matrix in general position pairs the input's odd parts with the bands' vacant ones.
    generic = np.random.default_rng(0).standard_normal((r, r)).astype(mirror.dtype)
    pairing = matmul(matmul(occupied, _on_diagonal([np.vstack([generic] * 2)] * 2)), spare)
    pairing = xp.stop_gradient(pairing)
    pairing = xp.where(pairing == pairing, pairing, 0)  # a bank that has failed gives NaN
    left, sizes, right = xp.linalg.svd(pairing, full_matrices=False)
    isometry = matmul(left * (sizes > np.finfo(mirror.dtype).eps ** 0.5), right)
    return Carry(spare, isometry, occupied, matmul(spare, matmul(isometry.T, occupied)))


def added_to_ends(x: Array, change: Array, axis: int) -> Array:
    """With the two halves of `change` added to the first and the last vector."""
    xp, r = namespace(x, change), change.shape[axis] // 2
    places = np.r_[:r, x.shape[axis] - r : x.shape[axis]]
    return xp.added(x, (slice(None),) * axis + (places,), change)


def _ends(arrays: list[Array], r: int, axis: int) -> Array:
    xp, length = namespace(*arrays), arrays[0].shape[axis]
    parts = [xp.slice_in_dim(x, at, at + r, axis=axis) for x in arrays for at in (0, length - r)]
    return xp.concatenate(parts, axis)


def _times(matrix: Array, x: Array, axis: int) -> Array:
    xp = namespace(matrix, x)
    product = einsum("ij,...j->...i", matrix.astype(x.dtype), xp.moveaxis(x, axis, -1))
    return xp.moveaxis(product, -1, axis)


def _on_diagonal(blocks: list) -> Array:
    xp, count = namespace(*blocks), len(blocks)
    return xp.block([[block * int(i == j) for j in range(count)] for i, block in enumerate(blocks)])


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


def folded(bank: Banks, modes: tuple[str, ...]) -> tuple[Any, Any]:
    """The bank with its folding, if these modes need one. A bank that has none is refused."""
    if isinstance(bank, tuple):
        banks, foldings = zip(*map(folded, bank, zip(modes, strict=True)), strict=True)
        return banks, foldings
    if "nonexpansive" not in modes:
        return bank, None
    if bank.prefilter.pre.shape[-3:] != (1, bank.r, bank.r):
        raise ValueError(
            f"{_NEEDS} a prefilter that is one square matrix, and {bank.prefilter.name!r} of "
            f"{bank.name} is not.{_remedy(bank)}"
        )
    leaves, structure = jax.tree.flatten(bank := with_batch(bank, batch_of(bank)))

    def refuse(index: tuple[int, ...], count: int, _: int, *filters: np.ndarray) -> NoReturn:
        failed = jax.tree.unflatten(structure, filters)
        which = f" Of the batch, {count} are not, first at index {index}." if index else ""
        raise ValueError(
            f"{_NEEDS} functions that are all symmetric or antisymmetric about the filters' "
            f"middle, as those of sa4, cl and bior4.4 are, and a prefilter that keeps this. "
            f"{failed.name} with the prefilter {failed.prefilter.name!r} is not such a bank."
            f"{which}{_remedy(failed)}"
        )

    if all(map(is_constant, leaves)):
        with jax.ensure_compile_time_eval():
            folds, lopsided = from_cpu(_find_folds(bank))
            unless_any(lopsided, None, refuse, *leaves)
            return bank, _with_carry(folds, bool(folds[""].on_first.any()))
    folds, lopsided = _find_folds(bank)
    # A tensor that cannot be read cannot raise either, and only spoils the result.
    if not isinstance(seen := known_values(lopsided), ForeignArray):
        lopsided = checked(seen, refuse, *map(known_values, leaves))
    xp = namespace(lopsided, *leaves)
    spoiled = jax.tree.map(lambda x: xp.where(lopsided[..., None, None, None], np.nan, x), bank)
    return spoiled, _with_carry(folds, may_be_on_vectors=True)


def _remedy(bank: FilterBank) -> str:
    """Advice to use the prefilter "symmetric", if a try shows that it would work for this bank."""
    if not all(is_constant(known_values(leaf)) for leaf in jax.tree.leaves(bank)):
        return ""
    try:
        bank = jax.tree.map(lambda leaf: np.asarray(known_values(leaf)), bank)
        lopsided = in_numpy(lambda: _find_folds(with_prefilter(bank, "symmetric"))[1])()
    except ValueError:
        return ""
    return "" if lopsided.any() else ' With prefilter="symmetric" it would do.'


def _with_carry(folds: dict[str, Fold], may_be_on_vectors: bool) -> Folding:
    needed = may_be_on_vectors and folds[""].mirror.shape[-1] > 1
    return Folding(folds, _find_carries(folds) if needed else None)


@compiled(work=Effort(passes=5000, kernels=20))
def _find_carries(folds: dict[str, Fold]) -> Carry:
    def carry(folds: dict[str, Fold]) -> Carry:
        given, low, high = (folds[key] for key in ("", "a", "d"))
        on_first = given.on_first, low.on_first, high.on_first
        return carry_between(given.mirror, [low.mirror, high.mirror], on_first)

    return for_each_bank(carry, folds[""].on_first.shape, folds)


@compiled(work=Effort(passes=5000, kernels=20))
def _find_folds(banks: FilterBank) -> tuple[dict[str, Fold], Array]:
    """The folds, and whether each bank fails to have their symmetry."""
    return for_each_bank(_folds_of, batch_of(banks), banks)


def _folds_of(bank: FilterBank) -> tuple[dict[str, Fold], Array]:
    xp, r = namespace(*jax.tree.leaves(bank)), bank.r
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
    # A bank of NaN, which has failed earlier, is not lopsided. It spoils only its own signal.
    lopsided = misfit > least_tolerance(mirror.dtype) * rounding
    return folds, lopsided | (between[0] != between[1])
