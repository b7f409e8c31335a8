"""Bauer's method: the last block row of the Cholesky factor of a truncated Toeplitz matrix.

Bauer (1956) gave it for scalars, and Youla and Kazanjian (1978) for matrices. Here only the last
rows are kept, and a breakdown from rounding is tried again with the diagonal slightly raised.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import adjoint, namespace
from jmsf.core.arguments import as_array, as_count, check_finite
from jmsf.core.arrays import Values, anywhere, from_cpu, is_traced, known_values
from jmsf.core.limits import MAX_ROWS, MAX_WIDTH, check_size
from jmsf.core.overflow import check_variances
from jmsf.factorization.bauer import recursion, sizing
from jmsf.factorization.bauer.cholesky import explain_breakdown, factor_batch, has_failed
from jmsf.factorization.bauer.derivatives import factor_adjoint, factor_change
from jmsf.factorization.bauer.sizing import LEAP
from jmsf.factorization.bauer.storage import Band
from jmsf.factorization.bauer.toeplitz import toeplitz_band
from jmsf.factorization.judge import Evidence
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Status
from jmsf.factorization.solvers.interface import Iterate, Solver, fits_to_rounding
from jmsf.polynomial.shapes import block_shape, restore_form, with_blocks
from jmsf.runtime.adjoints import Rules
from jmsf.runtime.chunks import Sizes
from jmsf.runtime.compilation import compiled
from jmsf.runtime.devices import on_shards
from jmsf.runtime.timing import Work

_MOST_LAST_PLACES = 8  # a larger lift would hide a P that really is indefinite
_NOT_DEFINITE = (
    "So P is either singular at every frequency, which jmsf.factorize(P) can take, or negative at "
    "some, which it names."
)

Products = Inexact[Values, "*batch taps r r"]
AsGiven = Inexact[Values, "*shape"]  # product filters, or one scalar without its axes (r, r)
AllRows = Inexact[Values, "*rows"]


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

    def differentiable_factor(self, P: Products) -> Products:
        """The last block row of `L`, for a chunk of product filters with a Hermitian `P_0`."""
        xp = namespace(P)
        lift = self._halfway_and_last(xp.stop_gradient(P))[0]
        row = linalg.from_polynomials(lifted(P, lift))
        checkpoints = sizing.bauer_checkpoints(self.size, P.shape[1])
        last = recursion.toeplitz_rows(row, self.size, checkpoints)[-1]
        return adjoint(linalg.to_polynomials(last))

    def iterate(self, P: Lanes, noise: Noise) -> Iterate:
        xp = namespace(P)
        halfway, factor = self._halfway_and_last(linalg.to_polynomials(P))[1]
        converged = fits_to_rounding(P, factor)
        steps = xp.full(P.shape[-1], self.size, np.int32)
        sensitivity = _inverse_energy(factor, self.size)
        # `memory` is how many rows of rounding errors reach the last one. The recursion forgets
        # them as the response of `H^-1` dies away, so beyond that more rows add no more error.
        memory = xp.minimum(self.size, 16 * sensitivity)
        # At worst the error falls like 1 / size. What remains is then about the change from the
        # halfway row to the last. That is no guide until both rows have all their n + 1 blocks.
        progress = 4 * linalg.largest(factor - halfway) / linalg.largest(factor)
        truncation = progress if self.size * len(P) >= 4 * P.shape[1] else None
        evidence = Evidence(converged, sensitivity, memory * sensitivity, truncation)
        return Iterate(factor, steps, evidence)

    def sizes(self, taps: int, r: int) -> Sizes:
        return sizing.of_bauer(taps, r)

    def work(self, count: int, taps: int, r: int) -> Work:
        return sizing.bauer_work(count, self.size, taps, r)

    def _halfway_and_last(self, P: Products) -> tuple[Array, Array]:
        def run(P: Array) -> tuple[Array, Array]:
            rows = recursion.toeplitz_rows(linalg.from_polynomials(P), self.size, 2)
            return rows, rows[-1].real.sum(axis=(0, 1))

        count, taps, r, _ = P.shape
        return _despite_rounding(run, P, (2, r, taps * r, count))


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
    product, size = as_array(P, "P"), as_count(size, "size")
    shape = block_shape(product.shape, "P")
    check_finite(product, "P")
    check_variances(product, "P")
    if not product.size:
        raise ValueError(f"P has shape {product.shape}, and so holds no problems.")
    check_size("the number of entries of the band", product.size * size)
    check_size("degree x channels", (shape[-3] - 1) * shape[-1], MAX_WIDTH)
    rows = from_cpu(on_shards(_rows_of_shard, (product,), range(product.ndim - 3), (size,)))
    L = from_cpu(known_values(rows)).reshape(*shape[:-3], size, *shape[-3:])
    if not is_traced(L) and anywhere(has_failed, L):
        explain_breakdown(toeplitz_band(known_values(product), size=size), L, _NOT_DEFINITE)
    return rows


def lifted(P: Products, lift: Float[Values, "..."]) -> Products:
    """With the diagonal of each `P_0` larger by the fraction `lift`, of the batch's shape."""
    taps, r, _ = P.shape[-3:]
    on_diagonal = (np.arange(taps) == 0)[:, None, None] & np.eye(r, dtype=bool)
    return namespace(P, lift).where(on_diagonal, P * (1 + lift[..., None, None, None]), P)


