"""The transition operator of a lowpass filter, which gives the smoothness and the moments of its
scaling functions. Everything here is differentiable.

It acts on sequences of matrices `F_-n ... F_n`, which are flattened into vectors.
"""

import numpy as np
from jax import Array

from jmsf.backends.dispatch import einsum, matmul, namespace
from jmsf.core.arrays import AnyArray
from jmsf.polynomial.chebyshev import chebyshev_basis, taylor_in_chebyshev


def transition_operator(taps: Array, power: int = 0) -> Array:
    """`F_k -> sum_ij i^power C_i F_{2k-i+j} C_j^T`."""
    count, r, _ = taps.shape
    n, places = count - 1, np.arange(count)
    weighted = taps * (places**power).astype(taps.dtype)[:, None, None]
    shifts = np.arange(-3 * n, 3 * n + 1)
    padded = namespace(taps).pad(taps, ((3 * n, 3 * n), (0, 0), (0, 0)))
    earlier = padded[3 * n + places - shifts[:, None]]
    kernel = einsum("iab,sicd->sacbd", weighted, earlier).reshape(len(shifts), r * r, r * r)
    lags = np.arange(-n, n + 1)
    return kernel[3 * n + 2 * lags[:, None] - lags].swapaxes(1, 2).reshape(len(lags) * r * r, -1)


def forced_functionals(y: Array, taps: int) -> Array:
    """Rows whose eigenvalues come from the sum rules, and so say nothing of smoothness.

    With p sum rules, `y F` and `F y*` vanish to order p on what remains, and `y F y*` to order 2p.
    The shape is (p, 2 r, entries): each further rule adds 2 r rows, the last two for `y F y*`.
    """
    xp = namespace(y)
    order, r = y.shape
    lags = 2 * taps - 1
    mirrored = y * ((-1) ** np.arange(order)).astype(y.dtype)[:, None]
    # A reflection's later rows complete the first vector to a basis.
    normal = xp.added(y[0], 0, xp.where(y[0, 0] < 0, -1, 1) * xp.linalg.norm(y[0]))
    others = (xp.eye(r, dtype=y.dtype) - 2 * xp.outer(normal, normal) / matmul(normal, normal))[1:]
    sums = np.arange(order)[:, None] + np.arange(order) == np.arange(2 * order)[:, None, None]
    both = einsum("mij,ia,jb->mab", sums.astype(y.dtype), y, mirrored)[:, None]
    one_side = xp.concatenate(
        [einsum("ia,eb->ieab", y, others), einsum("ea,ib->ieab", others, mirrored)], 1
    )

    def rows(series: Array) -> Array:
        """The Taylor coefficients of `series` times F, in a basis where none of them cancels."""
        count = len(series)
        powers = taylor_in_chebyshev(lags, count, 1)
        earlier = np.arange(count)[:, None] - np.arange(count)
        weights = np.where(earlier >= 0, powers[:, earlier], 0).astype(y.dtype)
        return einsum("dmi,ieab->medab", weights, series).reshape(count, -1, lags * r * r)

    return xp.concatenate([rows(one_side), rows(both).reshape(order, 2, -1)], axis=1)


def from_chebyshev(rows: Array, taps: int) -> Array:
    """The rows of `forced_functionals`, or combinations of them, as they act on the lags."""
    lags = 2 * taps - 1
    basis = chebyshev_basis(lags, lags)[0].astype(rows.dtype)
    by_degree = rows.reshape(*rows.shape[:-1], lags, -1)
    return einsum("kd,...de->...ke", basis, by_degree).reshape(rows.shape)


def sobolev_from(lowpass: AnyArray, y: Array, holds: AnyArray) -> Array:
    """The exponent, given the vectors of the sum rules and which of those rules hold."""
    xp = namespace(lowpass, y)
    taps, r, _ = lowpass.shape
    # A nearly orthogonal filter may be slightly out of scale.
    gain = matmul(matmul(y[0], lowpass.sum(axis=0)), y[0]) / matmul(y[0], y[0]) / 2**0.5
    operator = transition_operator(lowpass / xp.where(holds[0], gain, 1))
    if r == 1:  # only F itself has to vanish, and its lowest degrees say so without rounding
        rows = xp.eye(2 * len(y), 2 * taps - 1, dtype=y.dtype)
    else:
        rows = forced_functionals(xp.updated(xp.where(holds[:, None], y, 0), 0, y[0]), taps)
    forced = _orthonormal(rows.reshape(-1, rows.shape[-1]), xp.repeat(holds, 2 * r))
    forced = from_chebyshev(forced, taps)
    # The operator keeps semidefinite sequences so. Its largest eigenvalue therefore has a
    # symmetric eigenvector, and half of the space is enough.
    half = _symmetric_basis(taps, r).astype(lowpass.dtype)
    rest = half - matmul(forced.T, matmul(forced, half))
    return -xp.log2(_spectral_radius(matmul(rest.T, matmul(operator, rest)))) / 2


def _orthonormal(rows: Array, wanted: Array) -> Array:
    """Gram-Schmidt, with zeros in place of the rows that are not wanted or add nothing."""

    xp = namespace(rows)

    def add(basis: Array, entry: tuple[Array, Array, Array]) -> tuple[Array, None]:
        index, row, keep = entry
        for _ in range(2):  # once is not enough for nearly dependent rows
            row = row - matmul(matmul(basis, row), basis)
        energy = matmul(row, row)
        keep = keep & (energy > np.finfo(row.dtype).tiny)
        unit = xp.where(keep, row, 0) * xp.rsqrt(xp.where(keep, energy, 1))
        return xp.updated(basis, index, unit), None

    return xp.scan(add, xp.zeros_like(rows), (xp.arange(len(rows)), rows, wanted))[0]


def _symmetric_basis(taps: int, r: int) -> np.ndarray:
    """Orthonormal columns for the sequences with `F_-k = F_k^T`."""
    entries = np.arange((2 * taps - 1) * r * r)
    partners = entries.reshape(-1, r, r)[::-1].swapaxes(1, 2).ravel()
    identity = np.eye(len(entries))
    columns = (identity + identity[partners])[:, entries <= partners]
    return columns / np.linalg.norm(columns, axis=0)


def _spectral_radius(matrix: Array) -> Array:
    """The largest modulus of an eigenvalue, with the derivative `u dA v / u v` of that one alone.

    JAX's rule for all eigenvalues at once would fail on a tie among the others.
    """
    xp = namespace(matrix)
    fixed = xp.stop_gradient(matrix)
    values, left, right = xp.eig(xp.nan_to_num(fixed))
    top = abs(values).argmax()
    u, v = left[:, top].conj(), right[:, top]
    change = matmul(u, matmul((matrix - fixed).astype(v.dtype), v)) / matmul(u, v)
    return abs(values[top] + change)
