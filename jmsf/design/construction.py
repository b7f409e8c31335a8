"""From a half-band product filter to a usable bank, with no target in sight."""

import itertools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.banks.completion import complete
from jmsf.banks.filter_bank import FilterBank, as_filter
from jmsf.design import search
from jmsf.design.constraints import sum_rule_misfit
from jmsf.design.descent import Point, Problem
from jmsf.design.lattice import Stages
from jmsf.factorization.factorize import factorize
from jmsf.factorization.zeros import circle_zeros
from jmsf.polynomial import reflection
from jmsf.polynomial.conventions import is_half_band
from jmsf.polynomial.roots import determinant_zeros
from jmsf.polynomial.transition import sobolev_from

_MOST_SUBSETS = 64  # of the zeros to reflect; past six real zeros or pairs, they are sampled
_STARTS = 12  # for each choice of zeros: the sum rules usually leave a few isolated postfactors
_FINALISTS, _STEPS = 4, 200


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
    lowpass = np.asarray(factorize(product, noise=noise).factor, float)
    # All factors of a scalar are equally smooth. A sum rule needs a chain at -1 to stand on.
    at_pi = [zero for zero in circle_zeros(product, noise=noise) if zero.angle > np.pi - 1e-3]
    if lowpass.shape[-1] > 1 and at_pi:
        accuracy = max(tolerance or 0, float(np.finfo(product.dtype).eps) ** (2 / 3))
        with jax.enable_x64(True):
            found = (
                _smoothest(lowpass, order, accuracy) for order in range(at_pi[0].chains[-1], 0, -1)
            )
            lowpass = next((factor for factor in found if factor is not None), lowpass)
    return complete(lowpass.astype(product.dtype), tolerance=tolerance)


def _smoothest(H: np.ndarray, order: int, accuracy: float) -> np.ndarray | None:
    """Among the factors with this many sum rules. None if none of them has scaling functions."""
    taps, r, _ = H.shape
    delays, zeros = _movable_zeros(H, accuracy)
    size = (delays + 1) * math.comb(r, 2)

    def delayed(parameters: Array, stages: Stages) -> Array:
        return stages.blocks(parameters[:size].reshape(delays + 1, -1))

    def misfit(parameters: Array, data: Stages) -> Array:
        lowpass, beyond = jnp.split(delayed(parameters, data), [taps])
        return jnp.append(sum_rule_misfit(lowpass, parameters[size:]), beyond)

    def roughness(parameters: Array, stages: Stages) -> Array:
        y = parameters[size:].reshape(order, r)
        return -sobolev_from(delayed(parameters, stages)[:taps], y, jnp.ones(order, bool))

    problem, rng = Problem(roughness, misfit, accuracy), np.random.default_rng(0)

    def begin(factor: np.ndarray, used: int, reflect: bool) -> tuple[Point, Stages]:
        projectors = (np.arange(delays) < used)[:, None, None] * np.diag(np.eye(r)[0])
        stages = jax.device_put(
            Stages(factor * np.append(np.ones(r - 1), 1 - 2 * reflect), projectors)
        )
        y = rng.normal(size=r)
        y = np.pad(y / np.linalg.norm(y), (0, (order - 1) * r))
        return problem.point_near(np.append(rng.uniform(-np.pi, np.pi, size), y), stages), stages

    choices = itertools.product(_reflections(H, zeros, rng), range(delays + 1), range(_STARTS * r))
    points = [begin(factor, used, index % 2 == 1) for factor, used, index in choices]
    if not (usable := [start for start in points if np.isfinite(start[0].loss)]):
        return None
    run = search.best_run(problem, usable, _FINALISTS, _STEPS)
    return (
        np.asarray(delayed(run.best.parameters, run.data)[:taps])
        if run.best.loss < -accuracy
        else None
    )


def _movable_zeros(H: np.ndarray, accuracy: float) -> tuple[int, list[complex]]:
    """How many zeros of det H are at the origin, and the others inside, one of each pair."""
    backward, delays = H[::-1], 0  # the zeros of this, as `reflection` takes them, are H's own
    for _ in range(H.size):
        if np.linalg.svd(backward[0], compute_uv=False)[-1] > accuracy:
            break
        backward, delays = reflection.reflected_inward(backward, 0.0), delays + 1
    inside = [z for z in determinant_zeros(backward[::-1]) if abs(z) < 1 and z.imag >= 0]
    return delays, [z for z in inside if not reflection.is_scatter(backward, z, accuracy)]


def _reflections(
    H: np.ndarray, zeros: list[complex], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    if 2 ** len(zeros) <= _MOST_SUBSETS:
        subsets = np.array(list(itertools.product([False, True], repeat=len(zeros))), bool)
    else:
        subsets = (
            rng.random((_MOST_SUBSETS, len(zeros))) < np.linspace(0, 1, _MOST_SUBSETS)[:, None]
        )
    for subset in subsets:
        backward = H[::-1].astype(complex)
        for zero in itertools.compress(zeros, subset):
            for member in {zero, zero.conjugate()}:
                backward = reflection.reflected_inward(
                    backward, reflection.polished(backward, member)
                )
        yield reflection.made_real(backward[::-1])
