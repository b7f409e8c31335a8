"""`P = H H*`, linearized as a real system.

Polynomials have shape (r, r, taps, lanes), and a factor may have fewer columns. The upper triangle
of `P_0` repeats its lower one, so those equations keep `C_0` lower triangular with a real diagonal
instead.
"""

import numpy as np

from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import Values


def _product_derivatives(H: Values) -> tuple[Values, Values]:
    """The derivatives of P's entries by H's, and by their conjugates, as (P's, H's, lanes)."""
    xp = namespace(H)
    r, columns, taps, count = H.shape
    padded = xp.pad(H, ((0, 0), (0, 0), (taps, taps), (0, 0)))
    k, j = xp.arange(taps)[:, None], xp.arange(taps)[None]
    later, earlier = (padded[:, :, taps + lag].swapaxes(1, 2) for lag in (j + k, j - k))
    # The derivatives of P_k[a, b] by C_j[c, d] and by its conjugate, on the axes a b k c d j.
    same = np.eye(r, dtype=H.dtype)
    linear = same[:, None, None, :, None, None, None] * later.conj()[None, :, :, None]
    conjugate = same[None, :, None, :, None, None, None] * earlier[:, None, :, None]
    shape = r * r * taps, r * columns * taps, count
    return linear.reshape(shape), conjugate.reshape(shape)


def product_jacobian(H: Values) -> Values:
    """The equations' derivative by the real numbers in H, as (equations, unknowns, lanes)."""
    xp = namespace(H)
    linear, conjugate = _product_derivatives(H)
    size = len(linear)
    upper, diagonal = (mask.reshape(size, 1, 1) for mask in _gauge(H))
    r, columns, taps, _ = H.shape
    identity = xp.eye(size, dtype=H.dtype).reshape(size, r, r, taps)[:, :, :columns]
    identity = identity.reshape(size, -1, 1)
    half = xp.where(diagonal, identity / 2, 0)
    linear = xp.where(upper, identity, linear + half)
    return real_matrix(linear, xp.where(upper, 0, conjugate - half), H)


def product_equations(change_of_P: Values, H: Values) -> Values:
    """The right side, (equations, lanes), that changes P by this much and makes `H` canonical."""
    xp = namespace(H)
    upper, diagonal = _gauge(H)
    if missing := len(H) - H.shape[1]:
        H = xp.pad(H, ((0, 0), (0, missing), (0, 0), (0, 0)))
    on_diagonal = (change_of_P + change_of_P.conj() - H + H.conj()) / 2
    equations = xp.where(upper, -H, xp.where(diagonal, on_diagonal, change_of_P))
    return as_reals(equations.reshape(-1, 1, H.shape[-1]))


def as_change(unknowns: Values, H: Values) -> Values:
    """The real unknowns as a polynomial like `H`."""
    if np.iscomplexobj(H):
        real, imaginary = unknowns.astype(H.dtype).reshape(2, -1, H.shape[-1])
        unknowns = real + 1j * imaginary
    return unknowns.reshape(H.shape)


def as_reals(A: Values) -> Values:
    """The first two axes as one, with any imaginary parts after the real ones."""
    flat = A.reshape(A.shape[0] * A.shape[1], *A.shape[2:])
    return namespace(A).concat([flat.real, flat.imag]) if np.iscomplexobj(A) else flat


def real_matrix(linear: Values, conjugate: Values | int, H: Values) -> Values:
    """The map `x -> linear x + conjugate conj(x)` in real numbers, for an `x` of H's kind."""
    columns = linear + conjugate
    if np.iscomplexobj(H):
        columns = namespace(H).concat([columns, 1j * (linear - conjugate)], axis=1)
    return as_reals(columns[:, None])


def _gauge(H: Values) -> tuple[np.ndarray, np.ndarray]:
    i, j, k = np.indices((len(H), len(H), H.shape[2], 1), sparse=True)[:3]
    return (k == 0) & (i < j), (k == 0) & (i == j)
