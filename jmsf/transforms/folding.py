"""The mirror symmetry on which the non-expansive transform rests.

If a signal is mirrored about its ends, so are the outputs of a bank that is symmetric about the
middle of an even length. Those beyond the ends then need not be kept.
"""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.analysis.structure import least_tolerance
from jmsf.arrays import einsum, is_traced, matmul, namespace
from jmsf.banks.filter_bank import FilterBank
from jmsf.execution.executors import Cost
from jmsf.execution.programs import compiled
from jmsf.execution.raising import unless_any
from jmsf.execution.rules import batched_natively

_NEEDS = 'The mode "nonexpansive" needs'


def mirrors(bank: FilterBank) -> tuple[Array, Array]:
    """What reversing the signal does to a lowpass vector, and to a highpass vector."""
    low = matmul(bank.prefilter.pre[0, :, ::-1], bank.prefilter.post[0])
    dual = bank.synthesis[:, bank.r :]
    return low, einsum("kab,bc,kdc->ad", bank.highpass[::-1], low, dual)


def checked(bank: FilterBank) -> FilterBank:
    """The bank, unless it cannot be folded."""
    if bank.taps % 2:
        raise ValueError(f"{_NEEDS} an even number of taps, and {bank.name} has {bank.taps}.")
    if bank.prefilter.pre.shape != (1, bank.r, bank.r):
        raise ValueError(
            f"{_NEEDS} a prefilter that is one square matrix, and {bank.prefilter.name!r} of "
            f"{bank.name} is not."
        )

    def refuse(*_: Any) -> NoReturn:
        raise ValueError(
            f"{_NEEDS} functions that are all symmetric or antisymmetric about the filters' "
            f"middle, as those of sa4 and cl3 are, and a prefilter that keeps this. {bank.name} "
            f"with the prefilter {bank.prefilter.name!r} is not such a bank."
        )

    if not any(map(is_traced, jax.tree.leaves(bank))):
        with jax.ensure_compile_time_eval():
            return refuse() if _is_lopsided(bank) else bank
    lopsided = _is_lopsided(jax.lax.stop_gradient(bank))
    lopsided = batched_natively(lambda failed: unless_any(failed, failed, refuse), lopsided)
    return jax.tree.map(lambda leaf: jnp.where(lopsided, np.nan, leaf), bank)


@compiled(cost=lambda _: Cost(saving=0, compiling=0.2))
def _is_lopsided(bank: FilterBank) -> Array:
    xp = namespace(bank.lowpass)
    low, high = mirrors(bank)
    lowpass, highpass = xp.split(bank.analysis, 2, axis=1)
    images = (
        einsum("ab,kbc,cd->kad", M, F[::-1], low) - F for M, F in ((low, lowpass), (high, highpass))
    )
    return ~(abs(xp.stack(list(images))).max() <= least_tolerance(low.dtype))
