"""Fit a pattern of zeros to each problem, and differentiate where that ends."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import namespace
from jmsf.factorization.solvers.structured.conditions import Zeros, far_start, find_frames, moved
from jmsf.factorization.solvers.structured.deflation import rest_is_minimum_phase, start_by_division
from jmsf.factorization.solvers.structured.pattern import Group
from jmsf.factorization.solvers.structured.refinement import Fit, largest_entry, refine
from jmsf.factorization.solvers.structured.system import System
from jmsf.polynomial.jacobian import as_change, product_equations
from jmsf.polynomial.products import block_misfit

Located = tuple[Lanes, list[Zeros]]  # a factor, and its zeros on the circle

_USABLE_START = 1e-2  # a larger misfit means that division has lost the factor in its errors


def first_guess(P: Lanes, groups: list[Group]) -> tuple[Lanes, list[Zeros], Array]:
    """A minimum-phase factor with these groups of zeros, the zeros, and whether it is close."""
    xp = namespace(P)
    divided, angles, definite = start_by_division(P, groups)
    zeros = [
        find_frames(divided, Zeros(at, []), own) for at, own in zip(angles, groups, strict=True)
    ]
    usable = definite & (largest_entry(block_misfit(P, divided)) < _USABLE_START)
    start = xp.cond(
        usable.all() | (not groups),
        lambda: divided,
        lambda: xp.where(usable, divided, far_start(divided, zeros, groups)),
    )
    return start, zeros, usable


def fit_pattern(P: Lanes, groups: list[Group]) -> tuple[Fit, Array]:
    """The fit, and whether its other zeros are inside the circle."""
    xp = namespace(P)
    start, zeros, usable = first_guess(P, groups)
    end = refine(start, zeros, groups, functools.partial(block_misfit, P))

    # The divided start is minimum phase, and P's other factors are at least 1 / gain from this one.
    # So if this one is much nearer to that start, it is the minimum-phase one too.
    distance = largest_entry(end.factor - start)
    evident = usable & (distance * end.gain < 0.01 * largest_entry(end.factor))
    minimum_phase = xp.cond(
        (~evident & (end.violation < _USABLE_START)).any(),
        lambda: evident | rest_is_minimum_phase(end.factor, groups, [z.angles for z in end.zeros]),
        lambda: evident,
    )
    return end, minimum_phase


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def as_function_of(P: Lanes, found: Located, groups: list[Group]) -> Located:
    """The factor and the zeros that were `found` for `P`, with derivatives by `P` to any order.

    They come from one more linear system, so the iteration is neither repeated nor differentiated.
    """
    return found


@as_function_of.defjvp
def _fit_change(
    groups: list[Group], primals: tuple[Lanes, Located], tangents: tuple[Lanes, Located]
) -> tuple[Located, Located]:
    H, zeros = as_function_of(*primals, groups)
    system = System.at(H, zeros, groups, jnp.zeros_like(H[0, 0, 0].real))
    target = product_equations(tangents[0], jnp.zeros_like(H))  # the conditions go on holding
    inverse = _pseudoinverse(system.matrix())[:, : len(target)]
    dH = as_change((inverse * target[None]).sum(axis=1), H)

    def shift(own: Zeros, step: Array, group: Group) -> Zeros:
        return jax.jvp(lambda step: moved(own, step, group), (jnp.zeros_like(step),), (step,))[1]

    steps = [block.step(dH) for block in system.blocks]
    return (H, zeros), (dH, [shift(*own) for own in zip(zeros, steps, groups, strict=True)])


@jax.custom_jvp
def _pseudoinverse(A: Lanes) -> Lanes:
    """Solving for each column of the identity needs no Q, which a GPU forms problem by problem."""
    identity = jnp.broadcast_to(jnp.eye(len(A), dtype=A.dtype)[..., None], (len(A), *A[:, 0].shape))
    return linalg.least_squares(A, identity)[0]


@_pseudoinverse.defjvp
def _pseudoinverse_jvp(primals: tuple[Lanes], tangents: tuple[Lanes]) -> tuple[Lanes, Lanes]:
    """By Golub and Pereyra's formula, since the QR of that wide system has no derivative."""
    X = _pseudoinverse(*primals)
    along = linalg.matmul(X, *tangents)
    turned = linalg.outer(linalg.outer(X, X), *tangents)
    return X, turned - linalg.matmul(along + linalg.matmul(turned, *primals), X)
