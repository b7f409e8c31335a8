"""The semidefinite product filter that is nearest to a given one.

It is `Q + Y` for the `Y` that makes this least while the block Toeplitz matrix `T(Y)` stays
semidefinite: the dual problem. Newton's method follows the path of a log-determinant barrier to it.
With `W = T(Y)^-1`, the path has `Q + Y = weight * (sums along the block diagonals of W)`, which is
definite on the circle. So every point on it is an answer, with a known excess in distance.

To keep a half-band filter's even lags, only the odd lags of `Y` are added to `Q`. Its even lags are
then the multipliers of that constraint.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import adjoint, matmul, namespace
from jmsf.core.arguments import as_operand, check_finite
from jmsf.core.arrays import is_traced, x64_enabled
from jmsf.core.limits import MAX_DENSE_UNKNOWNS, check_size
from jmsf.core.overflow import check_variances
from jmsf.factorization.bauer.toeplitz import leading_blocks
from jmsf.factorization.noise import Noise
from jmsf.factorization.scaling import Scaled
from jmsf.factorization.solvers.doubling import double
from jmsf.polynomial.circle import two_sided
from jmsf.polynomial.shapes import block_shape
from jmsf.runtime.autodiff import refusing_derivatives
from jmsf.runtime.chunks import as_flat, map_chunks_anywhere
from jmsf.runtime.compilation import compiled
from jmsf.runtime.devices import on_shards
from jmsf.runtime.timing import Effort

_EXCESS = 2e-4  # of the distance over the least, which also leaves the answer clearly definite
_MAX_STEPS = 300  # the weight falls tenfold about every five, and by 1e-16 at most
_NO_DERIVATIVE = "nearest_product_filter has no derivative. Use jax.lax.stop_gradient on Q."
_STEP_SIZES = 0.8 ** np.arange(-3, 40)


class _Path(NamedTuple):
    dual: Array
    weight: Array
    best: Array  # the nearest product filter so far that is known to be definite
    steps: Array
    running: Array


def nearest_product_filter(Q: ArrayLike, *, half_band: bool = False) -> Array:
    """The positive semidefinite product filter nearest to `Q`, in the L2 norm on the circle.

    The distance is within 0.1% of the least, or within about 1e-7 of the size of `Q`. The answer
    is just definite, so `factorize` accepts it. A semidefinite `Q` comes back as it is, and so
    does any valid group of channels that is unrelated to the others.

    Args:
        Q: `Q_0 ... Q_n`, of shape (..., n + 1, r, r), or (n + 1,) if scalar.
        half_band: Whether the answer must have `P_0 = I` and zeros at its other even lags, so that
            its factor is an orthogonal lowpass filter.

    Returns:
        An array like `Q`. It has no derivative.

    Example:
        >>> jmsf.nearest_product_filter([1, 1]).round(2).tolist()
        [1.33, 0.67]
    """
    given = as_operand(Q, "Q")
    *_, taps, r, _ = block_shape(given.shape, "Q")
    check_size("the number of two-sided entries of Q", (2 * taps - 1) * r * r, MAX_DENSE_UNKNOWNS)
    check_finite(given, "Q")
    check_variances(given, "Q")
    # Single precision would end the path far too early, but a trace cannot leave it.
    with jax.enable_x64(x64_enabled() or not is_traced(given)):
        given = refusing_derivatives(given, _NO_DERIVATIVE) if is_traced(given) else given
        return on_shards(_project, (given,), range(given.ndim - 3), (bool(half_band),))


def distance(P: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """The L2 norm of `P - Q` on the circle, relative to that of `Q`, per problem."""
    weights = np.where(np.arange(Q.shape[-3]) == 0, 1, 2)[:, None, None]
    change, size = ((weights * np.abs(A) ** 2).sum(axis=(-3, -2, -1)) for A in (P - Q, Q))
    return np.sqrt(change / np.where(size > 0, size, 1))


@compiled(static=1, work=Effort(passes=3e5, kernels=300))
def _project(Q: Array, half_band: bool) -> Array:
    flat = as_flat(Q, Q.shape)
    lag, i, j = np.indices(flat.shape[1:])
    free = (lag % 2 == 1) | (not half_band)
    flat = namespace(Q).where(free, flat, ((lag == 0) & (i == j)).astype(Q.dtype))
    wide = np.promote_types(Q.dtype, float) if x64_enabled() else Q.dtype
    project = functools.partial(_project_chunk, free=free, noise=Noise.of(None, Q.dtype))
    work = (2 * flat.shape[1] * flat.shape[2] ** 2) ** 2
    flat = flat.astype(wide)
    return map_chunks_anywhere(project, 1, work, flat, like=flat).astype(Q.dtype).reshape(Q.shape)


def _project_chunk(Q: Array, free: np.ndarray, noise: Noise) -> Array:
    xp = namespace(Q)
    if len(Q) == 1:  # vmap would make selections of every array in the loop
        return _project_groups(Q[0], free, noise)[None]
    return xp.vmap(functools.partial(_project_groups, free=free, noise=noise))(Q)


def _project_groups(Q: Array, free: np.ndarray, noise: Noise) -> Array:
    """Groups of channels that are unrelated to each other are separate problems.

    Each is solved in its own units, or the accuracy that suits a loud one would swamp a quiet one.
    """
    xp, r = namespace(Q), Q.shape[-1]
    related = Q.any(axis=0) | Q.any(axis=0).T | np.eye(r, dtype=bool)
    for _ in range((r - 1).bit_length()):
        related = (related[:, :, None] & related[None]).any(axis=1)
    identity = (np.arange(len(Q)) == 0)[:, None, None] & np.eye(r, dtype=bool)

    def project(channel: Array, P: Array) -> Array:
        group = related[channel]
        leads = group.argmax() == channel  # so that each group is taken once
        inside = group[:, None] & group[None]
        root = xp.sqrt(xp.where(inside, abs(Q), 0).max())
        unit = xp.where(root > 0, root, 1)
        alone = xp.where(inside, xp.barrier(Q / unit) / unit, identity.astype(Q.dtype))

        def moved() -> Array:
            needed = leads & ~_is_semidefinite(alone, noise)  # vmap runs this for every channel
            found = xp.barrier(_nearest(alone, free, needed, noise) * unit) * unit
            return xp.where(inside & needed & free, found, P)

        return xp.cond(leads, moved, lambda: P)

    return xp.fori_loop(0, r, project, Q)


def _is_semidefinite(Q: Array, noise: Noise) -> Array:
    xp = namespace(Q)
    scaled = Scaled.of(linalg.from_polynomials(Q[None]))
    # Cholesky's method breaks down unless P is definite to rounding. This lift is half of what
    # factorize allows.
    lifted = scaled.P + noise.limit / 2 * linalg.identity_like(scaled.P)
    has_variance = (xp.diagonal(Q[0]).real > 0) | ~(Q.any(axis=(0, 1)) | Q.any(axis=(0, 2)))
    fine = double(lifted).evidence.converged & (scaled.skew <= noise.limit)
    return fine[0] & has_variance.all()


def _nearest(Q: Array, free: np.ndarray, needed: Array, noise: Noise) -> Array:
    xp = namespace(Q)
    P = _follow_path(xp.updated(Q, 0, (Q[0] + adjoint(Q[0])) / 2), free, needed)
    # Each margin is enough to stay clear of the circle after rounding to the caller's precision.
    if not free.all():  # P_0 must stay, so the other lags shrink, also by what the even ones missed
        missed = xp.where(free, 0, abs(P - Q)).sum(axis=(0, 2)).max() / Q[0].diagonal().real.min()
        return P * (1 - 4 * noise.clearance - 2 * missed)
    return xp.updated(P, 0, P[0] * (1 + 4 * noise.clearance * xp.eye(len(P[0]), dtype=P.dtype)))


def _follow_path(given: Array, free: np.ndarray, needed: Array) -> Array:
    xp = namespace(given)
    taps, r, _ = given.shape
    size = xp.linalg.norm(two_sided(given)).astype(given.dtype)
    Q, identity = given / size, xp.eye(taps * r, dtype=given.dtype)
    moves = np.diag(two_sided(free.astype(size.real.dtype)).ravel())

    def advance(path: _Path) -> _Path:
        Y, weight = path.dual, path.weight
        whitener = xp.solve_triangular(xp.cholesky(leading_blocks(Y, taps, taps)), identity)
        W = matmul(adjoint(whitener), whitener)
        sums, curvature = _diagonal_sums(W, r), _curvature(W, r)
        scale = weight.astype(Q.dtype)
        hessian = moves + scale * curvature
        slope = scale * sums - adjoint(two_sided(Q + free * Y))
        L = xp.cholesky((hessian + adjoint(hessian)) / 2)
        both = xp.solve_triangular(L, xp.solve_triangular(L, slope.reshape(-1, 1)), adjoint=True)
        both = both.reshape(slope.shape)
        dY = (both + adjoint(both[::-1]))[taps - 1 :] / 2

        # The objective along the step, exactly, from the eigenvalues of T(dY) against T(Y).
        relative = matmul(matmul(whitener, leading_blocks(dY, taps, taps)), adjoint(whitener))
        growth = xp.eigvalsh(relative)
        t = _STEP_SIZES.astype(growth.dtype)
        change = t * _inner(Q + free * Y, dY) + t**2 / 2 * _inner(free * dY, dY)
        change = change - weight * xp.log1p(t[:, None] * growth[None]).sum(axis=1)
        length = xp.asarray(t)[xp.where(xp.isnan(change), np.inf, change).argmin()].astype(Q.dtype)
        # This is Q + Y + dY. Near the path it comes from a definite matrix, whatever the rounding.
        P = scale * _diagonal_sums(W - matmul(matmul(adjoint(whitener), relative), whitener), r)
        P, near = (P + adjoint(P[::-1]))[taps - 1 :] / 2, abs(growth).max() < 0.9
        better = near & ~(_inner(P - Q, P - Q) > _inner(path.best - Q, path.best - Q))
        close = near & (weight * taps * r <= _EXCESS * _inner(free * (Y + dY), Y + dY))
        return _Path(
            Y + length * dY,
            xp.where(near, weight / 10, weight),
            xp.where(better, P, path.best),
            path.steps + 1,
            # Rounding ends the path too, once the weight is near the precision.
            ~close & xp.isfinite(growth).all() & (weight > np.finfo(Q.dtype).eps / 4),
        )

    start = xp.updated(xp.zeros_like(Q), 0, identity[:r, :r])
    weight = xp.ones_like(size.real) / taps
    path = _Path(start, weight, Q * np.nan, xp.zeros_like(needed, np.int32), needed)
    return size * xp.while_loop(lambda p: p.running & (p.steps < _MAX_STEPS), advance, path).best


def _diagonal_sums(W: Array, r: int) -> Array:
    """The sums of the blocks at each lag: for `W = T(Y)^-1`, the gradient of `log det T(Y)`."""
    xp = namespace(W)
    taps = len(W) // r
    lags = xp.arange(taps)[None] - xp.arange(taps)[:, None]
    blocks = W.reshape(taps, r, taps, r).swapaxes(1, 2)
    return xp.added(xp.zeros((2 * taps - 1, r, r), W.dtype), lags + taps - 1, blocks)


def _curvature(W: Array, r: int) -> Array:
    """Minus the Hessian of `log det T(Y)` by the two-sided lags of Y."""
    xp = namespace(W)
    taps = len(W) // r
    blocks, lags = W.reshape(taps, r, taps, r).transpose(1, 3, 0, 2), np.arange(1 - taps, taps)
    # Entry (k a b, l c d) is the correlation of W[a, c] with W[b, d] at the shift (k, l).
    spectra = xp.fft.fft2(blocks.astype(xp.result_type(W.dtype, 1j)), (2 * taps, 2 * taps))
    products = spectra.conj()[:, None, :, None] * spectra[None, :, None, :]
    correlations = xp.fft.ifft2(products).conj()[..., lags[:, None], lags[None]]
    curvature = correlations.transpose(4, 0, 1, 5, 2, 3).reshape(len(lags) * r * r, -1)
    return curvature if np.iscomplexobj(W) else curvature.real


def _inner(A: Array, B: Array) -> Array:
    return (two_sided(A).conj() * two_sided(B)).real.sum()
