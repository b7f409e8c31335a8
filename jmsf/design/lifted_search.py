"""Optimize the steps of a `Lifting`, for `optimize_bank`."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.banks.filter_bank import FilterBank, Prefilter
from jmsf.design import search
from jmsf.design.constraints import Constraints, InfeasibleError
from jmsf.design.descent import FEASIBLE, Problem
from jmsf.design.lifting import Lifting

_WIDEST_START = 0.1  # of the random weights; useful steps have entries of this size


def design_lifted(
    lifting: Lifting,
    loss: Callable[[FilterBank], Array | float],
    constraints: Constraints,
    effort: search.Effort,
) -> search.BankDesign:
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
    rng = np.random.default_rng(effort.seed)
    points = [
        problem.point_after_fitting(
            np.concatenate([first + spread * rng.normal(size=size), *unknowns]), None, size
        )
        for spread in np.linspace(0, _WIDEST_START, effort.starts)
    ]
    if (least := min(point.violation for point in points)) > FEASIBLE:
        raise InfeasibleError(
            f"No lifted bank with {constraints.describe()} on both sides was found. The best of "
            f"{len(points)} starts misses by {least:.0e}. Allow more steps, or ask for less."
        )
    run = search.best_run(problem, [(point, None) for point in points], 1, effort)
    found = build(jnp.asarray(run.best.parameters, dtype))
    return search.BankDesign(
        found, jnp.asarray(run.best.loss, dtype), jnp.asarray(run.history, dtype)
    )
