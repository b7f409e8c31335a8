"""From a half-band product filter to a usable bank, with no target in sight."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import matmul
from jmsf.banks.completion import complete
from jmsf.banks.filter_bank import FilterBank, as_filter
from jmsf.banks.symmetry import find_mirror
from jmsf.core.messages import warn
from jmsf.design.constraints import sum_rule_misfit
from jmsf.design.descent import Problem, Search, best_run
from jmsf.design.factors import Factors, by_reflection, within_range
from jmsf.design.methods import Point
from jmsf.factorization.factorize import circle_zeros, factorize
from jmsf.polynomial.shapes import is_half_band
from jmsf.polynomial.sum_rules import chain_at_pi, first_vector, sum_rule_system
from jmsf.polynomial.transition import sobolev_from

_STARTS = 12  # for each branch and channel: the sum rules leave a few isolated postfactors
_AIMED_STARTS = 4  # for each branch, from the postfactor that its chain at -1 implies
_FINALISTS, _STEPS = 4, 200  # most solutions are isolated, and need no descent
_ROUNDING = 1e-13


def bank_from_product_filter(P: ArrayLike, *, noise: float | None = None) -> FilterBank:
    """The smoothest orthogonal bank with this `P`, among those of the highest order.

    It searches the factors of the same length that are not minimum phase too. Each order needs one
    link of a chain of zeros at -1, and it warns if it finds a lower order than that chain allows.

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
    lowpass, rank = np.asarray(solution.factor, float), int(solution.rank)
    taps, r, _ = lowpass.shape
    if r > 1:  # all factors of a scalar are equally smooth
        accuracy = max(tolerance or 0, float(np.finfo(product.dtype).eps) ** (2 / 3))
        with jax.enable_x64(True):
            if rank < r:  # it has chains of any length at -1
                factors, most = within_range(lowpass, rank, accuracy), taps
            else:  # each sum rule needs a link of a chain at -1
                at_pi = [z for z in circle_zeros(product, noise=noise) if z.angle > np.pi - 1e-3]
                factors = by_reflection(lowpass, accuracy)
                most = at_pi[0].chains[-1] if at_pi else 0
            found = ((k, _smoothest(factors, r, k, accuracy)) for k in range(most, 0, -1))
            order, lowpass = next(((k, H) for k, H in found if H is not None), (0, lowpass))
        if rank == r and order < most:
            warn(
                f"The zeros of P at -1 allow an approximation order of up to {most}, but the "
                f"highest that was found is {order}. A factor with more may not exist, since for "
                "r > 1 those zeros are necessary and not sufficient."
            )
    return complete(lowpass.astype(product.dtype), tolerance=tolerance)


def _smoothest(factors: Factors, r: int, order: int, accuracy: float) -> np.ndarray | None:
    """The smoothest factor with `order` sum rules, or None if none has scaling functions."""
    size, rng = factors.size, np.random.default_rng(0)

    def lowpass(parameters: Array, branch: Any) -> Array:
        return factors.member(parameters[:size], branch)[0]

    def factor_misfit(parameters: Array, branch: Any) -> Array:
        return jnp.concatenate([x.ravel() for x in factors.member(parameters[:size], branch)[1]])

    def misfit(parameters: Array, branch: Any) -> Array:
        rules = sum_rule_misfit(lowpass(parameters, branch), parameters[size:])
        return jnp.concatenate([rules, factor_misfit(parameters, branch)])

    def roughness(parameters: Array, branch: Any) -> Array:
        y = parameters[size:].reshape(order, r)
        return -sobolev_from(lowpass(parameters, branch), y, jnp.ones(order, bool))

    problem, lowpass_of = Problem(roughness, misfit, accuracy), jax.jit(lowpass)
    factors_only = Problem(_nothing, factor_misfit)

    def begin(branch: Any, is_aimed: bool) -> tuple[Point, Any]:
        # A random factor comes first, and the sum rules after it.
        start = np.append(rng.normal(size=size), np.eye(order * r)[0]) / (2 * r) ** 0.5
        start = factors_only.point_near(start, branch).parameters.copy()
        factor = np.asarray(lowpass_of(start, branch))
        if is_aimed and np.isfinite(factor).all():
            U, y = _postfactor_for_rules(factor, order, rng)
            start = np.append(factors.turned(start[:size], U), y)
        else:
            start[size : size + r] = first_vector(factor)
        return problem.point_near(start, branch), branch

    branches = jax.device_put(factors.branches)
    points = [
        begin(b, k >= _STARTS * r) for b in branches for k in range(_STARTS * r + _AIMED_STARTS)
    ]
    if not (usable := [start for start in points if np.isfinite(start[0].loss)]):
        return None
    run = best_run(problem, usable, _FINALISTS, Search(_FINALISTS, _STEPS))
    if run.best.loss >= -accuracy:
        return None
    found = np.asarray(lowpass_of(run.best.parameters, run.data))
    if (mirror := find_mirror(found, accuracy**0.5)) is None:
        return found

    # Where a factor and its mirror image meet, the root is double and has half of its digits.
    # With the symmetry as a further equation it is simple again.
    units = np.eye(found.size).reshape(-1, *found.shape)
    asymmetry = np.stack([(unit - mirror.of_lowpass(unit)).ravel() for unit in units], axis=1)

    def with_symmetry(parameters: Array, branch: Any) -> Array:
        misses = matmul(asymmetry, lowpass(parameters, branch).ravel())
        return jnp.concatenate([misfit(parameters, branch), misses])

    if abs(asymmetry @ found.ravel()).max() < _ROUNDING:
        return found
    point = Problem(_nothing, with_symmetry, accuracy).point_near(run.best.parameters, run.data)
    return np.asarray(lowpass_of(point.parameters, run.data)) if np.isfinite(point.loss) else found


def _postfactor_for_rules(
    H: np.ndarray, order: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The `U` with which `H U` comes nearest to so many sum rules, and their vectors.

    The rules at pi give `y(s)` up to a scalar series. Those at zero say `w U = y`, for the series
    `w(s) = y(2s) M(s)`. An orthogonal `U` keeps `w_j . w_0 = y_j . y_0`, which fixes that scalar
    series term by term. `U` then solves a Procrustes problem.
    """
    r = H.shape[-1]
    y = chain_at_pi(H, order, rng)
    at_zero = sum_rule_system(H, order).reshape(order * r, order, 2, r)[:, :, 0]

    def image(y: np.ndarray) -> np.ndarray:
        return np.tensordot(y.ravel(), at_zero, 1) + y

    for j in range(1, order):
        w = image(y)
        y[j:] += y[:-j] * (w[j] @ w[0] - y[j] @ y[0]) / (1 - 2**j)
    # Where the rules leave U free, a little noise chooses.
    sizes = np.maximum(np.linalg.norm(y, axis=1, keepdims=True), _ROUNDING)
    overlaps = (image(y) / sizes).T @ (y / sizes)
    left, _, right = np.linalg.svd(overlaps + 1e-9 * rng.normal(size=(r, r)))
    return left @ right, y.ravel()


def _nothing(parameters: Array, _: Any) -> Array:
    return 0 * parameters[0]
