"""Bauer's method: the last block row of the Cholesky factor of a truncated Toeplitz matrix."""

import functools
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.arrays import adjoint, as_count, check_finite, from_cpu, namespace
from jmsf.execution import lanes
from jmsf.execution.chunks import flatten
from jmsf.execution.executors import Cost
from jmsf.execution.lanes import Lanes
from jmsf.execution.programs import compiled
from jmsf.factorization.judge import Evidence
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Status
from jmsf.factorization.solvers.cholesky import banded_cholesky, empty_window, next_row, rows_cost
from jmsf.factorization.solvers.interface import Iterate, Solver, fits_to_rounding, inverse_energy
from jmsf.factorization.solvers.toeplitz import band_row, banded_toeplitz
from jmsf.limits import MAX_ROWS, check_size
from jmsf.polynomial.products import largest
from jmsf.polynomial.shapes import as_polynomial, restore_form
from jmsf.ranges import check_variances

_MOST_LAST_PLACES = 8  # a larger lift would hide a P that really is indefinite


class _Rows(NamedTuple):
    lift: Array  # of the diagonal of P_0, relative
    halfway: Array
    last: Array


class Bauer(Solver):
    """The method of the paper, at a fixed `size` of block rows.

    Choose it to study the method or to reproduce the paper. Time is linear in `size` and memory
    is independent of it. A row that is not yet a factor to rounding comes back with the status
    `TRUNCATED` and does not raise. The SciPy equivalent is the last row of `cholesky_banded`.
    """

    size: int = eqx.field(static=True)
    failure: ClassVar[Status] = Status.TRUNCATED

    def __init__(self, size: int):
        self.size = as_count(size, "size")
        check_size("the size of Bauer's method", self.size, MAX_ROWS)

    def last_row(self, product: Array) -> Array:
        """The last block row for one product filter of shape (taps, r, r), differentiably."""
        lift = _run_despite_rounding(namespace(product).stop_gradient(product), self.size).lift
        return _run(product, lift, self.size).last

    def iterate(self, P: Lanes, noise: Noise) -> Iterate:
        xp = namespace(P)
        run = functools.partial(_run_despite_rounding, size=self.size)
        _, halfway, rows = xp.vmap(run)(lanes.to_polynomials(P))
        factor = lanes.from_polynomials(adjoint(rows))
        converged = fits_to_rounding(P, factor)
        steps = xp.full(P.shape[-1], self.size, np.int32)
        # Past a certain size the row no longer changes, and the size says nothing of its memory.
        sensitivity = inverse_energy(factor, self.size)
        memory = xp.minimum(self.size, 16 * sensitivity)
        # At worst the error falls like 1 / size, and then as much remains as the second half took.
        # Until both rows are full, their difference is no guide.
        progress = 4 * largest(rows - halfway) / largest(rows)
        truncation = progress if self.size >= 4 * rows.shape[1] else None
        return Iterate(
            factor, steps, Evidence(converged, sensitivity, memory * sensitivity, truncation)
        )

    def cpu_lanes(self, taps: int, r: int) -> int:
        return 32 if taps * r <= 16 else 1

    def cost(self, count: int, taps: int, r: int) -> Cost:
        return rows_cost(count * self.size)

    def work_entries(self, taps: int, r: int) -> int:
        return (taps * r) ** 2


def bauer_rows(P: ArrayLike, size: int) -> Array:
    """Bauer's factor at every size up to `size`, in one pass, for convergence studies.

    The shape is (..., size, n + 1, r, r), and entry `f - 1` is the factor that `Bauer(f)` gives.

    Args:
        P: `P_0 ... P_n`, of shape (..., n + 1, r, r), or (n + 1,) if scalar.
        size: The number of block rows.

    Returns:
        The factors, without the axes (r, r) if `P` is scalar.

    Example:
        >>> print(jmsf.factorization.bauer_rows([5, 2], 30)[-1].round(6))
        [2. 1.]
    """
    product, scalar = as_polynomial(P, "P")
    check_finite(product, "P")
    check_variances(product, "P")
    if not product.size:
        raise ValueError(f"P has shape {product.shape}, and so holds no problems.")
    band = banded_toeplitz(product, size)
    lifts = from_cpu(_least_lifts(namespace(product).stop_gradient(product), int(size)))
    return restore_form(banded_cholesky(_lifted(band, lifts[..., None, None, None, None])), scalar)


def _lifts_cost(products: Array, size: int) -> Cost:
    return rows_cost(size * math.prod(products.shape[:-3]))


@compiled(static=1, cost=_lifts_cost)
def _least_lifts(products: Array, size: int) -> Array:
    xp = namespace(products)
    lifts = xp.in_turn(lambda product: _run_despite_rounding(product, size).lift, flatten(products))
    return lifts.reshape(products.shape[:-3])


def _lifted(polynomial: Array, lift: Array) -> Array:
    taps, r, _ = polynomial.shape[-3:]
    on_diagonal = (np.arange(taps) == 0)[:, None, None] & np.eye(r, dtype=bool)
    return namespace(polynomial, lift).where(on_diagonal, polynomial * (1 + lift), polynomial)


def _run(product: Array, lift: Array, size: int) -> _Rows:
    xp = namespace(product)
    lifted = _lifted(product, lift)

    @xp.checkpoint
    def advance(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return next_row(state[0], band_row(lifted, index))

    halfway = xp.fori_loop(0, size // 2, advance, (empty_window(product), 0 * product))
    return _Rows(lift, halfway[1], xp.fori_loop(size // 2, size, advance, halfway)[1])


def _run_despite_rounding(product: Array, size: int) -> _Rows:
    """After a breakdown, try again with the diagonal of P_0 a few last places larger.

    At a large size, one last place decides whether the matrix of a degenerate P is definite.
    """
    xp = namespace(product)
    eps = np.finfo(product.dtype).eps

    def broke_down(state: tuple[_Rows, Array]) -> Array:
        hopeful = (state[1] <= _MOST_LAST_PLACES * eps) & product.any()  # zeros only pad a batch
        return hopeful & ~xp.isfinite(state[0].last).all()

    def attempt(state: tuple[_Rows, Array]) -> tuple[_Rows, Array]:
        return _run(product, state[1], size), xp.maximum(2 * state[1], eps)

    none = xp.zeros((), eps.dtype)
    untried = _Rows(none, product * np.nan, product * np.nan)
    return xp.while_loop(broke_down, attempt, (untried, none))[0]
