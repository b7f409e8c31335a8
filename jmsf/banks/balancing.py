"""Orthogonal matrices that balance a bank: they take a constant signal to the vector it keeps."""

import functools

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import einsum, matmul, namespace
from jmsf.banks.alpert import discrete_legendre
from jmsf.core.arrays import Values, as_values
from jmsf.runtime.compilation import in_one_program

Filters = Float[Values, "*batch taps r r"]
Matrices = Float[Values, "*batch r r"]
Vectors = Float[Values, "*batch r"]


@in_one_program
def constant_direction(lowpass: Filters, highpass: Filters | None = None) -> Vectors:
    """The unit vector whose constant sequence passes the lowpass filter alone, or most nearly."""
    xp = namespace(lowpass, highpass)
    misfit = lowpass.sum(axis=-3) - 2**0.5 * np.eye(lowpass.shape[-1], dtype=lowpass.dtype)
    if highpass is not None:
        misfit = xp.concatenate([misfit, highpass.sum(axis=-3)], -2)
    misfit = misfit / (1 + xp.stop_gradient(abs(misfit).max(axis=(-2, -1)))[..., None, None])
    return _positive(xp.eigenvectors(-matmul(misfit.mT, misfit))[..., -1])


@in_one_program
def least_rotation(direction: Vectors) -> Matrices:
    """The least rotation that takes a constant signal to `direction`, or to its nearer opposite."""
    target = _positive(direction)
    constant = np.full(r := target.shape[-1], r**-0.5, target.dtype)
    return rotation_between(as_values(constant), target)


def rotation_between(start: Float[Values, "... r"], end: Vectors) -> Matrices:
    """The rotation, in their plane, from one unit vector to another that is not opposite."""
    middle, cosine = start + end, (start * end).sum(axis=-1)[..., None, None]
    turn = 2 * _outer(end, start) - _outer(middle, middle) / (1 + cosine)
    return np.eye(end.shape[-1], dtype=end.dtype) + turn


def moment_rotation(lowpass: Filters, direction: Vectors) -> Matrices:
    """The matrix that takes sampled polynomials to the scaling functions' moments, by degree.

    The moments `m_d = int phi(t) p_d(t) dt` follow from `m_0 = direction` and the refinement
    equation. With `u_d` for those after Gram-Schmidt, and `l_d` for the discrete Legendre
    polynomials, the matrix is `sum_d u_d l_d^T`. If the functions are symmetric about one centre,
    `u_d` has the parity of `l_d`. For Alpert's banks the matrix is that of the `l_d` alone.
    """
    xp, (taps, r) = namespace(lowpass), lowpass.shape[-3:-1]
    identity, halving = np.eye(r, dtype=lowpass.dtype), _halving(taps, r).astype(lowpass.dtype)
    at_one = lowpass.sum(axis=-3) / 2**0.5

    def add_degree(found: tuple[Values, Values], degree: tuple) -> tuple[tuple, None]:
        (moments, basis), (lower, own, place) = found, degree
        # This is `lower moments^T`, whose gradient XLA's GPU compiler cannot tile as a product.
        mixed = (lower[:, None] * moments[..., None, :, :]).sum(axis=-1)
        known = einsum("...kab,...kb->...a", lowpass, mixed)[..., None]
        matrix, right = map(linalg.lanes_last, (identity - own * at_one, known))
        new = rest = linalg.lanes_first(linalg.solve_general(matrix, right))
        for _ in range(2):  # the second pass restores the orthogonality that the first lost
            rest = rest - matmul(basis, matmul(basis.mT, rest))
        energy = (rest**2).sum(axis=-2)[..., None]
        unit = rest / xp.sqrt(xp.where(energy > 0, energy, 1))
        return (moments + new * place, basis + unit * place), None

    first = direction[..., None] * identity[0]
    degrees = halving[1:], (0.5 ** np.arange(1, r)).astype(lowpass.dtype), identity[1:]
    basis = xp.scan(add_degree, (first, first), degrees)[0][1]
    return matmul(basis, discrete_legendre(r).astype(lowpass.dtype))


def lopsidedness(lowpass: Filters, prefilter: Matrices) -> Float[Values, "*batch"]:
    """How far the prefilter is from making the scalar filters each other's mirror images.

    It is their relative squared distance from those, about the centre where that is least.
    """
    xp, (*batch, taps, r, _) = namespace(lowpass, prefilter), lowpass.shape
    turn = prefilter[..., None, :, :]
    balanced = matmul(turn.mT, matmul(lowpass, turn)).reshape(*batch, taps, r * r)
    # Entry (k, l) compares tap k with the image of tap l, and each centre has one antidiagonal.
    pairs = matmul(balanced, balanced[..., ::-1].mT)
    skewed = xp.pad(pairs, [(0, 0)] * (len(batch) + 1) + [(0, taps)]).reshape(*batch, 2 * taps**2)
    by_centre = skewed[..., :-taps].reshape(*batch, taps, 2 * taps - 1).sum(axis=-2)
    return 2 - 2 * by_centre.max(axis=-1) / (lowpass**2).sum(axis=(-3, -2, -1))


@functools.lru_cache(maxsize=64)
def _halving(taps: int, r: int) -> Float[np.ndarray, "degree taps lower"]:
    """`p_d((t + k) / 2)` in terms of the `p_e(t)`, over sqrt 2, for Legendre's on the support."""
    nodes, weights = legendre.leggauss(r)
    halved = (nodes - 1) / 2 + np.arange(taps)[:, None] / max(taps - 1, 1)
    projection = legendre.legvander(nodes, r - 1) * weights[:, None] * (np.arange(r) + 0.5)
    return np.einsum("knd,ne->dke", legendre.legvander(halved, r - 1), projection) / 2**0.5


def _positive(direction: Vectors) -> Vectors:
    is_negative = direction.sum(axis=-1)[..., None] < 0
    return namespace(direction).where(is_negative, -direction, direction)


def _outer(a: Float[Values, "... r"], b: Float[Values, "... r"]) -> Float[Values, "... r r"]:
    return a[..., :, None] * b[..., None, :]
