"""The namespace of JAX arrays: `jax.numpy`, and what an algorithm needs beyond it."""

import functools
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmsf.backends import convolution, loops, qr_iteration
from jmsf.backends.mapping import for_each_matrix

# GPUs would otherwise round float32 products to TF32.
matmul = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")

while_loop, fori_loop, scan, cond = loops.while_loop, loops.fori_loop, loops.scan, loops.cond
platform_dependent = loops.platform_dependent
in_turn, vmap, slide = lax.map, jax.vmap, convolution.slide

slice_in_dim = lax.slice_in_dim
dynamic_slice_in_dim = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
dynamic_update_slice_in_dim = lax.dynamic_update_slice_in_dim
from_parts, rsqrt, cummax = lax.complex, lax.rsqrt, lax.cummax

stop_gradient, checkpoint, barrier = lax.stop_gradient, jax.checkpoint, lax.optimization_barrier
linear_solve = lax.custom_linear_solve


def _sequential(routine: Callable[..., Any], **defaults: Any) -> Callable[..., Any]:
    """Each LAPACK routine comes through here, so that `vmap` cannot batch it on a CPU."""

    @functools.partial(jax.jit, static_argnums=0)
    def run(options: tuple[tuple[str, Any], ...], *operands: Array) -> Any:
        return for_each_matrix(lambda *operands: routine(*operands, **dict(options)), *operands)

    return lambda *operands, **options: run(tuple((defaults | options).items()), *operands)


cholesky = _sequential(lax.linalg.cholesky, symmetrize_input=False)
eigvalsh, eig = _sequential(jnp.linalg.eigvalsh), _sequential(lax.linalg.eig)
_solve, _solve_triangular = _sequential(jnp.linalg.solve), _sequential(lax.linalg.triangular_solve)
linalg = types.SimpleNamespace(
    norm=jnp.linalg.norm,
    pinv=_sequential(jnp.linalg.pinv),
    qr=_sequential(jnp.linalg.qr),
    svd=_sequential(jnp.linalg.svd),
)


_eigh = _sequential(jnp.linalg.eigh)


def __getattr__(name: str) -> Any:
    return getattr(jnp, name)


@jax.custom_jvp
def eigenvectors(S: Array) -> Array:
    """The eigenvectors of real symmetric matrices, as columns, by rising eigenvalue."""
    return _eigh(S)[1]


