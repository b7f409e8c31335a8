"""Refuse the derivative of a causality between channels that are nearly copies of each other.

If the others explain all but `1 / R` of a channel's power, rounding costs the derivative about R
last places. The derivative itself shrinks like a power of `1 / R`, from a half to one by direction.
"""

import jax
import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import namespace
from jmsf.factorization.failures import refusal
from jmsf.runtime.autodiff import nan_unless, with_rules
from jmsf.runtime.chunks import map_batch
from jmsf.runtime.compilation import compiled
from jmsf.runtime.devices import on_shards
from jmsf.runtime.raising import checked
from jmsf.spectra.uncertainty import redundancy

_POWER, _LARGEST_LOSS = 5 / 3, 2e-4  # of R, and by that count, of which at most half is real
_NO_DERIVATIVE = (
    "The causality has no accurate derivative here, because at some frequency the channels are too "
    "nearly coherent for this precision. Use double precision, or add a floor to the diagonal of S."
)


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
    """A spectrum that has no factor at all passes, since the causality itself says why."""
    xp, samples = namespace(S), linalg.lanes_last(S)
    if conditional:
        most = redundancy(samples, linalg.whitener_of(samples))
    else:
        inverse = xp.rsqrt(linalg.diagonal(samples))
        coherence = abs(samples * inverse[:, None] * inverse) - linalg.identity_like(samples.real)
        most = 1 / (1 - coherence.max(axis=(0, 1, 3)) ** 2)
    return ~(np.finfo(S.dtype).eps * most**_POWER > _LARGEST_LOSS)


# The spectrum as it is, given whether the causality is conditional and whether a failure raises.
steady_under_change = with_rules(lambda S, _: S, _tangent)
