"""Geweke's measure of causality, from flat batches of transfer functions and covariances.

The pairwise form is from Geweke (1982), and the conditional one from Geweke (1984). As in Dhamala,
Rangarajan and Ding (2008), the models come from factorized spectra and not from autoregressions.
"""

from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import matmul, namespace
from jmsf.runtime.compilation import compiled
from jmsf.spectra.derivative import invert, standardized


@compiled()
def both_ways(T: Array, covariance: Array) -> Array:
    """Into the first of two channels, and into the second."""
    xp = namespace(T)
    T, correlation, _ = standardized(T, covariance)

    def into(i: int, j: int) -> Array:
        shared = correlation[:, None, j, i]
        foreign = (1 - _power(shared)) * _power(T[..., i, j])
        return xp.log1p(foreign / _power(T[..., i, i] + T[..., i, j] * shared.astype(T.dtype)))

    return xp.stack([into(0, 1), into(1, 0)], axis=-1)


@compiled()
def responses(T: Array, covariance: Array) -> Array:
    """Column i is the response to channel i's own innovation, at unit variance."""
    T, correlation, deviations = standardized(T, covariance)
    return deviations[:, None, :, None] * matmul(T, correlation.astype(T.dtype)[:, None])


@compiled()
def beyond(T: Array, covariance: Array, responses: Array) -> Array:
    """Each innovation of the model without the source, over the part that is the target's own."""
    xp = namespace(T)
    T, correlation, deviations = standardized(T, covariance)
    inverse = invert(
        linalg.lanes_last(T), linalg.lanes_last(correlation).astype(T.dtype)[..., None]
    )
    own = linalg.lanes_last(responses * (1 / deviations)[:, None, :, None])
    intrinsic = _power((inverse * own.swapaxes(0, 1)).sum(axis=1))
    return xp.moveaxis(xp.maximum(-xp.log(intrinsic), 0), 0, -1)


def _power(values: Array) -> Array:
    return (values * values.conj()).real  # unlike abs, this has a derivative at zero
