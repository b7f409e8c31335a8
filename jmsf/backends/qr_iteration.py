"""The complex Schur form `A = U T U^H` under XLA, which only a CPU's library provides.

Elsewhere it is the QR algorithm with Wilkinson's shift (Golub and Van Loan, 2013). Rotations
bring `A` to Hessenberg form, and each step then chases a bulge down its subdiagonal.

The eigenvalues are sorted by modulus, which keeps conjugates together. In the order in which they
converge, substitution in the `T` of a companion matrix can lose ten more digits.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from jmsf.backends import loops

# T above U, as real and imaginary parts, since a GPU scatters complex128 one place at a time.
Stacked = Float[Array, "2 twice_n n"]

_MOST_STEPS = 30  # for each eigenvalue


def schur(A: Complex[Array, "n n"]) -> tuple[Complex[Array, "n n"], Complex[Array, "n n"]]:
    if (n := len(A)) == 1:
        return A, jnp.ones_like(A)

    def insert(j: Array, M: Stacked) -> Stacked:
        def swap(k: Array, M: Stacked) -> Stacked:
            a, b, d = _at(M, i := j - 1 - k, i), _at(M, i, i + 1), _at(M, i + 1, i + 1)
            return _rotated(M, i, b, jnp.where(abs(d) < abs(a), d - a, 0))  # d's eigenvector

        return loops.fori_loop(0, j, swap, M)

    M = _stacked(*lax.linalg.schur(A)) if loops.is_only_for_cpu() else _iterated(A)
    T, U = jnp.split(lax.complex(*loops.fori_loop(1, jnp.asarray(n), insert, M)), 2)
    return jnp.triu(T), U


def _iterated(A: Complex[Array, "n n"]) -> Stacked:
    n, negligible = len(A), jnp.finfo(A.dtype).eps * abs(A).max()

    def clear_column(j: Array, M: Stacked) -> Stacked:
        def clear(k: Array, M: Stacked) -> Stacked:
            return _rotated(M, i := n - 2 - k, _at(M, i, j), _at(M, i + 1, j))

        return loops.fori_loop(0, n - 2 - j, clear, M)

    def is_coupled(M: Stacked) -> Array:
        return jnp.hypot(*M[:, :n].diagonal(-1, 1, 2)) > negligible

    def step(state: tuple[Stacked, Array]) -> tuple[Stacked, Array]:
        M, count = state
        coupled, index = is_coupled(M), jnp.arange(n - 1)
        last = jnp.where(coupled, index, 0).max()
        first = jnp.where(~coupled & (index < last), index + 1, 0).max()
        a, b, c, d = (_at(M, last + i, last + j) for i in (0, 1) for j in (0, 1))
        half, root = (a - d) / 2, jnp.sqrt((a - d) ** 2 / 4 + b * c)
        larger = jnp.where((half.conj() * root).real < 0, half - root, half + root)
        # An odd shift now and then breaks the cycles that a permutation matrix would make.
        shift = d - b * c / jnp.where(larger == 0, 1, larger) + (count % 11 == 10) * 0.75 * abs(c)

        def chase(i: Array, M: Stacked) -> Stacked:
            j = jnp.maximum(i - 1, first)
            return _rotated(M, i, _at(M, i, j) - (i == first) * shift, _at(M, i + 1, j))

        row, column = jnp.indices((2 * n, n))
        is_zero = (row < n) & (row > column + jnp.append(coupled, False))
        return loops.fori_loop(first, last + 1, chase, jnp.where(is_zero, 0, M)), count + 1

    def unfinished(state: tuple[Stacked, Array]) -> Array:
        return is_coupled(state[0]).any() & (state[1] < _MOST_STEPS * n)

    M = loops.fori_loop(0, jnp.asarray(n - 2), clear_column, _stacked(A, jnp.eye(n, dtype=A.dtype)))
    M = loops.while_loop(unfinished, step, (M, jnp.zeros((), int)))[0]
    return jnp.where(is_coupled(M).any(), jnp.nan, M)


def _stacked(T: Array, U: Array) -> Stacked:
    both = jnp.concatenate([T, U])
    return jnp.stack([both.real, both.imag])


def _at(M: Stacked, i: Array, j: Array) -> Array:
    return lax.complex(M[0, i, j], M[1, i, j])


def _rotated(M: Stacked, i: Array, x: Array, y: Array) -> Stacked:
    """After the similarity in the plane (i, i + 1) that turns the column (x, y) into (*, 0)."""
    size = jnp.hypot(abs(x), abs(y))
    c, s = jnp.where(y == 0, 1, x / size), jnp.where(y == 0, 0, y / size)
    for axis, (p, q) in (1, (c.conj(), s.conj())), (2, (c, s)):
        u, v = jnp.split(lax.complex(*lax.dynamic_slice_in_dim(M, i, 2, axis)), 2, axis - 1)
        pair = jnp.concatenate([p * u + q * v, p.conj() * v - q.conj() * u], axis - 1)
        M = lax.dynamic_update_slice_in_dim(M, jnp.stack([pair.real, pair.imag]), i, axis)
    return M
