"""Find each problem's angles, and a first factor, by dividing the zeros out of `P`.

A zero at `w` with the left null vector `u` is a left factor `E(z) = I - w u u^H z^-1` of H. What
remains of P without them all is definite. Division amplifies rounding, so this is only a start.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes, adjoint, matmul, outer
from jmsf.backends.dispatch import namespace
from jmsf.factorization.solvers.doubling import double
from jmsf.factorization.solvers.interface import factor_from_innovations
from jmsf.factorization.solvers.structured.pattern import Group
from jmsf.factorization.tangent import tangent

_STARTS_PER_DEGREE = 4  # twice as many as the roots that Newton's method could go to
_REMAINDER = 1e-2  # of the quotient: far more than rounding leaves, even after many divisions
_NEWTON_STEPS = 6  # from a quarter of the roots' spacing, five reach rounding


class Start(NamedTuple):
    factor: Lanes
    angles: list[Array]  # for each group, (zeros, lanes)
    definite: Array  # whether what remained of P was


def start_by_division(P: Lanes, groups: list[Group]) -> Start:
    """Divide each zero out of P, factorize the definite rest, and multiply the zeros back in."""
    xp = namespace(P)
    degree = (P.shape[2] - 1) * len(P)
    rest, angles, divisors = P, [], []
    for group in groups:
        rest = rest.astype(_dtype(P, group))
        remove = functools.partial(_remove, group=group, degree=degree)
        fixed = np.arccos((group.point or 0) * (-1) ** np.arange(group.size))
        rest, (found, *divisor) = xp.scan(remove, rest, fixed.astype(P.real.dtype))
        angles.append(found)
        divisors.append([part.reshape(-1, *part.shape[2:]) for part in divisor])
        degree -= group.total

    scale = xp.sqrt(abs(linalg.diagonal(rest[:, :, :1]))).astype(rest.dtype)
    rest = rest / scale[:, None] / scale[None]
    rest = xp.updated(rest, np.s_[:, :, 0], (rest[:, :, 0] + adjoint(rest[:, :, 0])) / 2)
    definite = double(linalg.to_row(rest))
    factor = scale[:, None] * adjoint(linalg.from_row(definite.factor))
    if divisors:
        joined = [
            xp.concatenate([part.astype(factor.dtype) for part in parts])
            for parts in zip(*divisors, strict=True)
        ]
        factor, _ = xp.scan(_multiply, factor, joined, reverse=True)
    return Start(factor if np.iscomplexobj(P) else factor.real, angles, definite.evidence.converged)


def rest_is_minimum_phase(H: Lanes, groups: list[Group], angles: list[Array]) -> Array:
    """Whether the zeros of `det H` are inside the circle, apart from those at these angles."""

    xp = namespace(H)

    def divide(H: Lanes, point: Array) -> tuple[Lanes, Array]:
        sums = _tail_sums(H, point.conj())
        u = null_vectors(outer(*[H[:, :, :1] + sums[:, :, :1]] * 2), 1)
        row = matmul(adjoint(u), H + sums)  # whose first entry is the remainder
        divides = linalg.energy(row[:, :, 0]) <= _REMAINDER**2 * linalg.energy(row).sum(axis=0)
        return H - matmul(u, row), divides

    # Two imposed zeros may have converged on a single true one. The second division would then
    # remove some other zero unseen, but it leaves a remainder, which is checked.
    exact = xp.ones(H.shape[-1], bool)
    if groups:
        parts = [_points(*own).reshape(-1, H.shape[-1]) for own in zip(angles, groups, strict=True)]
        dtype = np.result_type(H.dtype, *(part.dtype for part in parts))
        points = xp.concatenate([part.astype(dtype) for part in parts])
        H, divides = xp.scan(divide, H.astype(dtype), points)
        exact = divides.all(axis=0)
    row = linalg.to_row(adjoint(H))
    # Turned so that C_0 is triangular again. Its tangent is finite just if it is minimum phase.
    row = factor_from_innovations(matmul(adjoint(row[:, : len(H)]), row))
    return exact & xp.isfinite(linalg.energy(tangent(row, linalg.identity_like(row))))


def null_vectors(S: Lanes, count: int, size: Array | float = 1) -> Lanes:
    """Orthonormal columns, where a semidefinite `S` of about this `size` is least."""
    xp = namespace(S)
    identity = linalg.identity_like(S)
    if len(S) == count:
        return identity
    # Inverse iteration. The shift keeps S definite in spite of the errors of earlier divisions.
    shift = xp.asarray(size * np.finfo(S.dtype).eps ** 0.5).astype(S.dtype)
    inverse = linalg.solve(S + shift * identity, shift * identity)
    square = matmul(inverse, inverse)
    square = square / xp.sqrt(linalg.energy(square)).astype(S.dtype)[None, None]
    start = linalg.generic_like(S[:, :count])
    return linalg.orthonormal_columns(matmul(square, matmul(square, start)))


def _dtype(P: Lanes, group: Group) -> np.dtype:
    return P.dtype if group.point else np.promote_types(P.dtype, np.complex64)


def _points(angles: Array, group: Group) -> Array:
    """The zeros as points on the circle, as often as they count, along a new first axis."""
    xp = namespace(angles)
    if group.point:
        signs = xp.where(abs(angles) > 1, -1, 1).astype(angles.dtype)
        return xp.broadcast_to(signs, (group.multiplicity, *angles.shape))
    point = xp.from_parts(xp.cos(angles), xp.sin(angles))
    return xp.repeat(xp.stack([point, point.conj()][: 1 + group.paired]), group.multiplicity, 0)


def _remove(P: Lanes, fixed: Array, group: Group, degree: int) -> tuple[Lanes, tuple[Array, ...]]:
    xp = namespace(P)
    if group.point:
        angle = xp.full_like(P[0, 0, 0].real, fixed)
    else:
        angle = _locate(_determinant(P, degree), group)
    points = _points(angle, group)
    P, vectors = xp.scan(_divide, P, points)
    return P, (angle, points, vectors)


def _divide(P: Lanes, point: Array) -> tuple[Lanes, Lanes]:
    """`E^-1 P E^-*`, from the last lag down, and the null vector in `E`."""
    sums = _tail_sums(P, point)
    size = namespace(P).sqrt(linalg.energy(P[:, :, :1]))[None, None]
    u = null_vectors(P[:, :, :1] + sums[:, :, :1] + adjoint(sums[:, :, :1]), 1, size)
    left = P + matmul(u, matmul(adjoint(u), sums))
    column = matmul(left, u)
    return left - outer(column + _tail_sums(column, point), u), u


def _multiply(H: Lanes, divisor: list[Array]) -> tuple[Lanes, None]:
    point, u = divisor
    delayed = namespace(H).pad(H[:, :, :-1], ((0, 0), (0, 0), (1, 0), (0, 0)))
    return H - matmul(u * point[None, None, None], matmul(adjoint(u), delayed)), None


def _tail_sums(A: Lanes, point: Array) -> Lanes:
    """`sum_{j > k} point^(j - k) A_j` for each k."""

    xp = namespace(A)

    def add(total: Lanes, block: Lanes) -> tuple[Lanes, Lanes]:
        return point[None, None] * (total + block), total

    _, sums = xp.scan(add, xp.zeros_like(A[:, :, 0]), xp.moveaxis(A, 2, 0), reverse=True)
    return xp.moveaxis(sums, 0, 2)


def _determinant(P: Lanes, degree: int) -> Array:
    """`d_0 ... d_degree` with `det P = Re sum_k d_k z^k`, up to a constant, from samples."""
    xp = namespace(P)
    count = 2 * degree + 1
    angles = 2 * np.pi * (np.arange(count) + 0.3) / count  # off the angles that filters favour
    powers = np.exp(1j * np.outer(angles, np.arange(P.shape[2]))).astype(P.dtype)
    ahead = (P[:, :, None, 1:] * powers[None, None, :, 1:, None]).sum(axis=3)
    values = P[:, :, :1] + ahead + adjoint(ahead)
    samples = xp.ones_like(values[0, 0].real)
    for _ in range(len(P)):
        pivot = values[:1, :1]
        values = values[1:, 1:] - values[1:, :1] / pivot * values[:1, 1:]
        samples = samples * pivot[0, 0].real
        samples = samples / abs(samples).max(axis=0, keepdims=True)
    lags = np.arange(degree + 1)[:, None]
    inverse = (np.where(lags, 2, 1) * np.exp(-1j * lags * angles[None])).astype(P.dtype)
    return (inverse[..., None] * xp.asarray(samples, P.dtype)[None]).sum(axis=1)


def _locate(determinant: Array, group: Group) -> Array:
    """The angle at which det P is most like a zero of twice the group's multiplicity.

    Such a zero is a simple root of the last derivative that vanishes, and so is easy to find.
    """
    xp = namespace(determinant)
    degree, order = len(determinant) - 1, 2 * group.multiplicity
    slopes = (1j * np.arange(degree + 1)[:, None] / degree) ** np.arange(order + 1)[None]
    terms = determinant[:, None, None] * slopes.astype(determinant.dtype)[..., None, None]

    def derivatives(angles: Array, first: int) -> Array:
        point = xp.from_parts(xp.cos(angles), xp.sin(angles))[None]
        zero = xp.zeros_like(point * terms[0, first:])
        horner = xp.scan(lambda s, t: (s * point + t, None), zero, terms[:, first:], reverse=True)
        return horner[0].real

    spacing = 2 * np.pi / (_STARTS_PER_DEGREE * degree)

    def improve(_: int, angles: Array) -> Array:
        value, slope = derivatives(angles, order - 1)
        return angles - xp.clip(value / abs(slope) / degree, -spacing, spacing)

    starts = np.arange(spacing / 2, np.pi if group.paired else 2 * np.pi, spacing)
    angles = xp.zeros_like(determinant[:1].real) + starts[:, None].astype(terms.real.dtype)
    angles = xp.fori_loop(0, _NEWTON_STEPS, improve, angles)
    values = derivatives(angles, 0)
    misfit = xp.where(values[-1] > 0, abs(values[:-1]).sum(axis=0) / values[-1], np.inf)
    return xp.take_along_axis(angles, misfit.argmin(axis=0)[None], axis=0)[0]
