"""One level of a transform as a pair of matrices, and the scalar filters that levels add up to.

Vectors are stored with their components interleaved, so every level acts on a scalar sequence.
The prefilter is folded into the first level, and needs no pass of its own.
"""

import functools
import operator
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jmsf.backends.dispatch import einsum, matmul, namespace
from jmsf.banks.filter_bank import FilterBank
from jmsf.banks.polyphase import as_rows, lengthened, to_polyphase
from jmsf.core.arrays import Values
from jmsf.core.limits import MAX_FILTER_VALUES, check_size


class Step(NamedTuple):
    """Output block m is `sum_j analysis[j] @ x[block m + j]`: r lowpass values, then r highpass."""

    analysis: Array  # (..., blocks, 2 r, hop)
    synthesis: Array

    @property
    def hop(self) -> int:
        return self.analysis.shape[-1]


class Level(NamedTuple):
    """From the signal to one level's lowpass and highpass values, (..., 2 r, length)."""

    analysis: Array
    synthesis: Array
    hop: int


def steps_of(bank: FilterBank) -> tuple[Step, Step]:
    """The step that makes the first level, and the one that makes each later level."""
    analysis, synthesis = bank.analysis, bank.synthesis
    prefilter = bank.prefilter
    first = _convolve(analysis, prefilter.pre), _convolve(synthesis, prefilter.post.mT)
    return Step(*map(to_polyphase, first)), Step(to_polyphase(analysis), to_polyphase(synthesis))


def equivalent_filters(bank: FilterBank, levels: int) -> list[Level]:
    """The filters of each level, finest first."""
    length = bank.taps * bank.r * 2 ** min(levels, 64)
    check_size("the length of the coarsest filter", length, MAX_FILTER_VALUES)
    first, _ = steps_of(bank)
    found = [Level(as_rows(first.analysis), as_rows(first.synthesis), first.hop)]
    while len(found) < levels:
        *finer, hop = found[-1]
        analysis, synthesis = (
            refine(taps, rows[..., : bank.r, :, None], hop)[..., 0]
            for taps, rows in zip((bank.analysis, bank.synthesis), finer, strict=True)
        )
        found.append(Level(analysis, synthesis, 2 * hop))
    return found


def refine(
    taps: Float[Values, "... taps outputs r"], rows: Float[Values, "... r length p"], hop: int
) -> Float[Values, "... outputs longer p"]:
    """`sum_k taps[k] @ rows`, with term k delayed by `k hop`."""
    (count, outputs, _), (*batch, r, length, p) = taps.shape[-3:], rows.shape
    blocks = -(-length // hop)
    widths = [(0, 0)] * (len(batch) + 1) + [(0, blocks * hop - length), (0, 0)]
    padded = namespace(rows).pad(rows, widths).reshape(*batch, r * blocks, hop * p)
    delay = np.arange(longer := blocks + count - 1)[:, None] - np.arange(blocks)
    picks = (delay[..., None] == np.arange(count)).astype(taps.dtype)
    toeplitz = einsum("mjk,...kab->...ambj", picks, taps)
    total = matmul(toeplitz.reshape(*taps.shape[:-3], outputs * longer, r * blocks), padded)
    total = total.reshape(*total.shape[:-2], outputs, longer * hop, p)
    return total[..., : length + (count - 1) * hop, :]


def _convolve(
    taps: Float[Values, "... taps rows r"], pre: Float[Values, "... blocks r p"]
) -> Array:
    length = taps.shape[-3] + pre.shape[-3] - 1
    terms = (
        lengthened(matmul(taps, pre[..., k : k + 1, :, :]), length, before=k)
        for k in range(pre.shape[-3])
    )
    return functools.reduce(operator.add, terms)
