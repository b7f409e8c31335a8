"""The paper's pipeline for a batch of SA4's family, as steps that one `jit` can hold together."""

import functools
from collections.abc import Callable

import jax

import jmsf
from jmsf import design
from jmsf.design import losses

RECIPE = losses.symmetry() + losses.sum_rules() + 0.1 * losses.smoothness()


@functools.cache
def solver_named(name: str) -> jmsf.Bauer | jmsf.Structured:
    if name == "Bauer":
        return jmsf.Bauer(1000)
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        return jmsf.Structured(jmsf.circle_zeros(jmsf.product_filter(jmsf.bank("sa4").lowpass)))


def product_filters(t: jax.Array) -> jax.Array:
    return jmsf.product_filter(jmsf.bank("sa4", t=t).lowpass)


def factors(P: jax.Array, solver: str) -> jax.Array:
    return jmsf.factorize(P, solver_named(solver), throw=False).factor


def lowpass_filters(H: jax.Array, postfactor: str) -> jax.Array:
    if postfactor == "closed form":
        return design.exact_sa4(H)
    return design.optimize_postfactor(H, RECIPE, average=True).lowpass


def banks(lowpass: jax.Array) -> jmsf.FilterBank:
    """Bauer's factors are truncated, and so only nearly orthogonal."""
    return jmsf.complete(lowpass, tolerance=1e-2)


def detail_energies(signals: jax.Array, banks: jmsf.FilterBank) -> jax.Array:
    _, *details = jmsf.wavedec(signals, banks, "periodization", 3)
    return sum((band**2).sum(axis=-1) for band in details)


def whole(solver: str, postfactor: str) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """The loss of each signal, from the parameter of its own product filter."""

    def loss(t: jax.Array, signals: jax.Array) -> jax.Array:
        H = factors(product_filters(t), solver)
        return detail_energies(signals, banks(lowpass_filters(H, postfactor)))

    return loss
