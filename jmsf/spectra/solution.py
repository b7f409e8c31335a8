"""What the factorization of a sampled spectrum returns."""

import equinox as eqx
from jax import Array
from jaxtyping import Bool, Complex, Float, Inexact, Int

from jmsf.core.arrays import from_cpu
from jmsf.core.display import numbers, outline
from jmsf.factorization.solution import Status, describe_solution
from jmsf.runtime.fronts import like_its_owner


class SpectrumSolution(eqx.Module):
    """`S = transfer @ covariance @ transfer^H` at each frequency.

    Attributes:
        transfer: The minimum-phase transfer function on the grid of `S`, the identity at lag zero.
        covariance: The covariance of the innovations. It is real if `n_fft` was given.
        residual: The largest misfit on the grid, relative to `max |S|`.
        error: An estimate of the largest error in `transfer` and in `covariance`, each relative to
            its largest entry.
        status: A `Status`.
        steps: The number of iterations.
    """

    transfer: Complex[Array, "..."]
    covariance: Inexact[Array, "..."]
    residual: Float[Array, "*batch"]
    error: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]

    @property
    @like_its_owner
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether each problem converged, on a grid that is fine enough."""
        return from_cpu(self.status) == Status.SUCCESS.value

    def __repr__(self) -> str:
        arrays = {"transfer": outline(self.transfer), "covariance": numbers(self.covariance)}
        return describe_solution(self, arrays)
