"""A biorthogonal bank as lifting steps on another, which reconstructs whatever its parameters are.

A step adds a filtered copy of one band to the other, and synthesis takes it away again. The steps
alternate: the first predicts the details from the approximation, and the second updates that.

Lifting is from Sweldens (1996). Our steps have matrices as taps, and are trained.
"""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from jmsf.backends.dispatch import einsum, matmul, namespace
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.defects import reconstruction_defect
from jmsf.banks.filter_bank import EXACT_DEFECT, FilterBank
from jmsf.core.arguments import as_count
from jmsf.core.arrays import from_cpu
from jmsf.core.display import counted, described, numbers
from jmsf.core.limits import check_size
from jmsf.design.frozen import Frozen, FrozenPrefilter
from jmsf.design.lifting_rules import Step, forbidden_changes
from jmsf.runtime.fronts import like_its_owner, to_jax

_MOST_TAPS = 512  # of the lifted bank, far past any design that would finish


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
        rules = forbidden_changes(start, self._steps, self.symmetric, self.balanced)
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
