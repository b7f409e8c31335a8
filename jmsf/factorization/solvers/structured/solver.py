"""The solver for a known pattern of zeros on the circle: its fit, and the derivative of that."""

import functools
from collections.abc import Iterable, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import namespace
from jmsf.core.limits import MAX_STRUCTURED_ENTRIES, check_size
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Status
from jmsf.factorization.solvers import sizing
from jmsf.factorization.solvers.interface import Iterate, Solver
from jmsf.factorization.solvers.structured.conditions import (
    Zeros,
    far_start,
    find_frames,
    moved,
    regrouped,
)
from jmsf.factorization.solvers.structured.deflation import rest_is_minimum_phase, start_by_division
from jmsf.factorization.solvers.structured.pattern import Group, Kind, groups_of, read_pattern
from jmsf.factorization.solvers.structured.refinement import Fit, System, largest_entry, refine
from jmsf.polynomial.jacobian import as_change, product_equations
from jmsf.polynomial.products import block_misfit
from jmsf.runtime.chunks import Sizes
from jmsf.runtime.timing import Effort

Located = tuple[Lanes, list[Zeros]]  # a factor, and its zeros on the circle

_USABLE_START = 1e-2  # a larger misfit means that division has lost the factor in its errors


class Structured(Solver):
    """Factorizes problems that share a pattern of zeros on the unit circle.

    The pattern is how many zeros there are, and with which Jordan chains. Each problem has its own
    angles, except that a real problem's zeros at 1 and -1 stay there. A problem with other zeros on
    the circle, or with more, ends as `MISMATCH`. The factor has a derivative along any change of
    `P` that keeps the pattern.

    Args:
        zeros: What `circle_zeros` returns for one of the problems, or `(angle, multiplicity)` for
            each zero of `det H`, which then has one chain. For a real `P`, conjugates are implied.
    """

    pattern: tuple[Kind, ...] = eqx.field(static=True)
    failure: ClassVar[Status] = Status.MISMATCH
    effort: ClassVar[Effort] = Effort(passes=125, kernels=900)

    def __init__(self, zeros: Iterable[Sequence]):
        self.pattern = read_pattern(zeros)

    def iterate(self, P: Lanes, noise: Noise) -> Iterate:
        groups, blocks = self._groups(P), linalg.from_row(P)
        end, minimum_phase = fit_pattern(blocks, groups)
        evidence = end.evidence(blocks, groups, minimum_phase, excludes_others=True)
        factor = linalg.to_row(linalg.adjoint(end.factor))
        return Iterate(factor, end.steps, evidence, jax.tree.leaves(end.zeros))

    def differentiable_factor(self, P: Lanes, factor: Lanes, zeros: Sequence[Lanes]) -> Lanes:
        """The `factor` that `iterate` has found with these `zeros`, as a function of `P`."""
        groups = self._groups(P)
        found = linalg.adjoint(linalg.from_row(factor)), regrouped(zeros, groups, len(P))
        H, _ = as_function_of(linalg.from_row(P), found, groups)
        return linalg.to_row(linalg.adjoint(H))

    def _groups(self, P: Lanes) -> list[Group]:
        r, taps = len(P), P.shape[1] // len(P)
        check_size("the number of entries of a structured P", taps * r * r, MAX_STRUCTURED_ENTRIES)
        return groups_of(self.pattern, taps, r, real=not np.iscomplexobj(P))

    def sizes(self, taps: int, r: int) -> Sizes:
        return sizing.of_structured(taps, r)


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
    """By least squares on the identity, which needs no Q. A GPU forms Q problem by problem."""
    identity = jnp.broadcast_to(jnp.eye(len(A), dtype=A.dtype)[..., None], (len(A), *A[:, 0].shape))
    return linalg.least_squares(A, identity)[0]


@_pseudoinverse.defjvp
def _pseudoinverse_jvp(primals: tuple[Lanes], tangents: tuple[Lanes]) -> tuple[Lanes, Lanes]:
    """By Golub and Pereyra's formula, since the QR of that wide system has no derivative."""
    X = _pseudoinverse(*primals)
    along = linalg.matmul(X, *tangents)
    turned = linalg.outer(linalg.outer(X, X), *tangents)
    return X, turned - linalg.matmul(along + linalg.matmul(turned, *primals), X)
