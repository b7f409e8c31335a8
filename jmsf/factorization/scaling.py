"""Bring each channel to unit power, so that a solver and its tolerances need know no units."""

from typing import NamedTuple

from jax import Array

from jmsf.arrays import adjoint, namespace
from jmsf.execution import lanes
from jmsf.execution.lanes import Lanes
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
        variance = lanes.diagonal(given[:, :r])
        scale = xp.sqrt(xp.where(variance > 0, variance, 1)).astype(given.dtype)
        row_scale, column_scale = scale[:, None], xp.tile(scale, (given.shape[1] // r, 1))[None]
        P = given / row_scale.real / column_scale.real
        skew = (P[:, :r] - lanes.adjoint(P[:, :r])) / 2
        P = xp.concatenate([P[:, :r] - skew, P[:, r:]], axis=1)
        return cls(P, lanes.largest(skew), row_scale.real, column_scale.real)

    def factor_row(self, H: Array) -> Lanes:
        """Factors of the given problems, as block rows that belong to the scaled ones."""
        return lanes.from_polynomials(adjoint(H)) / self.column_scale

    def factors(self, row: Lanes) -> Array:
        """The reverse of `factor_row`."""
        return tidied(adjoint(lanes.to_polynomials(row * self.column_scale)))
