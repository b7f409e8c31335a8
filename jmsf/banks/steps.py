"""One level of a transform as a pair of matrices, and the scalar filters that levels add up to.

Vectors are stored with their components interleaved, so every level acts on a scalar sequence.
The prefilter is folded into the first level, and needs no pass of its own.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.backends.dispatch import einsum, matmul, namespace
from jmsf.banks.filter_bank import FilterBank
from jmsf.banks.polyphase import to_polyphase
from jmsf.core.limits import MAX_FILTER_VALUES, check_size


class Step(NamedTuple):
    """Output block m is `sum_j analysis[j] @ x[block m + j]`: r lowpass values, then r highpass."""

    analysis: Array  # (blocks, 2 r, hop)
    synthesis: Array

    @property
    def hop(self) -> int:
        return self.analysis.shape[-1]


class Level(NamedTuple):
    """The filters from the signal to one level's lowpass and highpass values, (2 r, length)."""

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
    check_size(
        "the length of the coarsest filter",
        bank.taps * bank.r * 2 ** min(levels, 64),
        MAX_FILTER_VALUES,
    )
    first, _ = steps_of(bank)
    analysis, synthesis = (blocks.swapaxes(0, 1).reshape(2 * bank.r, -1) for blocks in first)
    found = [Level(analysis, synthesis, first.hop)]
    while len(found) < levels:
        analysis, synthesis, hop = found[-1]
        analysis = refine(bank.analysis, analysis[: bank.r], hop)
        found.append(Level(analysis, refine(bank.synthesis, synthesis[: bank.r], hop), 2 * hop))
    return found


def refine(taps: Array, rows: Array, hop: int) -> Array:
    """`sum_k taps[k] @ rows`, with term k delayed by `k hop` along the second axis."""
    r, length, *rest = rows.shape
    blocks = -(-length // hop)
    padded = namespace(rows).pad(rows, [(0, 0), (0, blocks * hop - length), *[(0, 0)] * len(rest)])
    delay = np.arange(blocks + len(taps) - 1)[:, None] - np.arange(blocks)
    picks = (delay[..., None] == np.arange(len(taps))).astype(taps.dtype)
    toeplitz = einsum("mjk,kab->ambj", picks, taps).reshape(-1, r * blocks)
    total = matmul(toeplitz, padded.reshape(r * blocks, -1))
    return total.reshape(taps.shape[1], -1, *rest)[:, : length + (len(taps) - 1) * hop]


def _convolve(taps: Array, pre: Array) -> Array:
    xp, total = namespace(taps, pre), matmul(taps, pre[0])
    for k in range(1, len(pre)):
        delayed = xp.pad(matmul(taps, pre[k]), ((k, 0), (0, 0), (0, 0)))
        total = xp.pad(total, ((0, 1), (0, 0), (0, 0))) + delayed
    return total
