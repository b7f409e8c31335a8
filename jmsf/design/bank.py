"""Optimize a whole bank, under constraints that hold exactly."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.analysis import orthogonality_defect, sobolev_exponent
from jmsf.banks import catalog, polyphase
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank, Prefilter
from jmsf.core.arrays import Values, as_values
from jmsf.design.constraints import Constraints, InfeasibleError, as_order, with_symmetry
from jmsf.design.descent import FEASIBLE, BankDesign, Problem, Search, best_run
from jmsf.design.lattice import Stages, as_bank, centred, checked_taps
from jmsf.design.lifting import Lifting
from jmsf.design.methods import Point

if TYPE_CHECKING:
    from optax import GradientTransformation

_WIDEST_START = 0.4  # in radians, of the starts near the given bank
_WIDEST_WEIGHTS = 0.1  # of a lifting's random starts; useful steps have entries of this size
_FAR_STARTS = 48  # for each near one; a few in a hundred lead to the smoothest banks
_NEAR_CAP = 0.05  # an exponent this close to its number of sum rules is being held down by it


def optimize_bank(
    bank: BankLike | Lifting,
    loss: Callable[[FilterBank], Array | float],
    taps: int | None = None,
    *,
    symmetric: bool = False,
    balanced: bool | int = False,
    sum_rules: int | None = None,
    optimizer: "GradientTransformation | None" = None,
    steps: int = 500,
    starts: int = 8,
    seed: int = 0,
    progress: bool = False,
) -> BankDesign:
    """The orthogonal or lifted bank that minimizes `loss`, under constraints that hold exactly.

    The start need not meet the constraints. If it does, the result is never worse than it.

    Given a `Lifting`, this finds its steps. The start must then have any symmetry and balancing
    that is asked for, sum rules are imposed on the dual too, and one start gets all the steps.

    Args:
        bank: An orthogonal bank or a `Lifting` to start from. The result has its prefilter.
        loss: A differentiable function of a `FilterBank`, such as those in `losses`.
        taps: At least the bank's own, which is the default. It is even unless `symmetric`.
        symmetric: Impose the bank's symmetry, with each function's own centre. A bank that has
            none gets parities that alternate, and its prefilter is turned to suit them.
        balanced: The order of balancing, below which sampled polynomials leave no details. True
            is 1, for constants.
        sum_rules: The least approximation order. The default is none, except for a loss that
            needs some, such as `sobolev`: then it is as many as hold the smoothness up.
        optimizer: One from Optax, which gets only the starts near `bank`. The default is BFGS.
        steps: The most steps to take.
        starts: How many starts get all the steps. They are chosen from the bank itself, random
            ones near it, and fifty times as many from anywhere.
        seed: For the starts.
        progress: Whether to show a progress bar.

    Returns:
        A `BankDesign`.

    Example:
        >>> loss = jmsf.design.losses.sobolev()
        >>> found = jmsf.design.optimize_bank("db4", loss, sum_rules=2, starts=1)
        >>> round(jmsf.analysis.sobolev_exponent(found.bank), 2)
        1.82
    """
    search = Search.of(starts, steps, optimizer, seed, progress)
    balanced, symmetry = as_order(balanced, "balanced"), None
    if isinstance(bank, Lifting):
        if taps is not None:
            raise ValueError("The length of a lifted bank follows from its steps, so give no taps.")
        lifting = bank.keeping(symmetric=symmetric, balanced=balanced > 0)
        start = catalog.bank(lifting())
        taps, find = start.taps, functools.partial(_design_lifted, lifting)
    else:
        start = catalog.one_bank(bank, "optimize_bank")
        taps = checked_taps(start, taps, odd=symmetric)
        Stages.of(start, taps)  # refuses a bank that is not orthogonal, before anything else
        start, symmetry = with_symmetry(start, taps) if symmetric else (start, None)
        find = functools.partial(_design_orthogonal, start)

    def design(rules: int) -> BankDesign:
        with jax.enable_x64(True):  # the constraints need it, whatever the loss is given
            return find(loss, Constraints(taps, max(rules, balanced), balanced, symmetry), search)

    if sum_rules is not None or not (needed := getattr(loss, "sum_rules", 0)):
        return design(as_order(sum_rules, "sum_rules"))
    # The exponent is always below the number of sum rules, and each rule costs freedom.
    fewest = max(needed, balanced, math.floor(sobolev_exponent(start)) + 1)
    best = design(fewest)
    for rules in range(fewest + 1, taps * start.r):
        if sobolev_exponent(best.bank) < rules - 1 - _NEAR_CAP:
            break
        try:
            best = min(best, design(rules), key=lambda found: float(found.loss))
        except InfeasibleError:
            break
    return best


def _design_orthogonal(
    start: FilterBank,
    loss: Callable[[FilterBank], Array | float],
    constraints: Constraints,
    search: Search,
) -> BankDesign:
    constraints.check(start)
    own, dtype = Stages.of(start, constraints.taps), start.lowpass.dtype
    size = math.prod(own.shape)

    def filters(parameters: Array, stages: Stages) -> Array:
        return polyphase.from_polyphase(stages.blocks(parameters[:size].reshape(own.shape)))

    def build(parameters: Values, stages: Stages) -> FilterBank:
        taps = filters(parameters, stages)[: constraints.taps]
        return as_bank(taps.astype(dtype), start.prefilter)

    def misfit(parameters: Array, data: Stages) -> Array:
        return constraints.misfit(filters(parameters, data), parameters[size:], start.prefilter)

    free = not (constraints.sum_rules or constraints.symmetry)
    problem = Problem(
        lambda at, stages: jnp.asarray(loss(build(at, stages))), None if free else misfit
    )
    rng = np.random.default_rng(search.seed)

    def begin(stages: Stages, spread: float) -> tuple[Point, Stages]:
        lowpass = polyphase.from_polyphase(stages.constant[None])[:, : start.r]
        unknowns = constraints.first_unknowns(lowpass, start.prefilter)
        parameters = np.append(spread * rng.normal(size=size), unknowns)
        stages = jax.device_put(stages)
        return problem.point_after_fitting(parameters, stages, size), stages

    points = [begin(own, spread) for spread in np.linspace(0, _WIDEST_START, search.starts)]
    if search.optimizer is None or not any(np.isfinite(point.loss) for point, _ in points):
        far = _random_stages(rng, own, constraints, _FAR_STARTS * search.starts)
        points += [begin(stages, 0) for stages in far]
    if (least := min(point.violation for point, _ in points)) > FEASIBLE:
        raise InfeasibleError(
            f"No orthogonal bank with r = {start.r}, {constraints.describe()} was found. The best "
            f"of {len(points)} starts misses by {least:.0e}. Allow more taps, or ask for less."
        )
    run = best_run(problem, points, search.starts, search)
    found, least = build(run.best.parameters, jax.device_get(run.data)), run.best.loss

    # The lattice of a feasible start differs from it by rounding, which could cost a sum rule.
    given = centred(start, constraints.taps)
    moved = np.abs(build(points[0][0].parameters, own).analysis - given.analysis).max()
    if max(moved, orthogonality_defect(given)) < 1e4 * np.finfo(dtype).eps and loss(given) < least:
        found, least = given, jnp.asarray(loss(given))
    return BankDesign(found, jnp.asarray(least, dtype), jnp.asarray(run.history, dtype))


def _random_stages(
    rng: np.random.Generator, own: Stages, constraints: Constraints, count: int
) -> Iterator[Stages]:
    size, stages = len(own.constant), len(own.projectors)
    for _ in range(count):
        # Stages that each delay half of the channels reach every lowpass filter. But a symmetry
        # fixes the sum of their ranks, which is then shared out among them.
        degree = int(constraints.symmetry.degree) if constraints.symmetry else stages * size // 2
        ranks = rng.permutation([*map(len, np.array_split(range(degree), max(stages, 1)))])
        Q, R = np.linalg.qr(rng.normal(size=(stages + 1, size, size)))
        constant, *frames = Q * np.sign(np.diagonal(R, 0, 1, 2))[:, None]
        projectors = [F[:, :rank] @ F[:, :rank].T for F, rank in zip(frames, ranks, strict=False)]
        yield Stages(constant, as_values(np.reshape(projectors, own.projectors.shape)))


def _design_lifted(
    lifting: Lifting,
    loss: Callable[[FilterBank], Array | float],
    constraints: Constraints,
    search: Search,
) -> BankDesign:
    """The sum rules and the balancing are imposed on the bank and on its dual."""
    start, dtype = lifting(), lifting.weights.dtype
    first = np.append(lifting.weights, lifting.scales).astype(float)
    size, prefilter = len(first), start.prefilter
    # Sampled polynomials leave no details if the other side's lowpass filter reproduces them.
    prefilters = Prefilter(prefilter.post.mT, prefilter.pre.mT), prefilter

    def build(parameters: Array) -> FilterBank:
        weights, scales = jnp.split(parameters[:size], [lifting.weights.size])
        new = weights.reshape(lifting.weights.shape), scales.reshape(lifting.scales.shape)
        return eqx.tree_at(lambda module: (module.weights, module.scales), lifting, new)()

    def misfit(parameters: Array, _: None) -> Array:
        bank, unknowns = build(parameters), jnp.split(parameters[size:], 2)
        sides = zip((bank.analysis, bank.synthesis), unknowns, prefilters, strict=True)
        return jnp.concatenate([constraints.misfit(*side) for side in sides])

    free = constraints.sum_rules <= lifting.balanced  # which the steps keep by themselves
    problem = Problem(
        lambda at, _: jnp.asarray(loss(build(at.astype(dtype)))), None if free else misfit
    )
    unknowns = [
        constraints.first_unknowns(np.asarray(filters)[:, : start.r], own)
        for filters, own in zip((start.analysis, start.synthesis), prefilters, strict=True)
        if not free
    ]
    rng = np.random.default_rng(search.seed)
    points = [
        problem.point_after_fitting(
            np.concatenate([first + spread * rng.normal(size=size), *unknowns]), None, size
        )
        for spread in np.linspace(0, _WIDEST_WEIGHTS, search.starts)
    ]
    if (least := min(point.violation for point in points)) > FEASIBLE:
        raise InfeasibleError(
            f"No lifted bank with {constraints.describe()} on both sides was found. The best of "
            f"{len(points)} starts misses by {least:.0e}. Allow more steps, or ask for less."
        )
    run = best_run(problem, [(point, None) for point in points], 1, search)
    found = build(jnp.asarray(run.best.parameters, dtype))
    return BankDesign(found, jnp.asarray(run.best.loss, dtype), jnp.asarray(run.history, dtype))
