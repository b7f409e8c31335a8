"""The minimum-phase factor of a rational spectrum, which is its steady-state Kalman filter."""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Inexact, Int

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import adjoint, matmul, namespace
from jmsf.core.arguments import as_array, as_count
from jmsf.core.arrays import from_cpu
from jmsf.core.display import numbers, outline
from jmsf.core.limits import MAX_WIDTH, check_size
from jmsf.factorization.solution import Status, describe_solution
from jmsf.factorization.stein import sum_series
from jmsf.runtime.autodiff import nan_unless
from jmsf.runtime.chunks import map_chunks_anywhere
from jmsf.runtime.compilation import compiled
from jmsf.runtime.devices import on_shards, sharded_alike
from jmsf.runtime.fronts import like_its_owner
from jmsf.runtime.timing import Effort
from jmsf.statespace.equation import Equation
from jmsf.statespace.matrices import as_matrices
from jmsf.statespace.obstacles import describe_obstacle, is_singular, is_unstable
from jmsf.statespace.solve import Raising, pack, solve_packed
from jmsf.statespace.stages import cpu_lanes

_FREQUENCIES = 16  # that are taken at once, so that the work arrays do not grow with the grid


class InnovationsModel(eqx.Module):
    """`x_{t+1} = A x_t + K e_t` and `y_t = C x_t + e_t`, where `e_t` is what y's past misses.

    Its transfer function `T = I + C (z I - A)^-1 K` has no pole or zero outside the unit circle. A
    failed problem has NaN. The results of a scalar ARMA model have no axes (r, r).

    Attributes:
        transition: `A`, of shape (..., n, n).
        gain: The Kalman gain `K`, (..., n, r).
        observation: `C`, (..., r, n).
        covariance: That of the innovations `e_t`, (..., r, r).
        error: An estimate of the relative error in `covariance` and in the transfer function.
        residual: That of the Riccati equation.
        status: A `Status`.
    """

    transition: Inexact[Array, "*batch n n"]
    gain: Inexact[Array, "*batch n r"]
    observation: Inexact[Array, "*batch r n"]
    covariance: Inexact[Array, "..."]
    error: Float[Array, "*batch"]
    residual: Float[Array, "*batch"]
    status: Int[Array, "*batch"]

    @property
    @like_its_owner
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether each problem was solved."""
        return from_cpu(self.status) == Status.SUCCESS.value

    @like_its_owner
    def transfer(self, n_fft: int) -> Array:
        """`T` on NumPy's `fft` grid, (..., n_fft, r, r). It is not finite at a pole on the grid."""
        return self._in_form(self._response(transfer, n_fft, "n_fft"))

    @like_its_owner
    def spectrum(self, n_fft: int) -> Array:
        """`T Cov T^H` on the same grid."""
        T = self._response(transfer, n_fft, "n_fft")
        covariance = from_cpu(self.covariance).reshape(*T.shape[:-3], 1, *T.shape[-2:])
        S = self._in_form(matmul(matmul(T, covariance.astype(T.dtype)), adjoint(T)))
        return S if S.ndim == T.ndim else S.real

    @like_its_owner
    def impulse_response(self, taps: int) -> Array:
        """The coefficients of `T`, (..., taps, r, r), of which the first is the identity."""
        return self._in_form(self._response(impulse_response, taps, "taps"))

    def _response(self, function: Any, length: int, name: str) -> Array:
        length, r = as_count(length, name), self.gain.shape[-1]
        check_size("the number of entries of the result", self.status.size * length * r * r)
        model = self.transition, self.gain, self.observation
        return from_cpu(on_shards(function, model, range(self.status.ndim), (length,)))

    def _in_form(self, blocks: Array) -> Array:
        return blocks[..., 0, 0] if self.covariance.ndim == self.status.ndim else blocks

    def __repr__(self) -> str:
        fields = {"transition": outline(self.transition), "covariance": numbers(self.covariance)}
        return describe_solution(self, fields)


def factorize(
    A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike, *, throw: bool = True
) -> InnovationsModel:
    """The innovations model of the spectrum `G G*`, for `G = D + C (z I - A)^-1 B`.

    Leading axes are batch axes, and broadcast. Works under `jit`, `vmap` and `grad`.

    Args:
        A: The dynamics, of shape (..., n, n), with no pole outside the unit circle.
        B: The effect of m white inputs of unit variance on the states, (..., n, m).
        C: The r outputs, (..., r, n).
        D: The inputs' direct effect on those, (..., r, m). It may be zero.
        throw: Whether a failed problem raises. Under `jit` and `vmap` it is only flagged.

    Returns:
        An `InnovationsModel`.

    Example:
        >>> model = jmsf.statespace.factorize(0, 1, 2, 1)  # 1 + 2 / z
        >>> print(model.impulse_response(2).ravel().round(12), model.covariance.round(12))
        [1.  0.5] [[4.]]
    """
    A, B, C, D = as_matrices({"A": (A, "nn"), "B": (B, "nm"), "C": (C, "rn"), "D": (D, "rm")})
    Q, R, S = (matmul(left, adjoint(right)) for left, right in ((B, B), (D, D), (B, D)))
    return _innovations(A, C, Q, R, S, throw=bool(throw))


