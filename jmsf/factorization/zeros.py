"""Report the zeros that a product filter has on the unit circle."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jmsf.arrays import adjoint, as_numpy
from jmsf.factorization.degenerate.resolve import resolve
from jmsf.factorization.failures import describe_failure
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import FactorizationError, Status
from jmsf.polynomial import circle
from jmsf.polynomial.shapes import as_host_polynomial


class CircleZero(NamedTuple):
    """A zero of `det H` at `exp(i angle)`. `det P` has it twice as often."""

    angle: float  # in (-pi, pi]
    multiplicity: int
    chains: tuple[int, ...]  # the lengths of its Jordan chains, which add up to the multiplicity


def circle_zeros(P: ArrayLike, *, noise: float | None = None) -> list[CircleZero]:
    """The zeros on the unit circle of the factor of one product filter, by rising angle.

    If `P` is rank deficient, these are the points where its rank drops further. `noise` is as in
    `factorize`. Runs on the host.

    Args:
        P: One product filter, of shape (n + 1, r, r), or (n + 1,) if scalar.
        noise: As in `factorize`.

    Returns:
        For each zero its `angle`, its `multiplicity` and the lengths of its `chains`.

    Example:
        >>> [(round(zero.angle, 4), zero.multiplicity) for zero in jmsf.circle_zeros([6, 4, 1])]
        [(3.1416, 2)]
    """
    given = as_numpy(P, "P")
    product = as_host_polynomial(given, "P")
    single = given.dtype in (np.float32, np.complex64)
    uncertainty = Noise.of(noise, np.float32 if single else float)
    _, scale = circle.normalize(product)
    skew = np.abs(product[0] - adjoint(product[0])) / 2 / np.outer(scale, scale)
    if skew.max() > uncertainty.limit:
        raise FactorizationError(describe_failure(product, Status.NOT_HERMITIAN, 1, uncertainty))
    outcome = resolve(product, uncertainty)
    if outcome.status != Status.SUCCESS:
        raise FactorizationError(
            describe_failure(product, outcome.status, outcome.error, uncertainty)
        )
    # Within the factor's error of -pi, an angle is reported as pi.
    slack = 100 * outcome.error
    return sorted(
        CircleZero(
            min(float(circle.wrap(zero.angle - slack)) + slack, np.pi),
            zero.multiplicity,
            tuple(len(chain) for chain in zero.chains),
        )
        for zero in outcome.zeros
    )
