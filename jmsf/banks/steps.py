"""One level of a transform as a pair of matrices, and the scalar filters that levels add up to.

Vectors are stored with their components interleaved, so every level acts on a scalar sequence.
The prefilter is folded into the first level, and needs no pass of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.arrays import einsum
from jmsf.banks.filter_bank import FilterBank
from jmsf.banks.polyphase import to_polyphase
from jmsf.limits import check_size


class Step(NamedTuple):
    """Output block m is `sum_j analysis[j] @ x[block m + j]`: r lowpass values, then r highpass."""

    analysis: Array  # (blocks, 2 r, hop)
    synthesis: Array
    mirror: Array  # what reflection about a boundary does to each input vector

    @property
    def hop(self) -> int:
        return self.analysis.shape[-1]

    @property
    def r(self) -> int:
        return self.analysis.shape[-2] // 2


class Level(NamedTuple):
    """The filters from the signal to one level's lowpass and highpass values, (2 r, length)."""

    analysis: Array
    synthesis: Array
    hop: int


def step_at(bank: FilterBank, level: int) -> Step:
    """The step that makes `level`, counted from one."""
    pre, post = bank.prefilter.pre, bank.prefilter.post
    if level == 1:
        analysis, synthesis = _convolve(bank.analysis, pre), _convolve(bank.synthesis, post.mT)
        return Step(to_polyphase(analysis), to_polyphase(synthesis), jnp.ones((1, 1), pre.dtype))
    # This mirror keeps a constant signal constant. For a symmetric bank it is the true one.
    u = pre.sum(axis=(0, 2))
    mirror = 2 * jnp.outer(u, u) / jnp.maximum((u**2).sum(), 1e-30) - jnp.eye(bank.r, dtype=u.dtype)
    return Step(to_polyphase(bank.analysis), to_polyphase(bank.synthesis), mirror)


def equivalent_filters(bank: FilterBank, levels: int) -> list[Level]:
    """The filters of each level, finest first."""
    check_size(
        "the length of the coarsest filter", bank.taps * bank.r * 2 ** min(levels, 64), 2**26
    )
    first = step_at(bank, 1)
    analysis, synthesis = (blocks.swapaxes(0, 1).reshape(2 * bank.r, -1) for blocks in first[:2])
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
    padded = jnp.pad(rows, [(0, 0), (0, blocks * hop - length), *[(0, 0)] * len(rest)])
    delay = np.arange(blocks + len(taps) - 1)[:, None] - np.arange(blocks)
    picks = (delay[..., None] == np.arange(len(taps))).astype(taps.dtype)
    toeplitz = einsum("mjk,kab->ambj", picks, taps)
    total = einsum("ambj,bjh->amh", toeplitz, padded.reshape(r, blocks, -1))
    return total.reshape(len(total), -1, *rest)[:, : length + (len(taps) - 1) * hop]


def _convolve(taps: Array, pre: Array) -> Array:
    return refine(taps, pre.swapaxes(0, 1), 1).swapaxes(0, 1)