def from_arma(
    ar: ArrayLike, ma: ArrayLike, covariance: ArrayLike, *, throw: bool = True
) -> InnovationsModel:
    """The innovations model of `x_t = sum_k ar_k x_{t-k} + e_t + sum_k ma_k e_{t-k}`.

    Its moving average is the invertible one, whether or not the given one is.

    Args:
        ar: `ar_1 ... ar_p`, of shape (..., p, r, r), or (p,) if scalar. It may be empty.
        ma: The same for `ma_1 ... ma_q`.
        covariance: That of `e_t`, of shape (..., r, r), or a number if scalar.
        throw: As in `factorize`.

    Returns:
        An `InnovationsModel`, whose state has `max(p, q) r` entries.

    Example:
        >>> model = jmsf.statespace.from_arma([0.5], [2], 1)
        >>> print(model.impulse_response(3).round(12), model.covariance.round(12))
        [1.  1.  0.5] 4.0
    """
    given = as_array(covariance, "covariance")
    r, scalar = given.shape[-1] if given.ndim else 1, given.ndim == 0
    shapes = {"ar": (_as_blocks(ar, "ar"), "prr"), "ma": (_as_blocks(ma, "ma"), "qrr")}
    *parts, noise = as_matrices({"covariance": (covariance, "rr")} | shapes)[::-1]
    xp, batch = namespace(noise), noise.shape[:-2]
    n = r * max([1, *(part.shape[-3] for part in parts if part is not None)])
    check_size("the number of states", n, MAX_WIDTH)

    def stacked(part: Any) -> Array:
        column = noise[..., :0, :] if part is None else part.reshape(*batch, part.shape[-3] * r, r)
        return xp.pad(column, [(0, 0)] * len(batch) + [(0, n - column.shape[-2]), (0, 0)])

    def constant(*eye: int) -> Array:
        spread = xp.broadcast_to(np.eye(*eye, dtype=noise.dtype), (*batch, *eye[:2]))
        return sharded_alike((spread, noise), len(batch))[0]

    moving, feedback = map(stacked, parts)
    A = xp.pad(feedback, [(0, 0)] * (len(batch) + 1) + [(0, n - r)]) + constant(n, n, r)
    cross = matmul(feedback + moving, noise)
    Q, C = matmul(cross, adjoint(feedback + moving)), constant(r, n)
    model = _innovations(A, C, (Q + adjoint(Q)) / 2, noise, cross, throw=bool(throw))
    if scalar and not batch:
        return dataclasses.replace(model, covariance=model.covariance[0, 0].real)
    return model


def _as_blocks(coefficients: Any, name: str) -> Any:
    if coefficients is None or not (array := as_array(coefficients, name)).size:
        return None
    if array.ndim == 2:
        raise ValueError(f"{name} has shape {array.shape}. For one matrix, pass {name}[None].")
    if array.ndim > 2:
        return coefficients
    is_typed = hasattr(coefficients, "dtype")  # a list has no precision of its own, and stays one
    return array.reshape(-1, 1, 1) if is_typed else [[[c]] for c in array.ravel()]


def _innovations(A: Array, C: Array, Q: Array, R: Array, S: Array, throw: bool) -> InnovationsModel:
    """For noises in the states and the outputs with the covariance `[[Q, S], [S^H, R]]`."""
    xp, raising = namespace(A), Raising(throw)
    found = solve_packed(adjoint(A), adjoint(C), Q, R, S, raising, filtering=True)
    covariance = R + matmul(matmul(C, found.solution), adjoint(C))
    gain = adjoint(found.gain)
    fixed = xp.stop_gradient((A, gain, C, Q, R, S, covariance, found.bound))
    obstacle, error = from_cpu(on_shards(_checked, fixed, range(A.ndim - 2)))
    status = xp.where(found.status == Status.SUCCESS.value, obstacle, found.status)
    ok = status == Status.SUCCESS.value
    describe = functools.partial(describe_obstacle, filtering=True)
    model = InnovationsModel(
        A,
        nan_unless(ok, gain),
        C,
        nan_unless(ok, (covariance + adjoint(covariance)) / 2),
        xp.where(ok, error, np.inf),
        found.residual,
        status.astype(np.int32),
    )
    return raising.unless_any(~ok, model, describe, status)


