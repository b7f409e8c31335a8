"""What a loss judges: a bank, a bare lowpass filter, or a batch of either."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmsf.banks import catalog
from jmsf.banks.filter_bank import FilterBank, Prefilter, as_filter, as_filters, balancing_towards
from jmsf.core.arguments import check_finite
from jmsf.core.jax_details import user_context
from jmsf.design.misfits import best_row
from jmsf.runtime.chunks import as_flat

# Unlike a plain context variable, this is among the things that make `jit` trace again.
_to_be_completed = user_context(False)


def as_if_completed() -> contextlib.AbstractContextManager:
    """Inside this, a bare lowpass filter has the prefilter that `complete` would give it."""
    return _to_be_completed(True)


def is_bank(filters: Any) -> bool:
    return isinstance(filters, FilterBank | str) or hasattr(filters, "filter_bank")


def lowpass_of(filters: Any) -> Array:
    return catalog.bank(filters).lowpass if is_bank(filters) else as_filters(filters, "lowpass")


def bank_of(filters: Any, prefilter: Prefilter | str | None) -> FilterBank:
    """A bare lowpass filter becomes a bank with a zero highpass filter."""
    if not is_bank(filters):
        lowpass = as_filter(filters, "lowpass")
        identity = jnp.eye(lowpass.shape[-1], dtype=lowpass.dtype)[None]
        own = completed_prefilter(lowpass) if _to_be_completed.value else Prefilter(*[identity] * 2)
        filters = FilterBank(lowpass, 0 * lowpass, prefilter=own)
    return catalog.bank(filters, prefilter=prefilter)


def completed_prefilter(lowpass: Array) -> Prefilter:
    """`balancing_prefilter` without the highpass filter, whose part follows from orthogonality.

    The constant direction is then the one that the sum of the taps keeps best.
    """
    kept, r = lowpass.sum(axis=0) + lowpass.sum(axis=0).T, lowpass.shape[-1]
    above_all = jax.lax.stop_gradient(abs(kept).sum() + 1) * jnp.eye(r, dtype=kept.dtype)
    return balancing_towards(best_row(above_all - kept, r))


def for_each_filter(loss: Callable[[Any], Array]) -> Callable[[Any], Array]:
    """A loss of one filter or bank, as one that also takes those with leading axes."""

    @functools.wraps(loss)
    def of_batch(filters: Any) -> Array:
        if not (batch := (lowpass := lowpass_of(filters)).shape[:-3]):
            return loss(filters)
        check_finite(lowpass, "lowpass")
        stacked = catalog.bank(filters) if is_bank(filters) else lowpass
        return jax.vmap(loss)(as_flat(stacked, lowpass.shape)).reshape(batch)

    return of_batch
