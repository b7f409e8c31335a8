"""The solver for problems whose pattern of zeros on the circle is known."""

from collections.abc import Iterable, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.core.limits import MAX_STRUCTURED_ENTRIES, check_size
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Status
from jmsf.factorization.solvers import sizing
from jmsf.factorization.solvers.interface import Iterate, Solver
from jmsf.factorization.solvers.structured.conditions import regrouped
from jmsf.factorization.solvers.structured.fit import as_function_of, fit_pattern
from jmsf.factorization.solvers.structured.pattern import Group, Kind, groups_of, read_pattern
from jmsf.runtime.chunks import Sizes
from jmsf.runtime.timing import Effort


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
        return Iterate(
            linalg.to_row(linalg.adjoint(end.factor)),
            end.steps,
            evidence,
            jax.tree.leaves(end.zeros),
        )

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
