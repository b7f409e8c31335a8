"""The discrete Lyapunov equation, by Smith's squared series (1968), or else as one dense system."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes, outer
from jmsf.backends.dispatch import adjoint, matmul, namespace
from jmsf.core.arguments import check_finite
from jmsf.core.arrays import from_cpu, is_traced, known_values
from jmsf.core.limits import MAX_DENSE_UNKNOWNS
from jmsf.factorization.stein import sum_series
from jmsf.runtime.autodiff import batched_natively
from jmsf.runtime.chunks import Platform, chunk_size
from jmsf.runtime.devices import on_shards
from jmsf.runtime.stages import solve_in_stages
from jmsf.runtime.timing import Work
from jmsf.statespace.matrices import as_matrices
from jmsf.statespace.solve import Raising
from jmsf.statespace.stages import LARGEST_ERROR, cpu_lanes, work_entries

_LAST_PLACES = 100  # of the equation's terms, which a sound solution leaves as its residual
_LARGEST_DENSE = math.isqrt(MAX_DENSE_UNKNOWNS)
_SINGULAR = (
    "The equation has no unique solution, or none that this precision can reach: the product of "
    "one eigenvalue of a and the conjugate of another is one, or nearly so."
)
_TOO_LARGE = f"With over {_LARGEST_DENSE} states, all poles of a must be clearly inside the circle."


def solve_discrete_lyapunov(a: ArrayLike, q: ArrayLike, method: str | None = None) -> Array:
    """Solve `A X A^H - X + Q = 0`, as `scipy.linalg.solve_discrete_lyapunov` does.

    Leading axes are batch axes, and broadcast. Works under `jit`, `vmap` and `grad`. A failed
    problem raises, and under `jit` and `vmap` is NaN instead.

    Args:
        a: Shape (..., n, n). It may be unstable if n is at most 64.
        q: Shape (..., n, n).
        method: "direct" or "bilinear" is accepted for SciPy's sake, and changes nothing.

    Returns:
        `X`, of shape (..., n, n).

    Example:
        >>> print(jmsf.statespace.solve_discrete_lyapunov(0.5, 3).round(12))
        [[4.]]
    """
    if str(method).lower() not in ("none", "direct", "bilinear"):
        raise ValueError(f"method must be None, 'direct' or 'bilinear', not {method!r}.")
    A, Q = as_matrices({"a": (a, "nn"), "q": (q, "nn")})
    check_finite(A, "a")
    check_finite(Q, "q")
    xp = namespace(A)

    def solved(A: Array, Q: Array) -> Array:
        return batched_natively(_solve, xp.stack([A, Q], axis=-3))

    X = xp.linear_solve(
        lambda X: X - matmul(matmul(A, X), adjoint(A)),
        Q,
        solve=lambda _, right: solved(A, right),
        transpose_solve=lambda _, right: solved(A.swapaxes(-1, -2), right),
    )
    values = from_cpu(known_values(X))
    failed = ~namespace(values).isfinite(values).all(axis=(-2, -1))
    cause = _SINGULAR if A.shape[-1] <= _LARGEST_DENSE else _TOO_LARGE
    return Raising(if_known=True).unless_any(failed, X, lambda: cause)


def _solve(packed: Array) -> Array:
    return on_shards(solve_in_stages, (packed,), range(packed.ndim - 3), (None, _Stages()))


class _Stage(NamedTuple):
    dense: bool
    refines: bool

    def chunk_size(self, shape: tuple[int, ...], platform: Platform) -> int:
        n = shape[-1]
        sizes = (1, n**4) if self.dense else (cpu_lanes(n, n), work_entries(n))
        return chunk_size(platform, *sizes)

    def takes(self, X: Array) -> Array:
        return namespace(X).isnan(X[..., 0, 0])

    def solve(self, shared: None, earlier: Array | None, chunk: Array) -> Array:
        xp, eps = namespace(chunk), np.finfo(chunk.dtype).eps
        A, Q = linalg.lanes_last(chunk[:, 0]), linalg.lanes_last(chunk[:, 1])
        solve = _densely if self.dense else _by_series

        def residual(X: Lanes) -> Lanes:
            return Q - X + outer(linalg.matmul(A, X), A)

        X = solve(A, Q)
        X = X + solve(A, residual(X)) if self.refines else X
        rounding = eps * (outer(linalg.matmul(abs(A), abs(X)), abs(A)) + abs(X))
        sound = linalg.largest(residual(X)) <= _LAST_PLACES * linalg.largest(rounding)
        if self.dense:  # which fits even an equation that is singular but for rounding
            miss = solve(A, rounding * abs(linalg.generic_like(A)).astype(A.dtype))
            sound = sound & (linalg.largest(miss) <= LARGEST_ERROR * linalg.largest(X))
        return linalg.lanes_first(xp.where(sound & xp.isfinite(X).all(axis=(0, 1)), X, np.nan))


def _by_series(A: Lanes, Q: Lanes) -> Lanes:
    # With more terms, the rounding of a pole would cost all but the last two digits.
    X, converged = sum_series(A, Q, most=np.finfo(A.dtype).nmant - 4)
    return namespace(X).where(converged, X, np.nan)


def _densely(A: Lanes, Q: Lanes) -> Lanes:
    size = len(A) ** 2
    kronecker = (A[:, None, :, None] * A.conj()[None, :, None]).reshape(size, size, -1)
    system = linalg.identity_like(kronecker) - kronecker
    return linalg.solve_general(system, Q.reshape(size, 1, -1)).reshape(Q.shape)


class _Stages(NamedTuple):
    def stages(self, shape: tuple[int, ...], dtype: Any, platform: Platform) -> list[_Stage]:
        return [_Stage(False, refines=False), _Stage(shape[-1] <= _LARGEST_DENSE, refines=True)]

    def work(self, batch: Array) -> Work:
        return Work(steps=50, operations=20 * batch.size * min(batch.shape[-1], 4), kernels=60)

    def is_finished(self, X: Array) -> bool:
        return not is_traced(X) and not np.isnan(np.asarray(X)[..., 0, 0]).any()