@eigenvectors.defjvp
def _eigenvectors_change(given: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    """`dv_j = sum_i v_i (v_i^T dS v_j) / (w_j - w_i)`, but with no term for equal eigenvalues.

    JAX's own rule divides by zero there, and its NaN spoils the other eigenvectors too.
    """
    V = eigenvectors(*given)
    values = (V * matmul(*given, V)).sum(axis=-2, keepdims=True)
    gaps, size = values - values.mT, abs(values).max(axis=-1, keepdims=True)
    apart = abs(gaps) > 30 * jnp.finfo(V.dtype).eps * size
    weights = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
    return V, matmul(V, weights * matmul(V.mT, matmul(*changes, V)))


def schur(A: Array) -> tuple[Array, Array]:
    """`T` and `U` of the complex Schur form `A = U T U^H`, for one matrix."""
    return for_each_matrix(qr_iteration.schur, A.astype(jnp.promote_types(A.dtype, jnp.complex64)))


def updated(array: Array, index: Any, values: Any) -> Array:
    """A copy of `array` with `values` at `index`."""
    return array.at[index].set(values)


def padded_like(old: Array, corner: Array) -> Array:
    """`corner` filled up with zeros to the shape of `old`, which has those zeros already."""
    widths = [(0, whole - part) for whole, part in zip(old.shape, corner.shape, strict=True)]
    return platform_dependent(
        old,
        corner,
        cpu=lambda old, corner: lax.dynamic_update_slice(old, corner, (0,) * old.ndim),
        default=lambda _, corner: jnp.pad(corner, widths),  # which fuses with the next step
    )


def take_clipped(array: Array, places: Array, axis: int) -> Array:
    """The entries at these `places` along an axis. One beyond either end stands for that end."""
    index = (slice(None),) * axis + (places,)
    return by_parts(lambda x: x.at[index].get(mode="clip", wrap_negative_indices=False), array)


def by_parts(gather: Callable[[Array], Array], array: Array) -> Array:
    """`gather(array)`, on a GPU for the real and the imaginary part of complex128 in turn.

    The derivative of a gather is a scatter, and a GPU scatters complex128 one place at a time.
    """
    if array.dtype != jnp.complex128:
        return gather(array)
    apart = lambda array: lax.complex(gather(array.real), gather(array.imag))  # noqa: E731
    return platform_dependent(array, cpu=gather, default=apart)


def with_rows(array: Array, places: Array, rows: Array) -> Array:
    """A copy of `array` with `rows` at these `places`. One past the end is not written."""

    def scatter(array: Array, rows: Array) -> Array:
        return array.at[places].set(rows, mode="drop")

    def gather(array: Array, rows: Array) -> Array:
        numbers = jnp.arange(rows.shape[0], dtype=jnp.int32)
        source = scatter(jnp.full(array.shape[0], -1, jnp.int32), numbers)
        is_new = jnp.expand_dims(source >= 0, range(1, array.ndim))
        return jnp.where(is_new, jnp.take(rows, source, 0, mode="clip"), array)

    if array.dtype != jnp.complex128:
        return scatter(array, rows)
    return platform_dependent(array, rows, cpu=scatter, default=gather)  # as in `by_parts`


def added(array: Array, index: Any, values: Any) -> Array:
    """A copy of `array` with `values` added at `index`, as often as a place is listed."""
    return array.at[index].add(values)


def row_at(array: Array, index: Any) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def minus_mirror(rows: Array, weight: Array, others: Array, last: Any) -> Array:
    """Row k less `weight` times the conjugate of row `last - k` of the `others`, up to k = last."""
    padded = jnp.pad(others[::-1].conj(), ((0, len(others)), (0, 0)))
    return rows - weight * dynamic_slice_in_dim(padded, len(others) - 1 - last, len(others))


def sum_down_diagonals(M: Array, size: int) -> Array:
    """Each block of this `size`, plus all those that lie diagonally above it to the left."""

    def shifted(rows: Array, by: int) -> Array:
        return jnp.pad(rows[:, :-by], ((0, 0), (by, 0), (0, 0)))

    def add_row(start: Array, M: Array) -> Array:
        above, own = jnp.split(dynamic_slice_in_dim(M, start * size, 2 * size), 2)
        # Without the barrier, XLA would copy all of M in order to update one row.
        new = barrier(own + shifted(above, size))
        return lax.dynamic_update_slice_in_dim(
            M, new, (start + 1) * size, 0, allow_negative_indices=False
        )

    def row_by_row(M: Array) -> Array:
        return fori_loop(0, len(M) // size - 1, add_row, M)

    def without_a_loop(M: Array) -> Array:
        for by in (size << k for k in range((len(M) // size - 1).bit_length())):
            M = M + jnp.pad(shifted(M[:-by], by), ((by, 0), (0, 0), (0, 0)))
        return M

    return platform_dependent(M, cpu=row_by_row, default=without_a_loop)


def solve(A: Array, B: Array) -> Array:
    """`A^-1 B`, for one matrix `A`, and a matrix or a vector `B`."""
    return _solve(A, B.reshape(len(B), -1)).reshape(B.shape)


def solve_triangular(
    T: Array, B: Array, *, lower: bool = True, left: bool = True, adjoint: bool = False
) -> Array:
    """`T^-1 B`, or if not `left` then `B T^-1`, with `T^H` in place of `T` if `adjoint`."""
    return _solve_triangular(
        T, B, left_side=left, lower=lower, transpose_a=adjoint, conjugate_a=adjoint
    )


def matmul_by_parts(A: Array, B: Array) -> Array:
    """`A B`. XLA's CPU kernel for complex products is much slower than four real ones."""
    if not jnp.iscomplexobj(A):
        return matmul(A, B)
    rows, columns = jnp.concatenate([A.real, A.imag], -2), jnp.concatenate([B.real, B.imag], -1)
    halves = jnp.split(matmul(rows, columns), 2, -2)
    (re_re, re_im), (im_re, im_im) = (jnp.split(half, 2, -1) for half in halves)
    return lax.complex(re_re - im_im, re_im + im_re)


def interleave(first: Array, second: Array, size: int, axis: int) -> Array:
    """Blocks of `size` entries along `axis`, from each array in turn."""
    ahead, length, behind = first.shape[:axis], first.shape[axis], first.shape[axis + 1 :]
    blocks = [x.reshape(*ahead, length // size, size, *behind) for x in (first, second)]
    return jnp.concatenate(blocks, axis + 1).reshape(*ahead, 2 * length, *behind)
