"""Stein's equation `S = F S F^H + right` for a stable `F`, by Smith's squared series (1968)."""

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes, matmul, outer
from jmsf.backends.dispatch import namespace

_MAX_SQUARINGS = 45  # 2^45 terms, more than a zero needs that rounding can tell from the circle


def solve_stein(F: Lanes, right: Lanes) -> Lanes:
    """With derivatives from the equation, and not from the series."""
    return namespace(F).linear_solve(
        lambda S: S - _sandwich(F, S),
        right,
        solve=lambda _, right: sum_series(F, right)[0],
        transpose_solve=lambda _, right: sum_series(F.swapaxes(0, 1), right)[0],
    )


def sum_series(
    F: Lanes, first: Lanes, most: int = _MAX_SQUARINGS, rest: float = 0
) -> tuple[Lanes, Array]:
    """`sum_k F^k first F^kH`, with twice as many terms at each step, and whether it converged.

    It may leave out a `rest` that is this share of the whole.
    """
    goal = max(rest, float(np.finfo(F.dtype).eps))

    def unfinished(state: tuple[Lanes, Lanes, int]) -> Array:
        power, _, count = state
        return (linalg.energy(power) > goal).any() & (count < most)

    def double(state: tuple[Lanes, Lanes, int]) -> tuple[Lanes, Lanes, int]:
        power, total, count = state
        return matmul(power, power), total + _sandwich(power, total), count + 1

    power, total, _ = namespace(F).while_loop(unfinished, double, (F, first, 0))
    return total, linalg.energy(power) <= goal


def _sandwich(F: Lanes, S: Lanes) -> Lanes:
    return outer(matmul(F, S), F)
