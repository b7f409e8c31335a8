"""The orthogonal matrix that turns one spectral factor into another."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jmsf.backends.dispatch import in_default_precision, matmul, namespace
from jmsf.banks.filter_bank import as_filters
from jmsf.core.arguments import as_array, common_batch
from jmsf.core.arrays import Values, is_constant, known_values
from jmsf.core.display import described, numbers, polynomial
from jmsf.core.limits import MAX_DESIGN_ORDER, check_size
from jmsf.design.descent import design_title
from jmsf.design.lattice import rotations
from jmsf.design.misfits import mirrored
from jmsf.runtime.fronts import like_its_owner, to_jax


def with_new_fields(module: Any, state: dict[str, Any]) -> None:
    """A `__setstate__` that gives a field which an earlier pickle lacks its default."""
    fields = dataclasses.fields(module)
    defaults = {x.name: x.default for x in fields if x.default is not dataclasses.MISSING}
    vars(module).update(defaults | state)


class Postfactor(eqx.Module):
    """`H -> H U` for an orthogonal `U`, optionally averaged into symmetry. Train it with Optax.

    It takes factors of shape (..., taps, r, r), whose leading axes broadcast with its own.

    Args:
        angles: The `r (r - 1) / 2` angles of the plane rotations whose product is `U`. For r = 2
            one number, which gives `[[cos, sin], [-sin, cos]]`. Axes before them are a batch's.
        reflect: Whether to negate the last row of `U`. No gradient leads from rotations to
            reflections, so try both. For a batch it may be an array.
        average: Whether to replace `C_k` by `(C_k + S C_{n-k} S) / 2`, with `S` the diagonal
            matrix of +1, -1, +1, ... It may also be the diagonal itself.
    """

    angles: Float[Array, "*batch planes"]
    reflect: bool | None = eqx.field(static=True)  # None if it is an array
    average: bool | tuple[int, ...] = eqx.field(static=True)
    _reflected: Bool[Array, "*batch"] | None = eqx.field(default=None, repr=False)

    __setstate__ = with_new_fields

    def __init__(
        self,
        angles: ArrayLike,
        *,
        reflect: bool | ArrayLike = False,
        average: bool | Sequence[int] = False,
    ):
        given = as_array(
            in_default_precision(angles) if isinstance(angles, float) else angles, "angles"
        )
        self.angles = to_jax(given if given.ndim else given[None])
        varies = not is_constant(reflect := known_values(reflect)) or np.size(reflect) != 1
        self.reflect = None if varies else bool(reflect)
        flags = namespace(*jax.tree.leaves(reflect)).asarray(reflect, bool) if varies else None
        self._reflected = to_jax(flags)
        self.average = as_average(average)
        check_size("the size of the postfactor", self.r, MAX_DESIGN_ORDER)
        if self.angles.shape[-1] != math.comb(self.r, 2):
            raise ValueError(
                f"There must be r (r - 1) / 2 angles on the last axis, not shape "
                f"{self.angles.shape}. For a batch with r = 2, use angles[..., None]."
            )

    @property
    def r(self) -> int:
        return math.isqrt(2 * self.angles.shape[-1]) + 1

    @property
    @like_its_owner
    def matrix(self) -> Array:
        """`U`, which is orthogonal to rounding whatever the angles."""
        reflect = np.asarray(self.reflect) if self._reflected is None else self._reflected != 0
        negated = reflect[..., None, None] & (np.arange(self.r) == self.r - 1)[:, None]
        turn = rotations(self.angles, self.r)
        return namespace(turn, negated).where(negated, -turn, turn)

    @like_its_owner
    def __call__(self, H: ArrayLike) -> Array:
        factor = as_filters(H, "H")
        if factor.shape[-1] != self.r:
            raise ValueError(f"H has r = {factor.shape[-1]}, but the angles are for r = {self.r}.")
        U = self.matrix.astype(factor.dtype)
        batches = {"H": factor.shape[:-3], "the postfactor": U.shape[:-2]}
        common_batch(batches, math.prod(factor.shape[-3:]))
        return averaged(matmul(factor, U[..., None, :, :]), self.average)

    def __repr__(self) -> str:
        reflect = numbers(self._reflected) if self.reflect is None else self.reflect
        return f"Postfactor({numbers(self.angles)}, reflect={reflect}, average={self.average})"


def as_average(average: bool | Sequence[int]) -> bool | tuple[int, ...]:
    return bool(average) if isinstance(average, bool | np.bool_) else tuple(map(int, average))


def averaged(
    lowpass: Float[Values, "*batch taps r r"], average: bool | tuple[int, ...]
) -> Float[Values, "*batch taps r r"]:
    if average is False:
        return lowpass
    return (lowpass + mirrored(lowpass, None if average is True else average)) / 2


class PostfactorDesign(eqx.Module):
    """The best start's result. Each array has the batch's axes in front.

    Attributes:
        lowpass: `H @ postfactor`, averaged if that was asked for, of shape (..., taps, r, r).
        postfactor: The orthogonal matrix.
        directions: One unit vector for each of the `delays`, which come before `postfactor`.
        loss: The loss of `lowpass`.
        history: The loss at each step. A descent that has ended repeats its last value, up to the
            longest in its batch, or under `jit` and `vmap` up to `steps`.
        misfit: How far the filter is from symmetry, sum rules or balancing, whichever of the
            loss's terms it meets least, relative to its size. What averaging took away counts too.
    """

    lowpass: Float[Array, "*batch taps r r"]
    postfactor: Float[Array, "*batch r r"]
    directions: Float[Array, "*batch delays r"]
    loss: Float[Array, "*batch"]
    history: Float[Array, "*batch steps"]
    misfit: Float[Array, "*batch"] | None = None  # in an older pickle

    __setstate__ = with_new_fields

    @property
    @like_its_owner
    def angle(self) -> Array:
        """For r = 2, the angle of the rotation or reflection."""
        if self.postfactor.shape[-1] != 2:
            raise ValueError("Only a 2 x 2 postfactor has a single angle.")
        U = self.postfactor
        return namespace(U).arctan2(U[..., 0, 1], U[..., 0, 0])

    def __repr__(self) -> str:
        fields = {"postfactor": numbers(self.postfactor), "lowpass": polynomial(self.lowpass)}
        return described(design_title(self), fields)
