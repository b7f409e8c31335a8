"""Report the zeros that a product filter has on the unit circle."""

import numpy as np
from jax.typing import ArrayLike

from jmsf.core.arguments import as_numpy
from jmsf.core.overflow import check_variances
from jmsf.factorization.failures import describe_failure
from jmsf.factorization.noise import Noise
from jmsf.factorization.resolve import resolve
from jmsf.factorization.solution import CircleZero, FactorizationError, Status
from jmsf.polynomial import circle
from jmsf.polynomial.shapes import as_host_polynomial

_WIDEST_SLACK = 1e-2  # far less than the spacing of any zeros that the search tells apart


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
    if given.dtype in (np.float32, np.complex64, np.float64, np.complex128):
        check_variances(given, "P")
    uncertainty = Noise.of(noise, given.dtype)
    outcome = resolve(product, uncertainty)
    status = outcome.status if outcome.zeros or not outcome.zeros_on_circle else Status.UNRESOLVED
    if status != Status.SUCCESS:
        raise FactorizationError(describe_failure(product, status, outcome.error, uncertainty))
    # Within the factor's error of -pi, an angle is reported as pi.
    slack = min(100 * outcome.error, _WIDEST_SLACK)
    return sorted(
        zero._replace(angle=min(float(circle.wrap(zero.angle - slack)) + slack, np.pi))
        for zero in outcome.zeros
    )
