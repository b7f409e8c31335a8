"""Bauer's method: the last block row of the Cholesky factor of a truncated Toeplitz matrix."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jmsf.arrays import adjoint, as_count
from jmsf.factorization import lanes
from jmsf.factorization.cholesky import banded_cholesky, empty_window, next_row
from jmsf.factorization.lanes import Lanes
from jmsf.factorization.solver import Iterate, Solver, fits_to_rounding, inverse_energy
from jmsf.factorization.toeplitz import band_row, banded_toeplitz
from jmsf.limits import MAX_ROWS, check_size
from jmsf.polynomial import as_polynomial, largest, restore_form


class Bauer(Solver):
    """The method of the paper, at a fixed `size` of block rows.

    Choose it to study the method or to reproduce the paper. Time is linear in `size` and memory
    is independent of it. A row that is not yet a factor to rounding comes back with the status
    `TRUNCATED` and does not raise. The SciPy equivalent is the last row of `cholesky_banded`.
    """

    size: int = eqx.field(static=True)
    truncates: ClassVar[bool] = True

    def __init__(self, size: int):
        self.size = as_count(size, "size")
        check_size("the size of Bauer's method", self.size, MAX_ROWS)

    def last_row(self, product: Array) -> Array:
        """The last block row for one product filter of shape (taps, r, r)."""
        return self._halfway_and_last_rows(product)[1]

    def _halfway_and_last_rows(self, product: Array) -> tuple[Array, Array]:
        @jax.checkpoint
        def advance(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            return next_row(state[0], band_row(product, index))

        halfway = lax.fori_loop(0, self.size // 2, advance, (empty_window(product), 0 * product))
        return halfway[1], lax.fori_loop(self.size // 2, self.size, advance, halfway)[1]

    def iterate(self, P: Lanes) -> Iterate:
        halfway, rows = jax.vmap(self._halfway_and_last_rows)(lanes.to_polynomials(P))
        factor = lanes.from_polynomials(adjoint(rows))
        converged = fits_to_rounding(P, factor)
        steps = jnp.full(P.shape[-1], self.size, jnp.int32)
        # Past a certain size the row no longer changes, and the size says nothing of its memory.
        sensitivity = inverse_energy(factor, self.size)
        memory = jnp.minimum(steps, 16 * sensitivity)
        # At worst the error falls like 1 / size, and then as much remains as the second half took.
        # Until both rows are full, their difference is no guide.
        progress = 4 * largest(rows - halfway) / largest(rows)
        truncation = progress if self.size >= 4 * rows.shape[1] else None
        return Iterate(factor, steps, converged, memory, sensitivity, truncation)

    def cpu_lanes(self, taps: int, r: int) -> int:
        return 32 if taps * r <= 16 else 1

    def work_entries(self, taps: int, r: int) -> int:
        return (taps * r) ** 2


def bauer_rows(P: ArrayLike, size: int) -> Array:
    """Bauer's factor at every size up to `size`, in one pass, for convergence studies.

    The shape is (..., size, n + 1, r, r), and entry `f - 1` is the factor that `Bauer(f)` gives.
    """
    product, scalar = as_polynomial(P, "P")
    return restore_form(banded_cholesky(banded_toeplitz(product, size)), scalar)
