"""A biorthogonal bank as lifting steps on another, which reconstructs whatever its parameters are.

A step adds a filtered copy of one band to the other, and synthesis takes it away again. The steps
alternate: the first predicts the details from the approximation, and the second updates that.

Lifting is from Sweldens (1996). Our steps have matrices as taps, and are trained.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.linalg
from jax import Array
from jaxtyping import Float

from jmsf.backends.dispatch import einsum, matmul, namespace
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.defects import least_tolerance, reconstruction_defect
from jmsf.banks.filter_bank import EXACT_DEFECT, FilterBank
from jmsf.core.arguments import as_count
from jmsf.core.arrays import from_cpu
from jmsf.core.display import counted, described, numbers
from jmsf.core.limits import MAX_DENSE_UNKNOWNS, check_size
from jmsf.design.constraints import Symmetry
from jmsf.design.frozen import Frozen, FrozenPrefilter
from jmsf.runtime.fronts import like_its_owner, to_jax
from jmsf.transforms.nonexpansive import folded

_MOST_TAPS = 512  # of the lifted bank, far past any design that would finish
LOW, HIGH = 0, 1
Condition = Callable[[np.ndarray], np.ndarray]  # linear in a step's taps, and zero where it holds


class Step(NamedTuple):
    """Output m of the `target` band gains a tap times output `m + shift` of the other band."""

    target: int
    shifts: tuple[int, ...]

    @classmethod
    def alternating(cls, bank: FilterBank, count: int, taps: int) -> tuple["Step", ...]:
        """Predict and update steps in turn. An even length leans toward the target's outputs."""
        energies = (np.square(F).sum(axis=(1, 2)) for F in (bank.lowpass, bank.highpass))
        low, high = (np.average(np.arange(bank.taps), weights=energy) for energy in energies)
        direction = -1 if high < low - 0.5 else 1
        shifts = direction * (np.arange(taps) - (taps - 1) // 2)
        predict = cls(HIGH, tuple(sorted(shifts.tolist())))
        update = cls(LOW, tuple(sorted((-shifts).tolist())))
        return tuple(update if index % 2 else predict for index in range(count))


class Lifting(eqx.Module):
    """A biorthogonal bank to train. Calling it gives the `FilterBank`.

    Its arrays are the steps' `weights`, and two `scales` that give a constant matrix on each band.
    Both start at zero, where the bank is the given one. It reconstructs perfectly and keeps the
    properties asked for whatever their values, and it keeps the prefilter.

    Args:
        bank: Any bank that reconstructs.
        steps: How many lifting steps follow it. They change the details and the approximation in
            turn, so the default is one pair.
        taps: The r x r matrices in each step. A symmetric step of an even length needs a bank whose
            bands are half a step apart, as those of "bior4.4" are. Otherwise one tap stays zero.
        symmetric: Whether to keep the bank's symmetry.
        balanced: Whether to keep constants exact, in analysis and in synthesis. This is the first
            sum rule on both sides, without which flat regions get a checkerboard.

    Example:
        >>> lifting = jmsf.design.Lifting("sa4", steps=2, taps=3, symmetric=True)
        >>> lifting.weights.shape, lifting().taps
        ((2, 3, 2, 2), 12)
    """

    weights: Float[Array, "steps taps r r"]
    scales: Float[Array, "2 r r"]
    symmetric: bool = eqx.field(static=True)
    balanced: bool = eqx.field(static=True)
    _steps: tuple[Step, ...] = eqx.field(static=True, repr=False)
    _filters: Frozen = eqx.field(static=True, repr=False)  # analysis, and then synthesis
    _prefilter: FrozenPrefilter = eqx.field(static=True, repr=False)
    _forbidden: tuple[Frozen, ...] = eqx.field(static=True, repr=False)  # by step, then by scale

    def __init__(
        self,
        bank: BankLike,
        steps: int = 2,
        taps: int = 3,
        *,
        symmetric: bool = False,
        balanced: bool = False,
    ):
        start = catalog.one_bank(bank, "Lifting")
        steps, taps, r = as_count(steps, "steps"), as_count(taps, "taps"), start.r
        check_size("the lifted bank's taps", start.taps + 2 * steps * max(taps - 1, 1), _MOST_TAPS)
        if not (defect := reconstruction_defect(start)) <= EXACT_DEFECT:
            raise ValueError(
                f"The bank must reconstruct, but {start.name} has defect {defect:.2g}."
            )
        self.weights = to_jax(np.zeros((steps, taps, r, r), start.lowpass.dtype))
        self.scales = to_jax(np.zeros((2, r, r), start.lowpass.dtype))
        self.symmetric, self.balanced = bool(symmetric), bool(balanced)
        self._steps = Step.alternating(start, steps, taps)
        self._filters = Frozen.of([start.analysis, start.synthesis])
        self._prefilter = FrozenPrefilter.of(start.prefilter)
        rules = _forbidden_changes(start, self._steps, self.symmetric, self.balanced)
        self._forbidden = tuple(map(Frozen.of, rules))

    @like_its_owner
    def __call__(self) -> FilterBank:
        weights, scales = from_cpu((self.weights, self.scales))
        xp, dtype, r = namespace(weights, scales), weights.dtype, scales.shape[-1]
        *allowed, low, high = (
            _without(forbidden.values(dtype), x)
            for forbidden, x in zip(self._forbidden, [*weights, *scales], strict=True)
        )
        margin = 2 * _reach(self._steps)
        filters = np.pad(self._filters.values(dtype), [(0, 0), (margin, margin), (0, 0), (0, 0)])
        bands, duals = (xp.split(xp.asarray(F), 2, axis=1) for F in filters)
        for (target, shifts), taps in zip(self._steps, allowed, strict=True):
            bands[target] = bands[target] + _filtered(taps, shifts, bands[1 - target])
            backward = [-shift for shift in shifts]
            duals[1 - target] = duals[1 - target] - _filtered(taps.mT, backward, duals[target])
        for band, scale in enumerate((low, high)):
            # Cayley's transform, of a matrix that is shrunk to a norm below one, is invertible.
            inner, identity = scale / xp.sqrt(4 + (scale**2).sum()), xp.eye(r, dtype=dtype)
            bands[band] = matmul(xp.solve(identity - inner, identity + inner), bands[band])
            duals[band] = matmul(xp.solve(identity + inner, identity - inner).T, duals[band])
        return FilterBank(*bands, *duals, prefilter=self._prefilter.thawed(dtype), name="lifted")

    def __repr__(self) -> str:
        kept = [name for name in ("symmetric", "balanced") if getattr(self, name)]
        title = ", ".join([f"Lifting: {counted(len(self._steps), 'step')}", *kept])
        return described(title, {"weights": numbers(self.weights), "scales": numbers(self.scales)})

    def keeping(self, *, symmetric: bool, balanced: bool) -> "Lifting":
        """The same with these properties too, as near to this one as they allow."""
        dtype = self.weights.dtype
        filters = (F for both in self._filters.values(dtype) for F in np.split(both, 2, axis=1))
        start = FilterBank(*filters, prefilter=self._prefilter.thawed(dtype), name="the start")
        options = {"symmetric": symmetric or self.symmetric, "balanced": balanced or self.balanced}
        stricter = Lifting(start, *self.weights.shape[:2], **options)
        return eqx.tree_at(lambda x: (x.weights, x.scales), stricter, (self.weights, self.scales))


def _reach(steps: tuple[Step, ...]) -> int:
    """By how many blocks the steps can lengthen a filter at one end."""
    spans = np.zeros((2, 2), int)  # of each band, to the left and to the right
    for target, shifts in steps:
        spans[target] = np.maximum(spans[target], spans[1 - target] + (-shifts[0], shifts[-1]))
    return int(spans.max())


def _filtered(taps: Array, shifts: Any, filters: Array) -> Array:
    """The filters that give `sum_j taps[j] y[m + shifts[j]]`, where `filters` give `y[m]`."""
    xp = namespace(taps, filters)
    return einsum("jab,jkbc->kac", taps, xp.stack([xp.roll(filters, 2 * s, 0) for s in shifts]))


def _without(forbidden: np.ndarray, x: Array) -> Array:
    """The part of `x` that is orthogonal to these orthonormal rows."""
    return x - matmul(matmul(forbidden, x.ravel()), forbidden).reshape(x.shape)


def _forbidden_changes(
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
