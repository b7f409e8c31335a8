"""The discrete Lyapunov equation, by the two methods of `factorization.stein` in turn."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import adjoint, matmul, namespace
from jmsf.core.arguments import check_finite
from jmsf.core.arrays import anywhere, from_cpu, is_not_finite, is_traced, known_values
from jmsf.factorization.stein import solve_by_schur, sum_series
from jmsf.runtime.autodiff import batched_natively
from jmsf.runtime.chunks import Platform, chunk_size
from jmsf.runtime.compilation import in_one_program
from jmsf.runtime.devices import on_shards
from jmsf.runtime.stages import solve_in_stages
from jmsf.runtime.timing import Work
from jmsf.statespace.matrices import as_matrices
from jmsf.statespace.solve import Raising
from jmsf.statespace.stages import LARGEST_ERROR, cpu_lanes, work_entries

_MILD_GROWTH = 30  # of the powers of A, up to which their series is as accurate as a Schur form


def solve_discrete_lyapunov(a: ArrayLike, q: ArrayLike, method: str | None = None) -> Array:
    """Solve `A X A^H - X + Q = 0`, as `scipy.linalg.solve_discrete_lyapunov` does.

    Leading axes are batch axes, and broadcast. Works under `jit`, `vmap` and `grad`. A failed
    problem raises, and under `jit` and `vmap` is NaN instead.

    Args:
        a: Shape (..., n, n). It may be unstable.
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
    X = from_cpu(_solved(A, Q))
    if is_traced(values := known_values(X)) or not anywhere(is_not_finite, values):
        return X
    failed = ~np.isfinite(values).all(axis=(-2, -1))
    return Raising(if_known=True).unless_any(failed, X, _describe, np.asarray(known_values(A)))


def _solved(A: Array, Q: Array) -> Array:
    def solve(A: Array, Q: Array) -> Array:
        return batched_natively(_solve, _stacked(A, Q))

    if not (is_traced(A) or is_traced(Q)):
        return solve(A, Q)
    return namespace(A, Q).linear_solve(
        lambda X: X - matmul(matmul(A, X), adjoint(A)),
        Q,
        solve=lambda _, right: solve(A, right),
        transpose_solve=lambda _, right: solve(A.swapaxes(-1, -2), right),
    )


@in_one_program
def _stacked(A: Array, Q: Array) -> Array:
    return namespace(A, Q).stack([A, Q], axis=-3)


def _solve(packed: Array) -> Array:
    return on_shards(solve_in_stages, (packed,), range(packed.ndim - 3), (None, _Stages()))


def _describe(A: np.ndarray) -> str:
    poles = np.linalg.eigvals(A.astype(complex))
    if abs(poles[:, None] * poles.conj() - 1).min() < 10 * np.finfo(A.dtype).eps:
        return (
            "The equation has no unique solution: the product of one eigenvalue of a and the "
            "conjugate of another is one, to within rounding."
        )
    remedy = "Use double precision, or better" if np.finfo(A.dtype).bits < 64 else "Use better"
    return (
        f"The precision ran out: the equation is too ill-conditioned for two digits in {A.dtype}, "
        f"or its solution overflows. {remedy} coordinates, such as second-order sections."
    )


class _Stage(NamedTuple):
    by_schur: bool

    def chunk_size(self, shape: tuple[int, ...], platform: Platform) -> int:
        n = shape[-1]
        return chunk_size(platform, 1 if self.by_schur else cpu_lanes(n, n), work_entries(n))

    def takes(self, X: Array) -> Array:
        return _is_unsolved(X)

    def solve(self, shared: None, earlier: Array | None, chunk: Array) -> Array:
        xp, (A, Q) = namespace(chunk), (linalg.lanes_last(chunk[:, k]) for k in range(2))
        if self.by_schur:
            X, error = solve_by_schur(A, Q)
            sound = error <= LARGEST_ERROR
        else:
            # With more terms, the rounding of a pole would cost all but the last two digits.
            X, growth = sum_series(A, Q, most=np.finfo(A.dtype).nmant - 4, limit=_MILD_GROWTH)
            sound = growth <= _MILD_GROWTH
        return linalg.lanes_first(xp.where(sound & xp.isfinite(X).all(axis=(0, 1)), X, np.nan))


@in_one_program
def _is_unsolved(X: Array) -> Array:
    return namespace(X).isnan(X[..., 0, 0])


class _Stages(NamedTuple):
    def stages(self, shape: tuple[int, ...], dtype: Any, platform: Platform) -> list[_Stage]:
        return [_Stage(by_schur=False), _Stage(by_schur=True)]

    def work(self, batch: Array) -> Work:
        n = batch.shape[-1]  # beyond small matrices, either executor calls the same library
        return Work(steps=50, operations=20 * batch.size * min(n, 4) * (n <= 16), kernels=60)

    def is_finished(self, X: Array) -> bool:
        return not is_traced(X) and not from_cpu(_is_unsolved(X)).any()
