"""Where each lifting step reaches, and the linear conditions under which it keeps a property."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jmsf.banks.defects import least_tolerance
from jmsf.banks.filter_bank import FilterBank
from jmsf.core.limits import MAX_DENSE_UNKNOWNS, check_size
from jmsf.design.constraints import Symmetry
from jmsf.transforms.nonexpansive import folded

LOW, HIGH = 0, 1
Condition = Callable[[np.ndarray], np.ndarray]  # linear in a step's taps, and zero where it holds


class Step(NamedTuple):
    """Output m of the `target` band gains a tap times output `m + shift` of the other band."""

    target: int
    shifts: tuple[int, ...]

    @classmethod
    def alternating(cls, bank: FilterBank, count: int, taps: int) -> tuple["Step", ...]:
        """An even length leans to the side on which the target's outputs lie."""
        energies = (np.square(F).sum(axis=(1, 2)) for F in (bank.lowpass, bank.highpass))
        low, high = (np.average(np.arange(bank.taps), weights=energy) for energy in energies)
        direction = -1 if high < low - 0.5 else 1
        shifts = direction * (np.arange(taps) - (taps - 1) // 2)
        pair = (
            cls(HIGH, tuple(sorted(shifts.tolist()))),
            cls(LOW, tuple(sorted((-shifts).tolist()))),
        )
        return tuple(pair[index % 2] for index in range(count))


def forbidden_changes(
    bank: FilterBank, steps: Sequence[Step], symmetric: bool, balanced: bool
) -> list[np.ndarray]:
    """For each step and then each band's scale, orthonormal rows that annihilate a valid one."""
    # A scale counts as a step of one tap from its band to itself.
    parts = [(target, 1 - target, shifts) for target, shifts in steps]
    parts += [(band, band, (0,)) for band in (LOW, HIGH)]
    conditions: list[list[Condition]] = [[] for _ in parts]
    if symmetric:
        mirrors, centres = _symmetry(bank)
        for own, part in zip(conditions, parts, strict=True):
            own.append(_mirroring(mirrors, centres, *part))
    if balanced:
        constant, dual_constant = _constants(bank)
        for own, (target, source, _) in zip(conditions, parts, strict=True):
            own += [lambda taps: taps.sum(axis=0) @ constant] * (source == LOW)
            own += [lambda taps: dual_constant @ taps.sum(axis=0)] * (target == LOW)
    return [
        _as_rows(own, (len(shifts), bank.r, bank.r))
        for own, (*_, shifts) in zip(conditions, parts, strict=True)
    ]


def _symmetry(bank: FilterBank) -> tuple[np.ndarray, np.ndarray]:
    """For each band, what reflection does to its functions, and twice the centre of each."""
    if own := Symmetry.of(bank):
        mirrors = own.mirror.reflection, np.diag(own.parities)
        return np.array(mirrors), np.array([own.mirror.doubled_centres, own.doubled_centres])
    try:  # the wavelets may still be each other's mirror images
        folding = folded(bank, ("nonexpansive",))[1]
    except ValueError as error:
        raise ValueError(f"Lifting can only keep a symmetry, and {bank.name} has none.") from error
    assert folding is not None
    folds = [folding.folds[key] for key in "ad"]
    offsets = np.array([fold.on_last for fold in folds])
    return np.array([fold.mirror for fold in folds]), np.repeat(offsets[:, None], bank.r, axis=1)


def _mirroring(
    mirrors: np.ndarray, centres: np.ndarray, target: int, source: int, shifts: tuple[int, ...]
) -> Condition:
    # Mirrored about the target's centre, the source's output at one shift comes to lie at another.
    images = centres[target][:, None] - centres[source] - np.array(shifts)[:, None, None]
    inside, places = (images >= shifts[0]) & (images <= shifts[-1]), images - shifts[0]

    def condition(taps: np.ndarray) -> np.ndarray:
        mirrored = np.take_along_axis(taps, np.where(inside, places, 0), axis=0) * inside
        return taps - mirrors[target] @ mirrored @ mirrors[source]

    return condition


def _constants(bank: FilterBank) -> list[np.ndarray]:
    """The vector that a constant signal becomes, in analysis and in the dual bank's."""
    found = []
    for filters, prefilter in (
        (bank.analysis, bank.prefilter.pre),
        (bank.synthesis, bank.prefilter.post.mT),
    ):
        vector = np.asarray(prefilter, float).sum(axis=(0, 2))
        outputs = np.asarray(filters, float).sum(axis=0) @ vector
        miss = abs(outputs - np.append(2**0.5 * vector, 0 * vector)).max() / abs(vector).max()
        if not miss <= least_tolerance(bank.lowpass.dtype):
            raise ValueError(
                f"Lifting can only keep constants exact if they are so at the start. With the "
                f"prefilter {bank.prefilter.name!r}, {bank.name} is off by {miss:.2g}."
            )
        found.append(vector)
    return found


def _as_rows(conditions: list[Condition], shape: tuple[int, int, int]) -> np.ndarray:
    size = int(np.prod(shape))
    if not conditions:
        return np.zeros((0, size))
    check_size("the number of entries of a lifting step", size, MAX_DENSE_UNKNOWNS)
    units = np.eye(size).reshape(size, *shape)
    images = [np.concatenate([condition(x).ravel() for condition in conditions]) for x in units]
    # The conditions are of size one, and those that repeat others do so to a table's digits.
    return scipy.linalg.orth(np.array(images), rcond=1e-5).T
