"""One product filter, in the form in which the search works on it."""

import dataclasses
import functools

import numpy as np

from jmsf.backends.dispatch import adjoint
from jmsf.core.limits import MAX_STRUCTURED_ENTRIES, MAX_STRUCTURED_WIDTH
from jmsf.factorization.degenerate.clusters import Site
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers.regularized import Lifted, factorize_lifted
from jmsf.polynomial import circle

# The budgets of a search, in LAPACK's operations: a few minutes, or about a second. The short one
# is for a P whose weakest direction nowhere rises eight digits above the noise, as in all of single
# precision. A longer search would gain little there.
_LONG_SEARCH, _SHORT_SEARCH, _FEW_DIGITS = 8e12, 4e10, 1e8
# Directions weaker than this are not polished, since the square of their step could pass rounding.
_WEAKEST_POLISHED = 1e-7


@dataclasses.dataclass(frozen=True)
class Problem:
    """The factor is `basis @ H`, where `P = H H*`, and the first `rank` rows of H are regular."""

    P: np.ndarray
    rank: int
    basis: np.ndarray
    dip: float  # the least eigenvalue of P around the circle
    noise: Noise
    # What the search has found so far, by the margin of its clusters.
    sites: dict[float, list[Site]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, P: np.ndarray, dip: float, noise: Noise) -> "Problem":
        """From a normalized `P` and its least eigenvalue."""
        r, rank = P.shape[-1], circle.normal_rank(P, noise.level)
        if rank in (0, r):
            return cls(P, rank, np.eye(r), dip, noise)
        basis = _range(P, rank, noise)
        reduced = adjoint(basis) @ P @ basis
        size = np.diagonal(reduced[0]).real.max()
        dip = circle.lowest_point(reduced / size).value
        return cls(reduced / size, rank, basis * size**0.5, dip, noise)

    @property
    def is_square(self) -> bool:
        """Whether the factor is square, so that `det P` is not zero everywhere."""
        return self.rank == self.P.shape[-1]

    @property
    def is_definite(self) -> bool:
        return self.is_square and self.dip > self.noise.clearance

    @property
    def is_small(self) -> bool:
        taps, r, _ = self.P.shape
        return self.P.size <= MAX_STRUCTURED_ENTRIES and (taps - 1) * r <= MAX_STRUCTURED_WIDTH

    @functools.cached_property
    def most_work(self) -> float:
        weakest = np.linalg.eigvalsh(circle.on_grid(self.P, 4 * len(self.P) + 1))[:, -self.rank]
        return _LONG_SEARCH if weakest.max() > _FEW_DIGITS * self.noise.level else _SHORT_SEARCH

    @functools.cached_property
    def lifted(self) -> Lifted | None:
        """The factor of `P` if that is definite, and otherwise of `P` raised until it just is."""
        lift = 0 if self.is_definite else self.noise.clearance - min(self.dip, 0)
        return factorize_lifted(self.P, lift, self.noise, self.most_work)


def _range(P: np.ndarray, rank: int, noise: Noise) -> np.ndarray:
    """Orthonormal columns that span the channels, less any constant combination that vanishes.

    `P_0` would show a weak combination only by its square, but all the lags together show it as is.
    """
    lags = np.hstack([*P, *adjoint(P[1:])])
    directions, sizes, _ = np.linalg.svd(lags, full_matrices=False)
    kept = max(rank, (sizes > 2 * noise.level * circle.spread(P)).sum())
    is_audible = P.any(axis=(0, 2))  # a silent channel has to stay exactly zero
    basis = directions[:, :kept] * np.reshape(is_audible, (-1, 1))
    return _polished(basis @ _generic_rotation(kept) if rank < kept else basis, lags)


def _polished(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The `basis` after one Newton step toward the span of the `columns`, and one to orthonormal.

    The SVD's own error in either is tens of last places, which would pass for a misfit of P.
    """
    weights = adjoint(basis) @ columns
    missed = columns - basis @ weights
    missed -= basis @ (adjoint(basis) @ missed)
    basis = basis + missed @ np.linalg.pinv(weights, _WEAKEST_POLISHED)
    return basis - basis @ (adjoint(basis) @ basis - np.eye(len(weights))) / 2


def _generic_rotation(size: int) -> np.ndarray:
    """A unitary matrix that mixes a tall factor's rows, so that its top square gains no zero."""
    draws = np.random.default_rng(0).normal(size=(size, size, 2)).view(complex)[..., 0]
    return np.linalg.qr(draws)[0]
