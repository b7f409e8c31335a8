"""All real factors of one product filter that have the same length, as a set to search."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmsf.backends.dispatch import einsum, matmul
from jmsf.core.arrays import AnyArray
from jmsf.polynomial import reflection
from jmsf.polynomial.products import product_filter
from jmsf.polynomial.roots import determinant_zeros

_MOST_CHOICES = 128  # of which zeros to reflect; past that they are sampled
_SAME_ZERO = 1e-3  # rounding scatters a zero of multiplicity up to five by less than this
_SMALLEST_VALUE = 1e-3  # of H at a zero that is scaled up to one, along with its rounding


class Factors(NamedTuple):
    """`member(parameters, branch)` gives a filter, and what has to vanish for it to be a factor."""

    size: int
    member: Callable[[Array, Any], tuple[Array, list[Array]]]
    branches: list[Any]
    postfactor: slice  # the rows of the parameters, as (parts, rows, r), that a constant one turns
    parts: int = 1

    def turned(self, parameters: AnyArray, U: np.ndarray) -> np.ndarray:
        """The parameters of the same member times `U`."""
        rows = np.array(parameters).reshape(self.parts, -1, len(U))
        rows[:, self.postfactor] = rows[:, self.postfactor] @ U
        return rows.ravel()


class _Reflections(NamedTuple):
    """What reflecting each zero does to a column of H, and what that column must satisfy."""

    changes: np.ndarray  # (zeros, taps, taps), and zero for one that stays
    values: np.ndarray  # (zeros, taps): the column's value at the zero


def by_reflection(H: np.ndarray, accuracy: float) -> Factors:
    """The factors of a full-rank H. Each branch moves some of its zeros out of the circle.

    Where H loses more than one rank at a zero, a reflection has a direction to choose. So the
    directions are unknowns, like the postfactor, and both are complex until the end.
    """
    r, zeros = H.shape[-1], _zeros_inside(H, accuracy)
    stages = sum(count * (2 if zero.imag else 1) for zero, count in zeros)

    def reflect(factor: Array, stage: tuple[Any, ...]) -> tuple[Array, Array]:
        direction, change, value = stage
        column = matmul(factor, direction)
        return factor + matmul(change, column)[..., None] * direction.conj(), matmul(value, column)

    def member(parameters: Array, branch: _Reflections) -> tuple[Array, list[Array]]:
        directions, U = jnp.split(lax.complex(*parameters.reshape(2, -1, r)), [stages])
        factor, remainders = lax.scan(reflect, jnp.asarray(H, complex), (directions, *branch))
        factor, lengths = matmul(factor, U), einsum("sa,sa->s", directions.conj(), directions)
        vanishing = remainders, lengths - 1, matmul(U.conj().T, U) - np.eye(r)
        return factor.real, [factor.imag, *(part for x in vanishing for part in (x.real, x.imag))]

    branches = [_reflections(H, zeros, moved) for moved in _choices(zeros)]
    return Factors(2 * (stages + r) * r, member, branches, slice(stages, None), parts=2)


def within_range(H: np.ndarray, rank: int, accuracy: float) -> Factors:
    """The factors of a singular H: filters whose columns stay in its range at each frequency."""
    taps, r, _ = H.shape
    count = 2 * taps * r  # frequencies: more than the degree of any minor
    waves = np.exp(-1j * np.outer(np.pi * (np.arange(count) + 0.5) / count, np.arange(taps)))
    outside = np.linalg.svd(np.tensordot(waves, H, 1))[0][..., rank:].conj()
    conditions = np.einsum("fk,fan->fnka", waves, outside).reshape(-1, taps * r)
    _, sizes, rows = np.linalg.svd(np.vstack([conditions.real, conditions.imag]))
    basis, P = rows[sizes < accuracy**0.75 * sizes[0]], np.asarray(product_filter(H))

    def member(parameters: Array, _: None) -> tuple[Array, list[Array]]:
        factor = matmul(basis.T, parameters.reshape(-1, r)).reshape(H.shape)
        return factor, [product_filter(factor) - P]

    return Factors(len(basis) * r, member, [None] * taps, slice(None))


def _zeros_inside(H: np.ndarray, accuracy: float) -> list[tuple[complex, int]]:
    """The zeros of det H inside the circle and their multiplicities, without their conjugates."""
    backward, delays = H[::-1], 0  # the zeros of this, as `reflection` takes them, are H's own
    # Those at the origin go first, since there may be enough of them to scatter widely.
    while delays < H.size and np.linalg.svd(backward[0], compute_uv=False)[-1] <= accuracy:
        backward, delays = reflection.reflected_inward(backward, 0.0), delays + 1
    rest = determinant_zeros(backward[::-1])
    rest = rest[[abs(z) < 1 and not reflection.is_scatter(backward, z, accuracy) for z in rest]]
    zeros = [(0j, delays)]
    while len(rest):
        same = np.abs(rest - rest[0]) < _SAME_ZERO
        zero, rest = complex(rest[same].mean()), rest[~same]
        if zero.imag > -_SAME_ZERO / 2:
            is_real = zero.imag <= _SAME_ZERO / 2
            zeros.append((complex(zero.real) if is_real else zero, int(same.sum())))
    return zeros


def _choices(zeros: list[tuple[complex, int]]) -> list[tuple[int, ...]]:
    """How many of each zero to reflect."""
    counts, rng = [count + 1 for _, count in zeros], np.random.default_rng(0)
    if math.prod(counts) <= _MOST_CHOICES:
        return list(itertools.product(*map(range, counts)))
    # Symmetric filters, which are among the smoothest, have half of each zero outside.
    usual = [tuple(0 for _ in counts), tuple((count - 1) // 2 for count in counts)]
    return usual + [tuple(rng.integers(counts)) for _ in range(_MOST_CHOICES)]


def _reflections(
    H: np.ndarray, zeros: list[tuple[complex, int]], moved: tuple[int, ...]
) -> _Reflections:
    taps = len(H)
    changes, values, units = [], [], np.eye(taps)[::-1, :, None]
    for (zero, count), used in zip(zeros, moved, strict=True):
        for index, member in itertools.product(range(count), {zero, zero.conjugate()}):
            image = reflection.reflected_inward(units, member, np.ones(1))[::-1, :, 0]
            powers = member ** np.arange(taps)[::-1]
            # Where all of H is small, an unscaled condition would hardly steer the direction.
            size = max(np.linalg.norm(np.tensordot(powers, H, 1)), _SMALLEST_VALUE) if zero else 1
            changes.append((index < used) * (image - np.eye(taps)))
            values.append((index < used) * powers / size)
    return _Reflections(
        np.array(changes, complex).reshape(-1, taps, taps),
        np.array(values, complex).reshape(-1, taps),
    )
