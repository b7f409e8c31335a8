"""Geweke's measure of causality, and whether rounding leaves it a derivative.

The pairwise form is from Geweke (1982), and the conditional one from Geweke (1984). As in Dhamala,
Rangarajan and Ding (2008), the models come from factorized spectra and not from autoregressions.

If the others explain all but `1 / R` of a channel's power, rounding costs the derivative about R
last places. The derivative itself shrinks like a power of `1 / R`, from a half to one by direction.
"""

import jax
import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import matmul, namespace
from jmsf.factorization.failures import refusal
from jmsf.runtime.autodiff import nan_unless, with_rules
from jmsf.runtime.chunks import map_batch
from jmsf.runtime.compilation import compiled
from jmsf.runtime.devices import on_shards
from jmsf.runtime.raising import checked
from jmsf.spectra.derivative import invert, standardized
from jmsf.spectra.uncertainty import redundancy

# The relative error of the derivative is taken as eps R^_POWER, and a larger one than this is
# refused. The true error is at most half of that estimate.
_POWER, _LARGEST_LOSS = 5 / 3, 2e-4
_NO_DERIVATIVE = (
    "The causality has no accurate derivative here, because at some frequency the channels are too "
    "nearly coherent for this precision. Use double precision, or add a floor to the diagonal of S."
)


@compiled()
def both_ways(T: Array, covariance: Array) -> Array:
    """The causality into the first of two channels, and into the second.

    For innovations of unit variance with the correlation `c`, that from j into i is

        log(1 + (1 - |c|^2) |T_ij|^2 / |T_ii + c T_ij|^2).
    """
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
    """The conditional causality from a source, given the model `T` of all the other channels.

    Target i's innovation in that model has unit variance. The part of it that is i's own innovation
    in the full model is `(T^-1 responses)_ii`, and the causality is minus the logarithm of its
    power.
    """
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


def _tangent(_: Array, S: Array, dS: Array, options: tuple[bool, bool]) -> Array:
    (conditional, throw), fixed = options, (jax.lax.stop_gradient(S),)
    valid = on_shards(_is_steady_share, fixed, range(S.ndim - 3), (conditional,))
    if throw:
        valid = ~checked(~valid, refusal(lambda: _NO_DERIVATIVE, hint=""))
    return nan_unless(valid, dS)


def _is_steady_share(S: Array, conditional: bool) -> Array:
    return map_batch(lambda flat: _is_steady(flat, conditional), S)


@compiled(static=1)
def _is_steady(S: Array, conditional: bool) -> Array:
    """Whether the derivative is accurate. A singular S passes, and fails in the causality."""
    xp, samples = namespace(S), linalg.lanes_last(S)
    if conditional:
        most = redundancy(samples, linalg.whitener_of(samples))
    else:
        inverse = xp.rsqrt(linalg.diagonal(samples))
        coherence = abs(samples * inverse[:, None] * inverse) - linalg.identity_like(samples.real)
        most = 1 / (1 - coherence.max(axis=(0, 1, 3)) ** 2)
    return ~(np.finfo(S.dtype).eps * most**_POWER > _LARGEST_LOSS)


# The identity on spectra, whose derivative makes this check. Its options are (conditional, throw).
steady_under_change = with_rules(lambda S, _: S, _tangent)
