"""Bring each channel to unit power, so that a solver and its tolerances need know no units."""

from typing import NamedTuple

from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import adjoint, namespace
from jmsf.core.arrays import AnyArray, Values
from jmsf.polynomial.triangular import tidied


class Scaled(NamedTuple):
    """Product filters as block rows, with a Hermitian `P_0` of unit diagonal."""

    P: Lanes
    skew: Array  # how far P_0 was from Hermitian
    row_scale: Array
    column_scale: Array

    @classmethod
    def of(cls, given: Lanes) -> "Scaled":
        xp = namespace(given)
        r = len(given)
        variance, size = abs(linalg.diagonal(given[:, :r])), linalg.largest(given)
        silent = xp.where(size > 0, size, 1)  # for a channel without a variance of its own
        scale = xp.sqrt(xp.where(variance > 0, variance, silent))
        row_scale, column_scale = scale[:, None], xp.tile(scale, (given.shape[1] // r, 1))[None]
        # XLA must not rearrange this, or the executors would solve differently rounded problems.
        P = given / xp.barrier(xp.barrier(row_scale) * column_scale)
        skew = (P[:, :r] - linalg.adjoint(P[:, :r])) / 2
        P = xp.concatenate([P[:, :r] - skew, P[:, r:]], axis=1)
        return cls(P, linalg.largest(skew), row_scale, column_scale)

    def factor_row(self, H: Array) -> Lanes:
        """Factors of the given problems, as block rows that belong to the scaled ones."""
        return linalg.from_polynomials(adjoint(H)) / self.column_scale

    def factors(self, row: Lanes) -> Array:
        """The reverse of `factor_row`."""
        return tidied(adjoint(linalg.to_polynomials(row * self.column_scale)))


def normalized(P: AnyArray) -> tuple[Values, Values]:
    """One product filter of shape (taps, r, r), scaled; and the scale taken from each channel."""
    scaled = Scaled.of(linalg.from_polynomials(P[None]))
    return linalg.to_polynomials(scaled.P)[0], scaled.row_scale.ravel()