@compiled(work=Effort(passes=60, kernels=80))
def _checked(A: Array, *others: Array) -> tuple[Array, Array]:
    """The status and the error of a Riccati solution, taken as an innovations model."""
    xp, batch = namespace(A), A.shape[:-2]
    A, K, C, Q, R, S, covariance, bound = (
        linalg.lanes_last(x.reshape(-1, *x.shape[-2:])) for x in (A, *others)
    )
    eps, identity = np.finfo(A.dtype).eps, linalg.identity_like(R)
    whitener = linalg.whiten(covariance, identity)
    seen, F = linalg.adjoint(linalg.matmul(whitener, C)), A - linalg.matmul(K, C)

    def weighed(weights: linalg.Lanes) -> Array:
        """`trace(weights bound)`. The errors of the states cancel in it as the states do."""
        terms = weights.conj() * bound
        return abs(terms.sum(axis=(0, 1))) + eps * abs(terms).sum(axis=(0, 1))

    of_rounding = eps * ((abs(whitener) ** 2).sum(axis=0) * linalg.diagonal(covariance)).sum(axis=0)
    of_covariance = weighed(direct := linalg.outer(seen, seen)) + of_rounding
    # With F = A - K C, an error dX changes T by the share `C (z I - F)^-1 F dX C^H Cov^-1`. So a
    # state's error counts as far as the innovations show that state, which n lags are enough for.
    gramian, _ = sum_series(linalg.adjoint(F), direct, len(A).bit_length())
    error = xp.maximum(of_covariance, xp.sqrt(weighed(gramian) * of_covariance))

    def is_degenerate() -> Array:
        dual = map(linalg.lanes_first, (linalg.adjoint(A), linalg.adjoint(C), Q, R, S))
        return is_singular(Equation.of(pack(*dual), len(A))) & ~(error < 1)

    lift = identity * (eps**0.5 * abs(linalg.diagonal(R)) + np.finfo(A.dtype).tiny)
    causes = {
        Status.INDEFINITE: ~linalg.is_definite(R + lift),
        Status.UNSTABLE: is_unstable(A),
        Status.SINGULAR: xp.cond((error < 1).all(), lambda: error < 0, is_degenerate),
        Status.STALLED: ~(error < 1),
    }
    status = xp.select([*causes.values()], [*causes], Status.SUCCESS)
    return status.reshape(batch), error.reshape(batch)


@compiled(static=1, work=Effort(passes=3000, kernels=50))
def transfer(A: Array, K: Array, C: Array, n_fft: int) -> Array:
    """`I + C (z I - A)^-1 K`, by solves, which keep digits that polynomials would lose."""
    xp, batch, (n, r) = namespace(A), A.shape[:-2], K.shape[-2:]
    dtype, count = np.promote_types(A.dtype, np.complex64), math.prod(batch)
    places = np.arange(n_fft + -n_fft % _FREQUENCIES).reshape(-1, _FREQUENCIES) % n_fft
    points = np.exp(2j * np.pi * places / n_fft).astype(dtype)

    def of_chunk(*chunk: Array) -> Array:
        A, K, C = (xp.repeat(linalg.lanes_last(x)[..., None], _FREQUENCIES, -1) for x in chunk)

        def at(z: Array) -> Array:
            T = linalg.matmul(C, linalg.solve_general(z * linalg.identity_like(A) - A, K))
            return linalg.lanes_first(T + linalg.identity_like(T))

        T = xp.in_turn(xp.checkpoint(at), xp.asarray(points)).swapaxes(0, 1)
        return T.reshape(T.shape[0], places.size, r, r)[:, :n_fft]

    flat = [x.reshape(count, *x.shape[-2:]).astype(dtype) for x in (A, K, C)]
    like = xp.broadcast_to(flat[1][:, None, :1, :1], (count, n_fft, r, r))
    entries = _FREQUENCIES * (n + r) ** 2 + n_fft * r * r // 8
    sizes = max(cpu_lanes(n, n) // _FREQUENCIES, 1), entries
    return map_chunks_anywhere(of_chunk, *sizes, *flat, like=like).reshape(*batch, n_fft, r, r)


@compiled(static=1, work=Effort(passes=50, kernels=20))
def impulse_response(A: Array, K: Array, C: Array, taps: int) -> Array:
    xp = namespace(A)
    later = xp.scan(lambda x, _: (matmul(A, x), matmul(C, x)), K, length=taps)[1]
    first = 0 * later[:1] + np.eye(K.shape[-1], dtype=K.dtype)
    return xp.moveaxis(xp.concatenate([first, later[:-1]]), 0, -3)
