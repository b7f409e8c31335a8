"""The derivatives of a banded Cholesky factor, by one sweep down the band or up it.

From `A = L L^H`, the change `X` of the factor solves `X L^H + L X^H = dA`. The adjoint problem is
to find the Hermitian `Z` for which `Z L` has a given lower band. That is the recursion of
Takahashi, Fagan and Chen (1973), which for the band of `L^-H` gives that of `A^-1`.
Durrande, Adam, Bordeaux, Eleftheriadis and Hensman (2019) use both in this way. Each is a linear
system, so its own derivative is one more sweep.

In place of `Z` the adjoint gives `Y`, which has half of its diagonal blocks, so that `Z = Y + Y^H`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import adjoint, namespace
from jmsf.factorization.bauer import sizing, sweeps
from jmsf.factorization.bauer.storage import Band, blocks_at, inside
from jmsf.factorization.bauer.sweeps import Bands
from jmsf.runtime.adjoints import Rules
from jmsf.runtime.chunks import Platform, map_chunks, map_chunks_anywhere
from jmsf.runtime.compilation import compiled


def _downward(change: Lanes, rows: tuple[Lanes, ...]) -> tuple[Lanes, Lanes]:
    """The derivative of `recursion.eliminate`. With `W = dA - dU`, and `R = L^H`,

    dR_0 = Phi(R_0^-H W_0 R_0^-1) R_0,    dR_1 = R_0^-H (W_1 - dR_0^H R_1),

    where `Phi` keeps the upper triangle and half of the diagonal.
    """
    R, W = rows[0], rows[1] - change[: len(rows[0])]
    xp, r, (times, over) = namespace(R), len(R), _operations(change, R)
    R_0, R_1, H = _weighted(R[:, :r], np.triu), R[:, r:], linalg.adjoint
    whitened = over(H(R_0), H(over(H(R_0), _mirrored(W[:, :r]))))
    dR_0 = times(_weighted(whitened, _phi), R_0)
    dR = xp.barrier(xp.concatenate([dR_0, over(H(R_0), W[:, r:] - times(H(dR_0), R_1))], axis=1))
    taken = times(H(dR[:, r:]), R_1)
    return xp.padded_like(change, change[r:, r:] + taken + H(taken)), dR


def _upward(later: Lanes, rows: tuple[Lanes, ...]) -> tuple[Lanes, Lanes]:
    """A block row of `Z`, from that of the right side `C` and the `later` rows `Z_2`:

    Z_1 = R_0^-1 (C_1 - R_1 Z_2),    Z_0 = R_0^-1 Psi((C_0 - R_1 Z_1^H) R_0^H) R_0^-H,

    where `Psi` mirrors the upper triangle.
    """
    R, C = rows
    xp, r, (times, over) = namespace(R), len(R), _operations(later, R)
    R_0, R_1, H = _weighted(R[:, :r], np.triu), R[:, r:], linalg.adjoint

    def under(B: Lanes) -> Lanes:
        """`R_0^-1 B`. In reverse order, an upper triangle is a lower one."""
        return over(R_0[::-1, ::-1], B[::-1])[::-1]

    Z_2 = later[:-r, :-r]
    Z_1 = xp.barrier(under(C[:, r:] - times(R_1, Z_2)))
    upper = _weighted(C[:, :r] - times(R_1, H(Z_1)), np.triu)
    row = xp.concatenate([_mirrored(under(H(under(_mirrored(times(upper, H(R_0))))))), Z_1], axis=1)
    row = xp.barrier(row)
    return xp.concatenate([row, xp.concatenate([H(row[:, r:]), Z_2], axis=1)]), row


def _operations(state: Lanes, R: Lanes) -> tuple[Callable[..., Lanes], Callable[..., Lanes]]:
    """The product, and the solve with a lower triangle."""
    unrolled = linalg.fits_one_kernel(state, len(R))

    def times(A: Lanes, B: Lanes) -> Lanes:
        if 0 in (len(A), *B.shape[:2]):  # the band is only its diagonal
            return namespace(A).zeros((len(A), *B.shape[1:]), A.dtype)
        return linalg.matmul(A, B, unrolled)

    return times, functools.partial(linalg.solve_lower, unrolled=unrolled)


def _phi(ones: np.ndarray) -> np.ndarray:
    return np.triu(ones) - np.eye(len(ones), dtype=ones.dtype) / 2


def _weighted(A: Lanes, weights: Callable[[np.ndarray], np.ndarray]) -> Lanes:
    factors = weights(np.ones(A.shape[:2], A.real.dtype))[..., None]
    return namespace(A).where(factors == 0, 0, factors * A)


def _mirrored(A: Lanes) -> Lanes:
    """The Hermitian matrix with this upper triangle."""
    half = _weighted(A, _phi)
    return half + linalg.adjoint(half)


@compiled(static=1, work=lambda *_: sizing.derivative_work())
def _sweep(L: Band, right: Band, upward: bool) -> Band:
    xp, (size, taps, r) = namespace(L, right), L.shape[-4:-1]
    flat = [x.reshape(math.prod(L.shape[:-4]), size, taps, r, r) for x in (L, right)]
    group = sizing.group_size(taps, r)

    def of_chunk(L: Bands, right: Bands) -> Bands:
        xp, length = namespace(L), group * -(-size // group)
        is_first = (np.arange(taps) == 0)[:, None, None]
        right = right if upward else xp.where(is_first, (right + adjoint(right)) / 2, right)
        rows = [sweeps.upper_rows(x, 0, length, group, fill) for x, fill in ((L, 1), (right, 0))]
        state = xp.zeros((rows[0].shape[2], *rows[0].shape[2:]), L.dtype)
        step = _upward if upward else _downward
        found = sweeps.sweep([(step, upward)], state, *rows, r=group * r)
        band = inside(sweeps.lower_rows(found, 0, size, group, r))
        return xp.where(is_first, band / 2, band) if upward else band

    if xp is namespace():
        group = sizing.group_size_in_numpy(len(flat[0]), taps, r)
        most = max(sizing.MOST_SWEPT_IN_NUMPY // (size * (group + taps) * r * r), 1)
        return map_chunks(of_chunk, most, *flat, platform=Platform.NUMPY).reshape(L.shape)
    sizes = sizing.cpu_lanes(taps, r), sizing.sweep_entries(size, taps, r)
    return map_chunks_anywhere(of_chunk, *sizes, *flat, like=flat[0]).reshape(L.shape)


def _summed_over_lags(term: Callable[[Any, Any, Any], Band], like: Band) -> Band:
    """`sum_m term(i, k, m)` at each entry [i, k]."""
    xp, (size, taps) = namespace(like), like.shape[-4:-2]
    i, k = xp.broadcast_arrays(
        xp.arange(size, dtype=np.int32)[:, None], xp.arange(taps, dtype=np.int32)
    )
    add = lambda m, total: total + term(i, k, m)  # noqa: E731
    return xp.fori_loop(np.int32(0), np.int32(taps), add, xp.zeros_like(like))


def _block_products(A: Band, B: Band) -> Band:
    """Without the barrier, XLA reorders three batch axes of this product wrongly, and stops."""
    xp = namespace(A, B)
    return xp.matmul(*xp.barrier((A, B)))


@compiled(work=lambda *_: sizing.derivative_work())
def _symmetrized_product(X: Band, L: Band) -> Band:
    """The band of `X L^H + L X^H`."""
    X, L = inside(X, triangular=True), inside(L, triangular=True)

    def term(i: Any, k: Any, m: Any) -> Band:
        one, other = (
            _block_products(blocks_at(A, i, k + m), adjoint(blocks_at(B, i - k, m)))
            for A, B in ((X, L), (L, X))
        )
        return one + other

    return _summed_over_lags(term, X)


@compiled(work=lambda *_: sizing.derivative_work())
def hermitian_product(Y: Band, L: Band) -> Band:
    """The lower band of `(Y + Y^H) L`."""
    L = inside(L, triangular=True)

    def term(i: Any, k: Any, m: Any) -> Band:
        before = _block_products(blocks_at(Y, i, m + 0 * k), blocks_at(L, i - m, k - m))
        below = adjoint(blocks_at(Y, i + m, m + 0 * k))
        return before + _block_products(below, blocks_at(L, i + m, k + m))

    return inside(_summed_over_lags(term, Y), triangular=True)


def _pull_change(X: Band, L: Band, _: Band, weight: Band) -> list[Band]:
    Y = factor_adjoint(L, weight)
    return [-hermitian_product(Y, X), Y]


def _pull_adjoint(Y: Band, L: Band, _: Band, weight: Band) -> list[Band]:
    X = factor_change(L, weight)
    return [-hermitian_product(Y, X), X]


# `factor_change(L, dA)` is X, and `factor_adjoint(L, C)` is Y. Each is the other's adjoint.
factor_change: Rules = Rules(
    lambda L, dA: _sweep(L, dA, False),
    lambda X, L, _, dL, ddA: factor_change(L, ddA - _symmetrized_product(dL, X)),
    _pull_change,
)
factor_adjoint: Rules = Rules(
    lambda L, C: _sweep(L, C, True),
    lambda Y, L, _, dL, dC: factor_adjoint(L, dC - hermitian_product(Y, dL)),
    _pull_adjoint,
)
