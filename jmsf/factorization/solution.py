"""What a factorization returns, and what it raises."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Inexact, Int

from jmsf.core.arrays import anywhere, from_cpu, is_on_cpu, is_on_one_device
from jmsf.core.display import counted, described, numbers, outline, polynomial, values_of
from jmsf.runtime.fronts import like_its_owner


class Status(enum.IntEnum):
    """How one problem ended. `Solution.status` holds these as integers."""

    SUCCESS = 0
    TRUNCATED = 1  # Bauer's method reached its size before it converged; this does not raise
    STALLED = 2  # the solver stopped or broke down before it converged
    UNRESOLVED = 3  # zeros on or near the circle whose structure the data does not settle
    INDEFINITE = 4
    NOT_HERMITIAN = 5
    NOT_FINITE = 6
    SINGULAR = 7  # a sampled spectrum is singular at some frequency
    COARSE_GRID = 8  # a sampled spectrum has features that its grid does not resolve
    MISMATCH = 9  # P does not have the zeros on the circle that `Structured` was given
    UNSTABLE = 10  # a state-space model has an unstable mode that no gain can move


class FactorizationError(np.linalg.LinAlgError):
    """A problem has no trustworthy factor. `index` is its place in the batch.

    It is a `ValueError`, and the `numpy.linalg.LinAlgError` that SciPy's solvers raise.
    """

    def __init__(self, message: str, index: tuple[int, ...] = ()):
        super().__init__(message)
        self.index = index


class CircleZero(NamedTuple):
    """A zero of `det H` at `exp(i angle)`. `det P` has it twice as often."""

    angle: float  # in (-pi, pi]
    multiplicity: int
    chains: tuple[int, ...]  # the lengths of its Jordan chains, which add up to the multiplicity


class Solution(eqx.Module):
    """A factor, and how far to trust it. Every other field has one entry per problem.

    Attributes:
        factor: The minimum-phase `H`, in the shape of `P`. `C_0` is lower triangular with a
            positive diagonal. A failed problem has its best iterate here, or NaN.
        residual: `max |P - H H*| / max |P|`.
        error: An estimate of the factor's largest error, relative to `max |H|`. Zeros that `P`
            has on the circle to within its noise are taken to be there.
        status: A `Status`.
        steps: The iterations that produced the factor.
        rank: The rank of `P` on the circle. The factor's columns past it are zero.
        zeros_on_circle: The zeros of `det H` that were imposed there, with multiplicity. If
            none could be, and `P` was lifted instead, this is a rough count.
        worst_error: The same as `error`, but with no such assumption, and so never smaller. It is
            None in the result of a program that an earlier release exported.
    """

    factor: Inexact[Array, "..."]
    residual: Float[Array, "*batch"]
    error: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    rank: Int[Array, "*batch"]
    zeros_on_circle: Int[Array, "*batch"]
    worst_error: Float[Array, "*batch"] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "worst_error" not in state:  # then it is known only for a definite P
            r = state["factor"].shape[-1] if state["factor"].ndim > 1 else 1
            degenerate = (state["zeros_on_circle"] > 0) | (state["rank"] < r)
            state = state | {"worst_error": state["error"] + degenerate}
        vars(self).update(state)

    @property
    @like_its_owner
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether each problem converged."""
        return from_cpu(self.status) == Status.SUCCESS.value

    def __repr__(self) -> str:
        is_batch = len(getattr(self.status, "shape", ())) > 0
        fields = {"factor": (outline if is_batch else polynomial)(self.factor)}
        zeros, rank = values_of(self.zeros_on_circle), values_of(self.rank)
        if zeros is not None and rank is not None and not is_batch:
            if zeros:
                fields["zeros on circle"] = numbers(zeros)
            if np.ndim(self.factor) == 3 and rank < self.factor.shape[-1]:
                fields["rank"] = numbers(rank)
        return describe_solution(self, fields)


def describe_solution(solution: Any, fields: dict[str, str]) -> str:
    """The statuses, these `fields`, and the errors of the problems that are ok."""
    name = type(solution).__name__
    status, error, residual = map(values_of, (solution.status, solution.error, solution.residual))
    if status is None or error is None or residual is None:
        return described(name, fields | {"status": outline(solution.status)})
    names = {member.value: member.name for member in Status}
    if not status.ndim:
        errors = {"error": numbers(error, 2), "residual": numbers(residual, 2)}
        return described(f"{name}: {names.get(status.item(), status)}", fields | errors)
    kinds = zip(*np.unique(status, return_counts=True), strict=True)
    counts = ", ".join(f"{count:,} {names.get(kind, kind)}" for kind, count in kinds)
    if (ok := status == Status.SUCCESS).any() and ok.shape == error.shape == residual.shape:
        errors = {"error": error[ok].max(), "residual": residual[ok].max()}
        fields |= {key: f"at most {numbers(x, 2)} where ok" for key, x in errors.items()}
    if not ok.all():
        first = np.argwhere(~ok)[0].tolist()
        fields["first not ok"] = f"at index {first[0] if ok.ndim == 1 else tuple(first)}"
    return described(f"{name} of {counted(status.size, 'problem')}: {counts or 'none'}", fields)


def is_known_to_succeed(solution: Solution) -> bool:
    """Whether the statuses are at hand, and none is a failure. It is quick enough for any call."""
    if not is_on_one_device(status := solution.status):
        return False
    return not (np.asarray(status).any() if is_on_cpu(status) else anywhere(_is_failure, status))


def _is_failure(status: Array) -> Array:
    return status != Status.SUCCESS.value