@compiled(static=1, work=lambda P, size: sizing.over_lapack((size, *block_shape(P.shape, "P"))))
def _all_rows(P: AsGiven, size: int) -> Values:
    def run(P: Products) -> tuple[Band, Values]:
        L = factor_batch(toeplitz_band(P, size=size))
        return L, L[..., 0, -1, -1].real.sum(axis=-1)

    blocks = with_blocks(P, "P")
    shape = *blocks.shape[:-3], size, *blocks.shape[-3:]
    return restore_form(_despite_rounding(run, blocks, shape)[1], P.ndim == 1)


def _push_rows(rows: AllRows, _: Values, change: AsGiven, size: int) -> Values:
    band = toeplitz_band(change, size=size)
    return factor_change(rows.reshape(band.shape), band).reshape(rows.shape)


def _pull_rows(rows: AllRows, P: AsGiven, weight: AllRows, size: int) -> Sequence[Values]:
    L, C = (x[..., None, None] if P.ndim == 1 else x for x in (rows, weight))
    return toeplitz_band.pull(L, P, from_cpu(factor_adjoint(L, C)), size)


_rows = Rules(lambda P, size: _all_rows(P, size), _push_rows, _pull_rows)


def _rows_of_shard(P: AsGiven, size: int) -> Values:
    return _rows(P, size=size)


def _inverse_energy(factor: Lanes, samples: int) -> Array:
    """As `interface.inverse_energy`, but in leaps, so that it adds few steps to Bauer's own."""
    xp, (r, width, count) = namespace(factor), factor.shape
    inverse = linalg.adjoint(linalg.invert_lower(linalg.adjoint(factor[:, :r])))

    def divide(remainder: Lanes, _: None) -> tuple[Lanes, Lanes]:
        quotient = linalg.matmul(remainder[:, :r], inverse)
        rest = (remainder - linalg.matmul(quotient, factor))[:, r:]
        return xp.pad(rest, ((0, 0), (0, r), (0, 0))), quotient

    # Long division is linear in the remainder, so dividing the identity gives a leap's matrices.
    identity = linalg.identity_like(xp.zeros((width, width, count), factor.dtype))
    transition, quotients = xp.scan(divide, identity, length=LEAP)
    outputs, lag = quotients.swapaxes(0, 1).reshape(width, -1, count), np.arange(LEAP * r) // r

    def leap(index: Array, state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        remainder, squares = state
        wanted = (index * LEAP + lag < samples)[:, None]
        response = xp.where(wanted, linalg.matmul(remainder, outputs), 0)
        return linalg.matmul(remainder, transition), squares + (response * response.conj()).real

    start = identity[:r], xp.zeros_like(outputs[:r].real)
    return xp.fori_loop(0, -(-samples // LEAP), leap, start)[1].sum(axis=(0, 1))


def _despite_rounding(
    run: Callable[[Array], tuple[Array, Array]], P: Array, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """After a breakdown, try again with the diagonal of `P_0` a few last places larger.

    At a large size, one last place decides whether the matrix of a degenerate P is definite. `run`
    gives a result of this `shape`, and a number for each problem that is NaN after a breakdown.
    This returns the lifts and that result.
    """
    xp, eps = namespace(P), np.finfo(P.dtype).eps
    is_padding = ~P.any(axis=(-3, -2, -1))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lift, _, _ = state
        result, sample = run(lifted(P, lift))
        again = ~xp.isfinite(sample) & ~is_padding & (lift < _MOST_LAST_PLACES * eps)
        return xp.where(again, xp.maximum(2 * lift, eps), lift), result, again.any()

    untried = xp.zeros(P.shape[:-3], eps.dtype), xp.zeros(shape, P.dtype), xp.ones((), bool)
    return xp.while_loop(lambda state: state[2], attempt, untried)[:2]
