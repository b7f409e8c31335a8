"""SA4, and the paper's ways to it from a factor of its product filter.

Several of the printed formulas do not give the printed results. These are the corrected forms,
and docs/paper.md lists the differences.

The family is from Shen, Tan and Tham (2000), and the constructions from Kolev, Cooklev and Keinert,
section 4.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jmsf.backends.dispatch import as_parameter, matmul, namespace
from jmsf.core.arrays import AnyArray, Values, anywhere, is_traced, known_values
from jmsf.core.messages import warn
from jmsf.polynomial.shapes import as_polynomial
from jmsf.runtime.compilation import in_one_program

Taps = Float[Values, "*batch 4 2 2"]

T = 4 + 15**0.5

_MIRROR_SIGNS = np.array([[1, -1], [-1, 1]], np.int8)  # S A S, entry by entry
_FAR_FROM_FORM = 0.1  # Bauer's factor of SA4 is nearer from size 11 on


class Errors(NamedTuple):
    """The paper's measures: the largest absolute error, and the mean of the squared errors."""

    mae: Array
    mse: Array


@in_one_program
def sa4_lowpass(t: Any = T) -> Any:
    """The lowpass filter of the SA4 family, with the axes of `t` in front."""
    t = t[..., None, None, None] if hasattr(t, "shape") else t
    ones = np.array([[[1, 0], [1, 0]], [[0, 0], [0, 0]], [[0, 0], [0, 0]], [[1, 0], [-1, 0]]])
    linear = np.array([[[0, 1], [0, -1]], [[0, 1], [0, 1]], [[0, -1], [0, 1]], [[0, -1], [0, -1]]])
    square = np.array([[[0, 0], [0, 0]], [[1, 0], [-1, 0]], [[1, 0], [1, 0]], [[0, 0], [0, 0]]])
    return (t * linear + t**2 * square + ones) / (2**0.5 * (1 + t**2))


@in_one_program
def approximate_sa4(factor: ArrayLike) -> Array:
    """H(1): swap the columns of a Bauer factor, and average its magnitudes into symmetry.

    Args:
        factor: A factor of SA4's product filter, of shape (..., 4, 2, 2).

    Returns:
        A lowpass filter of the same shape.

    Example:
        >>> H = jmsf.factorize(jmsf.product_filter(jmsf.bank("sa4").lowpass)).factor
        >>> jmsf.design.approximate_sa4(H).shape
        (4, 2, 2)
    """
    swapped = _four_taps(factor)[..., ::-1]
    xp = namespace(swapped)
    magnitudes = (abs(swapped) + abs(swapped[..., ::-1, :, :])).mean(axis=-2, keepdims=True) / 2
    signed = xp.sign(swapped) * magnitudes
    is_odd = np.arange(4)[:, None, None] % 2 == 1
    return xp.where(is_odd, signed, _mirrored(signed))


@in_one_program
def closed_form_angle(factor: ArrayLike) -> Array:
    """The angle of the postfactor that takes a factor to SA4, in radians.

    Add the rows of `C_0 + C_2`, and those of `C_1 + C_3`. With `s_j` the sum of their magnitudes in
    column j, the angle is `(arccos(s_0 / sqrt 2) + arcsin(s_1 / sqrt 2)) / 2`, as in the paper.

    Args:
        factor: A factor of SA4's product filter, of shape (..., 4, 2, 2).

    Returns:
        Shape (...).

    Example:
        >>> H = jmsf.factorize(jmsf.product_filter(jmsf.bank("sa4").lowpass)).factor
        >>> round(float(jmsf.design.closed_form_angle(H)), 4)
        1.4445
    """
    taps = _four_taps(factor)
    xp = namespace(taps)
    sums = abs((taps[..., :2, :, :] + taps[..., 2:, :, :]).sum(axis=-2)).sum(axis=-2)
    even, odd = xp.moveaxis(xp.minimum(sums / 2**0.5, 1), -1, 0)
    return (xp.arccos(even) + xp.arcsin(odd)) / 2


