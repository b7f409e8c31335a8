"""From a half-band product filter to a usable bank, with no target in sight."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jmsf.arrays import einsum, matmul, standard_promotion
from jmsf.banks.completion import complete
from jmsf.banks.filter_bank import FilterBank, as_filter
from jmsf.design import search
from jmsf.design.constraints import sum_rule_misfit
from jmsf.design.descent import Point, Problem
from jmsf.factorization.factorize import factorize
from jmsf.factorization.zeros import circle_zeros
from jmsf.polynomial import reflection
from jmsf.polynomial.conventions import is_half_band
from jmsf.polynomial.roots import determinant_zeros
from jmsf.polynomial.transition import sobolev_from

_MOST_CHOICES = 128  # of which zeros to reflect; past that they are sampled
_STARTS = 30  # for each choice and channel: the sum rules leave a few isolated postfactors
_SAME_ZERO = 1e-3  # rounding scatters a zero of multiplicity up to five by less than this
_FINALISTS, _STEPS = 4, 200


@standard_promotion
def bank_from_product_filter(P: ArrayLike, *, noise: float | None = None) -> FilterBank:
    """The smoothest orthogonal bank with this `P`, among those of the highest order.

    It searches the factors of the same length that are not minimum phase too.

    Args:
        P: A real half-band product filter of shape (taps, r, r), or (taps,) if scalar.
        noise: As in `factorize`.

    Returns:
        A `FilterBank` whose lowpass filter is a factor of `P`.

    Example:
        >>> bank = jmsf.design.bank_from_product_filter([1, 9 / 16, 0, -1 / 16])
        >>> jmsf.analysis.approximation_order(bank)
        2
    """
    product = as_filter(P, "P")
    tolerance = None if noise is None else max(100 * noise, 1e-9)
    if not is_half_band(product, tolerance=tolerance):
        raise ValueError(
            "P is not half-band, so no factor of it is an orthogonal lowpass filter. It needs "
            "P_0 = I and P_k = 0 for every other even k."
        )
    solution = factorize(product, noise=noise)
    lowpass, singular = np.asarray(solution.factor, float), solution.rank < product.shape[-1]
    # All factors of a scalar are equally smooth. A sum rule needs a chain at -1 to stand on.
    at_pi = [zero for zero in circle_zeros(product, noise=noise) if zero.angle > np.pi - 1e-3]
    chain = at_pi[0].chains[-1] if at_pi else 0
    if lowpass.shape[-1] > 1:
        accuracy = max(tolerance or 0, float(np.finfo(product.dtype).eps) ** (2 / 3))
        with jax.enable_x64(True):
            # A singular H has chains of any length, and columns that it is free to delay.
            zeros = [(0j, len(lowpass))] if singular else _zeros_inside(lowpass, accuracy)
            orders = range(len(lowpass) if singular else chain, 0, -1)
            found = (_smoothest(lowpass, zeros, order, accuracy) for order in orders)
            lowpass = next((factor for factor in found if factor is not None), lowpass)
    return complete(lowpass.astype(product.dtype), tolerance=tolerance)


class _Reflections(NamedTuple):
    """What reflecting each zero does to a column of H, and what that column must satisfy."""

    changes: np.ndarray  # (zeros, taps, taps), and zero for one that stays
    values: np.ndarray  # (zeros, taps): the column's value at the zero


def _smoothest(
    H: np.ndarray, zeros: list[tuple[complex, int]], order: int, accuracy: float
) -> np.ndarray | None:
    """Among the factors with this many sum rules. None if none of them has scaling functions.

    Where H loses more than one rank at a zero, a reflection has a direction to choose. So the
    directions are unknowns, like the postfactor, and both are complex until the end.
    """
    taps, r, _ = H.shape
    stages = sum(count * (2 if zero.imag else 1) for zero, count in zeros)
    size = 2 * (stages + r) * r

    def reflect(factor: Array, stage: tuple[Array, ...]) -> tuple[Array, Array]:
        direction, change, value = stage
        column = matmul(factor, direction)
        return factor + matmul(change, column)[..., None] * direction.conj(), matmul(value, column)

    def candidate(parameters: Array, data: _Reflections) -> tuple[Array, list[Array]]:
        """The factor, and what has to vanish for it to be a real one."""
        directions, U = jnp.split(lax.complex(*parameters[:size].reshape(2, -1, r)), [stages])
        factor, remainders = lax.scan(reflect, jnp.asarray(H, complex), (directions, *data))
        factor, lengths = matmul(factor, U), einsum("sa,sa->s", directions.conj(), directions)
        return factor.real, [
            factor.imag,
            remainders,
            lengths - 1,
            matmul(U.conj().T, U) - np.eye(r),
        ]

    def misfit(parameters: Array, data: _Reflections) -> Array:
        lowpass, vanishing = candidate(parameters, data)
        parts = [part.ravel() for x in vanishing for part in (x.real, x.imag)]
        return jnp.concatenate([sum_rule_misfit(lowpass, parameters[size:]), *parts])

    def roughness(parameters: Array, data: _Reflections) -> Array:
        y = parameters[size:].reshape(order, r)
        return -sobolev_from(candidate(parameters, data)[0], y, jnp.ones(order, bool))

    problem, rng = Problem(roughness, misfit, accuracy), np.random.default_rng(0)
    geometry = np.arange(size + order * r) < size

    def begin(data: _Reflections) -> tuple[Point, _Reflections]:
        # A random factor with these zeros moved comes first, and the sum rules after it.
        start = np.append(rng.normal(size=size), np.eye(order * r)[0]) / (2 * r) ** 0.5
        start = factors_only.point_near(start, data, movable=geometry).parameters.copy()
        start[size : size + r] = np.linalg.svd(
            np.asarray(lowpass_of(start, data)).sum(0) - 2**0.5 * np.eye(r)
        )[0][:, -1]
        return problem.point_near(start, data), data

    lowpass_of = jax.jit(lambda parameters, data: candidate(parameters, data)[0])
    factors_only = Problem(
        lambda at, _: 0 * at[0], lambda at, data: misfit(at, data)[2 * r * order + 1 :]
    )
    choices = [jax.device_put(_reflections(zeros, moved, taps)) for moved in _choices(zeros, rng)]
    points = [begin(data) for data in choices for _ in range(_STARTS * r)]
    if not (usable := [start for start in points if np.isfinite(start[0].loss)]):
        return None
    run = search.best_run(problem, usable, _FINALISTS, _STEPS)
    return (
        np.asarray(lowpass_of(run.best.parameters, run.data)) if run.best.loss < -accuracy else None
    )


def _zeros_inside(H: np.ndarray, accuracy: float) -> list[tuple[complex, int]]:
    """Of det H, with their multiplicities, and only one of each conjugate pair."""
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
            zeros.append(
                (zero if zero.imag > _SAME_ZERO / 2 else complex(zero.real), int(same.sum()))
            )
    return zeros


def _choices(zeros: list[tuple[complex, int]], rng: np.random.Generator) -> list[tuple[int, ...]]:
    """How many of each zero to reflect."""
    counts = [count + 1 for _, count in zeros]
    if math.prod(counts) <= _MOST_CHOICES:
        return list(itertools.product(*map(range, counts)))
    # Symmetric filters, which are among the smoothest, have half of each zero outside.
    usual = [tuple(0 for _ in counts), tuple((count - 1) // 2 for count in counts)]
    return usual + [tuple(rng.integers(counts)) for _ in range(_MOST_CHOICES)]


def _reflections(
    zeros: list[tuple[complex, int]], moved: tuple[int, ...], taps: int
) -> _Reflections:
    changes, values, units = [], [], np.eye(taps)[::-1, :, None]
    for (zero, count), used in zip(zeros, moved, strict=True):
        for index, member in itertools.product(range(count), {zero, zero.conjugate()}):
            image = reflection.reflected_inward(units, member, np.ones(1))[::-1, :, 0]
            changes.append((index < used) * (image - np.eye(taps)))
            values.append((index < used) * member ** np.arange(taps)[::-1])
    return _Reflections(
        np.array(changes, complex).reshape(-1, taps, taps),
        np.array(values, complex).reshape(-1, taps),
    )
