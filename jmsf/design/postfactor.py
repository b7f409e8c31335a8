"""The orthogonal matrix that turns one spectral factor into another, and its optimization."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jmsf.arrays import as_array, as_count, matmul
from jmsf.banks.filter_bank import as_filter
from jmsf.design import search
from jmsf.design.descent import Problem
from jmsf.design.lattice import rotations
from jmsf.display import described, numbers, polynomial
from jmsf.execution.fronts import like_its_owner

if TYPE_CHECKING:
    from optax import GradientTransformation


class Postfactor(eqx.Module):
    """`H -> H U` for an orthogonal `U`, optionally averaged into symmetry. Train it with Optax.

    Args:
        angles: The `r (r - 1) / 2` angles of the plane rotations whose product is `U`. For r = 2
            one number, which gives `[[cos, sin], [-sin, cos]]`.
        reflect: Whether to negate the last row of `U`. No gradient leads from rotations to
            reflections, so try both.
        average: Whether to replace `C_k` by `(C_k + S C_{n-k} S) / 2`, with `S` the diagonal
            matrix of +1, -1, +1, ... It may also be the diagonal itself.
    """

    angles: Float[Array, " planes"]
    reflect: bool = eqx.field(static=True)
    average: bool | tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, angles: ArrayLike, *, reflect: bool = False, average: bool | Sequence[int] = False
    ):
        given = jnp.asarray(angles, float) if isinstance(angles, float) else angles
        self.angles = jnp.atleast_1d(as_array(given, "angles"))
        self.reflect = bool(reflect)
        self.average = average if isinstance(average, bool) else tuple(map(int, average))
        if self.angles.shape != (math.comb(self.r, 2),):
            raise ValueError(f"There must be r (r - 1) / 2 angles, not shape {self.angles.shape}.")

    @property
    def r(self) -> int:
        return math.isqrt(2 * self.angles.size) + 1

    @property
    @like_its_owner
    def matrix(self) -> Array:
        """`U`, which is orthogonal to rounding whatever the angles."""
        signs = np.append(np.ones(self.r - 1), -1 if self.reflect else 1).astype(self.angles.dtype)
        return signs[:, None] * rotations(self.angles, self.r)

    @like_its_owner
    def __call__(self, H: ArrayLike) -> Array:
        factor = as_filter(H, "H")
        if factor.shape[-1] != self.r:
            raise ValueError(f"H has r = {factor.shape[-1]}, but the angles are for r = {self.r}.")
        lowpass = matmul(factor, self.matrix.astype(factor.dtype))
        if self.average is False:
            return lowpass
        return (lowpass + mirrored(lowpass, None if self.average is True else self.average)) / 2

    def __repr__(self) -> str:
        return f"Postfactor({numbers(self.angles)}, reflect={self.reflect}, average={self.average})"


def mirrored(taps: Array, signs: Sequence[int] | None) -> Array:
    """`S C_{n-k} S`, for the diagonal `signs`, by default alternating."""
    r = taps.shape[-1]
    diagonal = (-1) ** np.arange(r) if signs is None else np.asarray(signs)
    if diagonal.shape != (r,) or (abs(diagonal) != 1).any():
        raise ValueError(f"There must be {r} signs, each +1 or -1, not {signs}.")
    return taps[::-1] * np.outer(diagonal, diagonal).astype(taps.dtype)


class PostfactorDesign(eqx.Module):
    """The best start's result.

    Attributes:
        lowpass: `H @ postfactor`, averaged if that was asked for, of shape (taps, r, r).
        postfactor: The orthogonal matrix.
        directions: One unit vector for each of the `delays`, which come before `postfactor`.
        loss: The loss of `lowpass`.
        history: The loss at each step.
    """

    lowpass: Float[Array, "taps r r"]
    postfactor: Float[Array, "r r"]
    directions: Float[Array, "delays r"]
    loss: Float[Array, ""]
    history: Float[Array, " steps"]

    @property
    @like_its_owner
    def angle(self) -> Array:
        """For r = 2, the angle of the rotation or reflection."""
        if len(self.postfactor) != 2:
            raise ValueError("Only a 2 x 2 postfactor has a single angle.")
        return jnp.arctan2(self.postfactor[0, 1], self.postfactor[0, 0])

    def __repr__(self) -> str:
        fields = {"postfactor": numbers(self.postfactor), "lowpass": polynomial(self.lowpass)}
        return described(search.design_title(self), fields)


def optimize_postfactor(
    H: ArrayLike,
    loss: Callable[[Array], Array | float],
    *,
    optimizer: "GradientTransformation | None" = None,
    steps: int = 500,
    starts: int = 16,
    average: bool | Sequence[int] = False,
    delays: int = 0,
    seed: int = 0,
    progress: bool = False,
) -> PostfactorDesign:
    """The orthogonal `U` that minimizes `loss(H @ U)`.

    Args:
        H: One real factor, of shape (taps, r, r).
        loss: A differentiable function of the lowpass filter, such as those in `losses`.
        optimizer: One from Optax. The default, BFGS, stops once it reaches rounding.
        steps: The most steps to take.
        starts: How many random starts to take. Every other one is a reflection.
        average: As in `Postfactor`. The loss sees the averaged filter.
        delays: How many zeros at the origin to reflect first, in directions that are optimized
            too. Each uses up a zero tap at the end of `H`, or adds a tap.
        seed: For the starts.
        progress: Whether to show a progress bar.

    Returns:
        A `PostfactorDesign`, whose `lowpass` has shape (taps, r, r).

    Example:
        >>> H = jmsf.factorize(jmsf.product_filter(jmsf.bank("sa4").lowpass)).factor
        >>> found = jmsf.design.optimize_postfactor(H, jmsf.design.losses.distance("sa4"))
        >>> round(float(found.angle), 4)
        1.4445
    """
    factor = jnp.asarray(as_filter(H, "H"))
    r = factor.shape[-1]
    planes = math.comb(r, 2)
    if as_count(delays, "delays", 0):
        factor = _with_room(factor, delays)

    def delayed(angles: Array) -> tuple[Array, Array]:
        """The factor after each stage `I - v v^T + v v^T z^-1`, and the directions v."""
        taps, directions = factor, jnp.zeros((0, r), factor.dtype)
        for stage in angles[1:]:
            v = Postfactor(stage[:planes]).matrix[0]
            taps += matmul(jnp.roll(taps, 1, axis=0) - taps, jnp.outer(v, v))
            directions = jnp.concatenate([directions, v[None]])
        return taps, directions

    # For r = 1 there is only the sign to choose, but an optimizer needs something to move.
    shape = 1 + delays, max(planes, 1)

    def objective(parameters: Array, sign: Array) -> Array:
        angles = parameters.reshape(shape).astype(factor.dtype)
        # Negating the last column of H reflects as negating the last row of U does.
        flipped = delayed(angles)[0].at[..., -1].multiply(sign)
        return jnp.asarray(loss(Postfactor(angles[0, :planes], average=average)(flipped)))

    effort = search.Effort.of(starts, steps, optimizer, seed, progress)
    problem, rng = Problem(objective), np.random.default_rng(seed)
    initial = rng.uniform(-np.pi, np.pi, (starts, math.prod(shape)))
    signs = list(((-1) ** np.arange(starts)).astype(factor.dtype))
    points = [(problem.point_near(at, sign), sign) for at, sign in zip(initial, signs, strict=True)]
    run = search.best_run(problem, points, starts, effort)
    angles = jnp.asarray(run.best.parameters.reshape(shape), factor.dtype)
    taps, directions = delayed(angles)
    last = Postfactor(angles[0, :planes], reflect=run.data < 0, average=average)
    outcome = (jnp.asarray(x, factor.dtype) for x in (run.best.loss, run.history))
    return PostfactorDesign(last(taps), last.matrix, directions, *outcome)


def _with_room(factor: Array, delays: int) -> Array:
    """The factor with at least `delays` zero taps at its end."""
    sizes = np.abs(factor).max(axis=(1, 2))
    unused = (sizes[::-1] > jnp.finfo(factor.dtype).eps ** 0.75 * sizes.max()).argmax()
    return jnp.pad(factor, ((0, max(delays - int(unused), 0)), (0, 0), (0, 0)))
