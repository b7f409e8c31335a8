"""A zero on the circle with its left Jordan chains, as linear conditions on coefficients.

A chain `v_0 ... v_{m-1}` of `A(z) = sum_k A_k z^-k` at `exp(i angle)` says that the row
`v(s) = sum_a v_a s^a` makes `v(s) A(exp(i angle - s / span))` vanish to order `m` in `s`. Each
order is one linear condition on the `A_k`. If P has chains of lengths `2 m`, their first halves
are chains of H.

The conditions involve high powers of k, so they are orthonormalized in a basis of discrete
Chebyshev polynomials. The size of a violation is then a distance between coefficient arrays.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jmsf.backends.dispatch import adjoint


class Conditions(NamedTuple):
    """Orthonormal rows that annihilate the stacked coefficients, (taps * r, columns)."""

    rows: np.ndarray
    slopes: np.ndarray  # the derivative of `rows` for each real parameter of the zero


@dataclasses.dataclass(frozen=True, eq=False)
class Zero:
    angle: float
    span: int  # the degree n, which keeps the powers of k near one
    chains: tuple[np.ndarray, ...]  # each (length, r), by rising length

    @property
    def multiplicity(self) -> int:
        return sum(len(chain) for chain in self.chains)

    @property
    def parameters(self) -> int:
        """How many real numbers fix the angle and the chains."""
        return 1 + 2 * len(self._directions)

    def halved(self) -> "Zero":
        """The zero of H that belongs to this zero of P."""
        return Zero(self.angle, self.span, tuple(v[: len(v) // 2] for v in self.chains))

    def mirrored(self) -> "Zero":
        """The conjugate zero, which a real polynomial has as well."""
        return Zero(-self.angle, self.span, tuple(v.conj() for v in self.chains))

    def conditions(self, taps: int) -> Conditions:
        """What the zero asks of a polynomial with this many coefficients."""
        moments = np.concatenate([_moments(chain, taps, self.span) for chain in self.chains])
        basis, triangle = np.linalg.qr(adjoint(moments))
        rows = self._on_taps(adjoint(basis), taps)
        lags = np.repeat(centred_lags(taps), rows.shape[1] // taps)
        slopes = [-1j * lags * rows]
        if directions := self._directions:
            unmix = adjoint(scipy.linalg.solve_triangular(triangle, np.eye(len(triangle))))
            ends = np.cumsum([len(chain) for chain in self.chains])
            for index, change in directions:
                block = unmix[:, ends[index] - len(change) : ends[index]]
                slope = self._on_taps(block @ _moments(change, taps, self.span), taps)
                slopes += [slope, 1j * slope]
        return Conditions(rows, np.stack(slopes))

    def moved(self, step: np.ndarray) -> "Zero":
        """The zero after a step in the parameters that `Conditions.slopes` refers to."""
        chains = list(self.chains)
        amounts = step[1::2] + 1j * step[2::2]
        for (index, change), amount in zip(self._directions, amounts, strict=True):
            chains[index] = chains[index] + amount * change
        return Zero(self.angle + step[0], self.span, tuple(chains))

    def extended(self, coefficients: np.ndarray, count: int) -> "Zero":
        """Lengthen `count` of the longest chains by one, as fits `coefficients` best."""
        taps, r, _ = coefficients.shape
        level = len(self.chains[-1]) if self.chains else 0
        finished = [chain for chain in self.chains if len(chain) < level]
        growing = self.chains[len(finished) :]

        # Modulo the conditions so far, a longer chain is a combination of just r candidates.
        candidates = np.zeros((r, level + 1, r), complex)
        for candidate, chain in zip(candidates, (*growing, *finished), strict=False):
            candidate[level - len(chain) : level] = chain
        candidates[len(self.chains) :, level] = self._free_vectors(len(self.chains), r)
        known = [_moments(chain, taps, self.span) for chain in self.chains]
        new = [_moments(candidate, taps, self.span)[-1:] for candidate in candidates]
        basis, triangle = np.linalg.qr(adjoint(np.concatenate(known + new)))
        violations = self._on_taps(adjoint(basis[:, -r:]), taps) @ coefficients.reshape(-1, r)
        best = np.linalg.svd(violations)[0][:, -count:]
        weights = adjoint(scipy.linalg.solve_triangular(triangle[-r:, -r:], best))

        longer = np.tensordot(weights, candidates, 1)
        longer = np.tensordot(np.linalg.inv(np.linalg.qr(longer[:, 0].T)[1].T), longer, 1)
        if len(growing) > count:
            others = np.linalg.svd(weights[:, : len(growing)])[2][count:]
            finished += list(np.tensordot(others, growing, 1))
        return Zero(self.angle, self.span, (*finished, *longer))

    def _on_taps(self, moments: np.ndarray, taps: int) -> np.ndarray:
        """Rows in the Chebyshev basis as rows that act on stacked coefficients."""
        waves = np.exp(-1j * np.longdouble(self.angle) * centred_lags(taps)).astype(complex)
        samples = chebyshev_basis(taps, self._degrees(taps))[0] * waves[:, None]
        by_degree = moments.reshape(len(moments), taps, -1)[:, : samples.shape[1]]
        return (samples @ by_degree).reshape(len(moments), -1)

    def _degrees(self, taps: int) -> int:
        return min(taps, 1 + max(map(len, self.chains), default=0))

    @functools.cached_property
    def _directions(self) -> list[tuple[int, np.ndarray]]:
        """The changes to each chain that do not merely recombine the conditions."""
        r = self.chains[0].shape[1]
        free = [self._free_vectors(count, r) for count in range(len(self.chains) + 1)]
        directions = []
        for index, chain in enumerate(self.chains):
            length, r = chain.shape
            for place in range(length):
                for vector in free[sum(len(other) >= length - place for other in self.chains)]:
                    change = np.zeros((length, r), complex)
                    change[place] = vector
                    directions.append((index, change))
        return directions

    def _free_vectors(self, count: int, r: int) -> np.ndarray:
        """The orthogonal complement of the first vectors of the `count` longest chains."""
        if count in (0, r):
            return np.eye(r, dtype=complex)[count:]
        return np.linalg.svd([chain[0] for chain in self.chains[-count:]])[2][count:]


def interleaved(array: np.ndarray) -> np.ndarray:
    """Real and imaginary parts, interleaved along the last axis."""
    return np.ascontiguousarray(array).view(float)


def centred_lags(taps: int) -> np.ndarray:
    return np.arange(taps) - (taps - 1) / 2


def _moments(chain: np.ndarray, taps: int, span: int) -> np.ndarray:
    """Row b is `sum_a v_{b-a} (k / span)^a / a!`, in the Chebyshev basis: (length, taps * r)."""
    length = len(chain)
    orders = np.arange(length)[:, None] - np.arange(length)
    shifted = np.where((orders >= 0)[..., None], chain[orders], 0)
    return (taylor_in_chebyshev(taps, length, span) @ shifted).reshape(length, -1)


@functools.lru_cache(maxsize=256)
def taylor_in_chebyshev(taps: int, count: int, span: int) -> np.ndarray:
    """Column a is `(k / span)^a / a!` in the Chebyshev basis. No sum in it cancels."""
    coupling = chebyshev_basis(taps, min(taps, count))[1]
    degrees = len(coupling) + 1
    times_k = np.diag(coupling, 1) + np.diag(coupling, -1)
    powers = np.zeros((taps, count))
    powers[0, 0] = 1
    for order in range(1, count):
        powers[:degrees, order] = times_k @ powers[:degrees, order - 1] / (span * order)
    return powers


@functools.lru_cache(maxsize=256)
def chebyshev_basis(taps: int, degrees: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal polynomials on the centred lags as columns, and their recurrence's weights."""
    lags = centred_lags(taps).astype(np.longdouble)
    samples = np.zeros((taps, degrees), np.longdouble)
    samples[:, 0] = 1 / np.sqrt(np.longdouble(taps))
    coupling = np.zeros(degrees - 1)
    for degree in range(1, degrees):
        following = lags * samples[:, degree - 1]
        for _ in range(2):  # the bare three-term recurrence loses orthogonality
            following -= samples @ (following @ samples)
        norm = np.sqrt(following @ following)
        samples[:, degree], coupling[degree - 1] = following / norm, norm
    return samples.astype(float), coupling