def apply_angle(factor: ArrayLike, angle: ArrayLike | None = None) -> Array:
    """H(2): the factor times the reflection `[[cos, sin], [sin, -cos]]`, by default closed-form.

    It warns if the factor is not of SA4's form, and so does `exact_sa4`.

    Args:
        factor: A factor of SA4's product filter, of shape (..., 4, 2, 2).
        angle: In radians.

    Returns:
        A lowpass filter of the same shape.

    Example:
        >>> H = jmsf.factorize(jmsf.product_filter(jmsf.bank("sa4").lowpass)).factor
        >>> np.allclose(jmsf.design.apply_angle(H), jmsf.bank("sa4").lowpass)
        True
    """
    taps = _four_taps(factor)
    lowpass, misses = _turned(taps, angle if angle is None else as_parameter(angle, taps))
    if not is_traced(misses := known_values(misses)) and anywhere(_is_far, misses):
        far = _is_far(known := np.asarray(misses))
        where = f" at index {tuple(map(int, np.argwhere(far)[0]))}" * bool(far.ndim)
        warn(
            f"The factor{where} is not of SA4's form: after the paper's angle it misses "
            f"symmetry or the sum rule by {known[far].flat[0]:.2g}. Use optimize_postfactor."
        )
    return lowpass


@in_one_program
def _turned(taps: Taps, angle: Float[Values, "..."] | None) -> tuple[Array, Array]:
    """The filter, and how far the nearer of it and the closed form's is from SA4's form."""
    closed = _reflected(taps, closed_form_angle(taps))
    lowpass = closed if angle is None else _reflected(taps, angle)
    return lowpass, namespace(taps, angle).minimum(_miss_of_form(closed), _miss_of_form(lowpass))


def _miss_of_form(taps: Taps) -> Float[Values, "*batch"]:
    at_zero = abs(taps[..., 0, 0].sum(axis=-1) / 2**0.5 - 1)
    return namespace(taps).maximum(abs(taps - _mirrored(taps)).max(axis=(-3, -2, -1)), at_zero)


def _is_far(misses: AnyArray) -> AnyArray:
    return misses > _FAR_FROM_FORM


def _reflected(taps: Taps, theta: Float[Values, "..."]) -> Array:
    xp = namespace(theta)
    cos, sin = xp.cos(theta), xp.sin(theta)
    reflection = xp.stack([xp.stack([cos, sin], -1), xp.stack([sin, -cos], -1)], -2)
    return matmul(taps, reflection[..., None, :, :])


def exact_sa4(factor: ArrayLike) -> Array:
    """H(3): H(2) with the magnitudes of mirrored taps averaged.

    Args:
        factor: A factor of SA4's product filter, of shape (..., 4, 2, 2).

    Returns:
        A lowpass filter of the same shape.

    Example:
        >>> H = jmsf.factorize(jmsf.product_filter(jmsf.bank("sa4").lowpass)).factor
        >>> np.allclose(jmsf.design.exact_sa4(H), jmsf.bank("sa4").lowpass)
        True
    """
    return _with_averaged_sizes(apply_angle(factor))


@in_one_program
def _with_averaged_sizes(taps: Taps) -> Taps:
    return namespace(taps).sign(taps) * (abs(taps) + abs(taps[..., ::-1, :, :])) / 2


@in_one_program
def filter_errors(found: ArrayLike, true: ArrayLike) -> Errors:
    """MAE and MSE over all the coefficients, per filter.

    Args:
        found: Filters of shape (..., taps, r, r).
        true: What they should be.

    Returns:
        `mae` and `mse`, each of shape (...).

    Example:
        >>> float(jmsf.design.filter_errors(np.ones((4, 2, 2)), np.zeros((4, 2, 2))).mae)
        1.0
    """
    difference = abs(as_polynomial(found, "found")[0] - as_polynomial(true, "true")[0])
    return Errors(difference.max(axis=(-3, -2, -1)), (difference**2).mean(axis=(-3, -2, -1)))


def _mirrored(taps: Taps) -> Taps:
    return taps[..., ::-1, :, :] * _MIRROR_SIGNS


def _four_taps(factor: ArrayLike) -> Taps:
    taps, _ = as_polynomial(factor, "factor")
    if taps.shape[-3:] != (4, 2, 2) or np.iscomplexobj(taps):
        raise ValueError(
            f"The paper's closed forms need a real factor of shape (..., 4, 2, 2), not "
            f"{taps.dtype} of shape {taps.shape}. For others use optimize_postfactor."
        )
    return taps
