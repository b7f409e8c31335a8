"""How far a lowpass filter is from a property, with derivatives of every order."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmsf.backends import on_xla
from jmsf.backends.dispatch import matmul
from jmsf.banks.symmetry import doubled_centres


def parity_products(signs: Sequence[int] | None, r: int) -> np.ndarray:
    """`s_i s_j` for the parities of the r scaling functions, which by default alternate."""
    diagonal = (-1) ** np.arange(r) if signs is None else np.asarray(signs)
    if diagonal.shape != (r,) or (abs(diagonal) != 1).any():
        raise ValueError(f"There must be {r} signs, each +1 or -1, not {signs}.")
    return np.outer(diagonal, diagonal)


def mirrored(taps: Array, signs: Sequence[int] | None) -> Array:
    """`S C_{n-k} S`, for the diagonal `signs`."""
    return taps[..., ::-1, :, :] * parity_products(signs, taps.shape[-1]).astype(taps.dtype)


def asymmetry(lowpass: Array, signs: Sequence[int] | None) -> Array:
    """The squared distance from its mirror image, about the middle or each function's own centre.

    If function i is centred at `c_i / 2`, the image of entry (i, j) of tap k is in tap
    `2 c_i - c_j - k`.
    """
    taps, r, _ = lowpass.shape
    centres = jnp.rint(doubled_centres(lax.stop_gradient(lowpass))).astype(np.int32)
    source = 2 * centres[:, None] - centres - np.arange(taps, dtype=np.int32)[:, None, None]
    image = jnp.take_along_axis(jnp.asarray(lowpass), source, 0, mode="clip")
    image = image * parity_products(signs, r).astype(lowpass.dtype)
    # An entry whose image lies outside the filter is missed in both places.
    inside = (source >= 0) & (source < taps)
    about_own = jnp.where(inside, (lowpass - image) ** 2, 2 * lowpass**2).sum()
    return jnp.minimum(((lowpass - mirrored(lowpass, signs)) ** 2).sum(), about_own)


@functools.partial(jax.jit, static_argnums=1)
@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def least_misfit(system: Array, leading: int) -> Array:
    """The least `|y system|^2` over rows `y` whose `leading` first entries form a unit vector."""
    return (matmul(best_row(system, leading), system) ** 2).sum()


@least_misfit.__wrapped__.defjvp  # type: ignore[attr-defined]
def _misfit_change(leading: int, given: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    """At the minimum the derivative through y vanishes. Only a second derivative moves it."""
    y = best_row(*given, leading)
    misses = matmul(y, *given)
    return (misses**2).sum(), 2 * (misses * matmul(y, *changes)).sum()


@functools.partial(jax.jit, static_argnums=1)
@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def best_row(system: Array, leading: int) -> Array:
    """The `y` of `least_misfit`."""
    first, rest = jnp.split(system, [leading])
    follow = -matmul(first, on_xla.linalg.pinv(rest))
    head = _least_direction(first + matmul(follow, rest))
    return jnp.concatenate([head, matmul(head, follow)])


@best_row.__wrapped__.defjvp  # type: ignore[attr-defined]
def _row_change(leading: int, given: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    """From Lagrange's conditions, `y (G - least E) = 0` and `y E y = 1`."""
    (system,), (change,), y = given, changes, best_row(*given, leading)
    E = np.diag(np.arange(len(y)) < leading).astype(y.dtype)
    misses, head = matmul(y, system), matmul(E, y)
    curvature = matmul(system, system.T) - (misses**2).sum() * E
    bordered = jnp.block([[curvature, head[:, None]], [head[None], jnp.zeros((1, 1), y.dtype)]])
    push = matmul(change, misses) + matmul(system, matmul(y, change))
    return y, -matmul(on_xla.linalg.pinv(bordered)[:-1, :-1], push)


def _least_direction(A: Array) -> Array:
    """The last left singular vector. Up to two rows have a closed form, which beats an SVD."""
    if len(A) == 1:
        return jnp.ones(1, A.dtype)
    if len(A) > 2:
        return on_xla.linalg.svd(A)[0][:, -1]
    angle = jnp.arctan2(2 * (A[0] * A[1]).sum(), (A[0] ** 2 - A[1] ** 2).sum()) / 2
    return jnp.stack([-jnp.sin(angle), jnp.cos(angle)])
