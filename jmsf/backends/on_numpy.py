"""The namespace of NumPy arrays: NumPy, with each name of `on_xla` as plain Python.

Like XLA, and unlike NumPy, a factorization that breaks down gives NaN and does not raise.
"""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.fft
import scipy.linalg
from numpy import ndarray

State = TypeVar("State")

fft = scipy.fft  # which is faster than NumPy's on many short rows
matmul_by_parts, cummax = np.matmul, np.maximum.accumulate

_PLAIN_EINSUM = 2**14  # entries of the operands, below which planning takes longer than summing


def __getattr__(name: str) -> Any:
    found = globals()[name] = getattr(np, name)
    return found


def einsum(subscripts: str, *operands: ndarray) -> ndarray:
    large = sum(operand.size for operand in operands) > _PLAIN_EINSUM
    return np.einsum(subscripts, *operands, optimize=large)


# Control flow.


class _Meter(threading.local):
    steps = 0  # that this thread's loops have taken


meter = _Meter()


def while_loop(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    while unfinished(state):
        state = step(state)
        meter.steps += 1
    return state


def fori_loop(
    first: Any, end: Any, step: Callable[[Any, State], State], state: State, unroll: int = 1
) -> State:
    for index in range(first, end):
        state = step(index, state)
        meter.steps += 1
    return state


def scan(
    step: Callable[[State, Any], tuple[State, Any]],
    state: State,
    inputs: Any = None,
    length: int | None = None,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[State, Any]:
    items, outputs = [None] * length if length else _unstacked(inputs), []
    for item in reversed(items) if reverse else items:
        state, output = step(state, item)
        outputs.append(output)
    meter.steps += len(items) // 3  # a scan's step takes about a third as long as another loop's
    return state, _stacked(outputs[::-1] if reverse else outputs)


def cond(
    chosen: Any, this: Callable[..., State], other: Callable[..., State], *inputs: Any
) -> State:
    return (this if chosen else other)(*inputs)


def platform_dependent(
    *inputs: Any, cpu: Callable[..., State], default: Callable[..., State]
) -> State:
    return cpu(*inputs)


def in_turn(function: Callable[[Any], State], inputs: Any) -> State:
    return _stacked([function(item) for item in _unstacked(inputs)])


def vmap(function: Callable[..., State]) -> Callable[..., State]:
    return lambda *inputs: in_turn(lambda item: function(*item), inputs)


def for_each_matrix(function: Callable[..., ndarray], *matrices: ndarray) -> ndarray:
    batch = matrices[0].shape[:-2]
    flat = [A.reshape(math.prod(batch), *A.shape[-2:]) for A in matrices]
    if not len(flat[0]):  # one set of identities shows the shape of the results
        flat = [np.eye(*A.shape[1:], dtype=A.dtype)[None] for A in flat]
    results = [function(*members) for members in zip(*flat, strict=True)]
    shape = batch + results[0].shape
    stacked = results[0] if len(results) == 1 else np.array(results)
    return np.broadcast_to(stacked, shape) if 0 in batch else stacked.reshape(shape)


def _unstacked(tree: Any) -> list[Any]:
    if isinstance(tree, ndarray):
        return list(tree)
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, item) for item in zip(*leaves, strict=True)]


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees) if trees else None


# Hints to a compiler or to differentiation, of which there is neither here.


def _unchanged(value: State) -> State:
    return value


stop_gradient = checkpoint = barrier = _unchanged


def linear_solve(
    apply: Callable, right: ndarray, solve: Callable, transpose_solve: Callable
) -> ndarray:
    return solve(apply, right)


# Slices and updates.


def slice_in_dim(array: ndarray, start: int, stop: int, axis: int = 0) -> ndarray:
    return array[(slice(None),) * (axis % array.ndim) + (slice(start, stop),)]


def dynamic_slice_in_dim(array: ndarray, start: Any, size: int, axis: int = 0) -> ndarray:
    start = min(start, array.shape[axis] - size)
    return slice_in_dim(array, start, start + size, axis)


def dynamic_update_slice_in_dim(array: ndarray, part: ndarray, start: Any, axis: int) -> ndarray:
    return updated(array, (slice(None),) * axis + (slice(start, start + part.shape[axis]),), part)


def take_clipped(array: ndarray, places: ndarray, axis: int) -> ndarray:
    return array.take(places, axis, mode="clip")


def by_parts(gather: Callable[[ndarray], ndarray], array: ndarray) -> ndarray:
    return gather(array)


def updated(array: ndarray, index: Any, values: Any) -> ndarray:
    result = array.copy()
    result[index] = values
    return result


def padded_like(old: ndarray, corner: ndarray) -> ndarray:
    return updated(old, tuple(map(slice, corner.shape)), corner)


def added(array: ndarray, index: Any, values: Any) -> ndarray:
    result = array.copy()
    np.add.at(result, index, values)
    return result


def row_at(array: ndarray, index: Any) -> ndarray:
    return array[index]


def minus_mirror(rows: ndarray, weight: ndarray, others: ndarray, last: Any) -> ndarray:
    result = rows.copy()
    result[: last + 1] -= weight * others[last::-1].conj()
    return result


def sum_down_diagonals(M: ndarray, size: int) -> ndarray:
    result = M.copy()
    for start in range(size, len(M), size):
        result[start : start + size, size:] += result[start - size : start, :-size]
    return result


def from_parts(real: ndarray, imaginary: ndarray) -> ndarray:
    return real + 1j * imaginary


def rsqrt(values: ndarray) -> ndarray:
    return 1 / np.sqrt(values)


# On a small array, NumPy's own forms of these spend most of their time on their arguments.


def pad(array: ndarray, widths: Sequence, mode: Any = "constant", **options: Any) -> ndarray:
    if mode != "constant" or options or isinstance(widths[0], int):
        return np.pad(array, widths, mode, **options)
    sides = list(zip(array.shape, widths, strict=True))
    result = np.zeros([before + size + after for size, (before, after) in sides], array.dtype)
    result[tuple(slice(before, before + size) for size, (before, _) in sides)] = array
    return result


def split(array: ndarray, cuts: int | Sequence[int], axis: int = 0) -> list[ndarray]:
    size = array.shape[axis]
    ends = [size * k // cuts for k in range(1, cuts)] if isinstance(cuts, int) else cuts
    return [slice_in_dim(array, *part, axis) for part in itertools.pairwise([0, *ends, size])]


def select(conditions: Sequence[ndarray], choices: Sequence[int], default: Any) -> ndarray:
    result = np.full(np.shape(conditions[0]), default)
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        result[condition] = choice
    return result


# Linear algebra on one matrix. LAPACK stores columns, so it is given each matrix transposed.


@functools.cache
def _routines(dtype: np.dtype) -> tuple[Callable, Callable]:
    potrf = scipy.linalg.get_lapack_funcs("potrf", dtype=dtype)
    return potrf, scipy.linalg.get_blas_funcs("trsm", dtype=dtype)


def cholesky(S: ndarray) -> ndarray:
    upper, failed = _routines(S.dtype)[0](S.T)
    return np.full_like(S, np.nan) if failed else upper.T


def solve_triangular(
    T: ndarray, B: ndarray, *, lower: bool = True, left: bool = True, adjoint: bool = False
) -> ndarray:
    if not B.size:
        return B
    trsm = _routines(np.promote_types(T.dtype, B.dtype))[1]
    return trsm(1, T.T, B.T, side=left, lower=not lower, trans_a=2 * adjoint).T


def solve(A: ndarray, B: ndarray) -> ndarray:
    try:
        return np.linalg.solve(A, B)
    except np.linalg.LinAlgError:
        return B * np.nan


def eigvalsh(S: ndarray) -> ndarray:
    return np.linalg.eigvalsh(S) if np.isfinite(S).all() else S[0].real * np.nan


def eigenvectors(S: ndarray) -> ndarray:
    finite = np.isfinite(S).all(axis=(-2, -1), keepdims=True)
    return np.where(finite, np.linalg.eigh(np.where(finite, S, 0))[1], np.nan)


def schur(A: ndarray) -> tuple[ndarray, ndarray]:
    if not np.isfinite(A).all():
        return (A * np.complex64(np.nan),) * 2
    T, U = scipy.linalg.schur(A, check_finite=False)
    if np.iscomplexobj(A):  # sorted, for the reason that `qr_iteration` gives
        move = scipy.linalg.get_lapack_funcs("trexc", (T,))
        for place in range(1, len(A)):
            least = place + abs(T.diagonal()[place - 1 :]).argmin()
            T, U, _ = move(T, U, least, place, overwrite_a=True, overwrite_q=True)
        return T, U
    # The real form takes a third of the time. Each of its 2 x 2 blocks is [[a, b], [c, a]], with
    # the eigenvector (sqrt(b c), c). SciPy's rsf2csf would rotate them one by one, in Python.
    T, U, i = T + np.complex64(0), U + np.complex64(0), np.flatnonzero(T.diagonal(-1))
    x, y = np.sqrt(T[i, i + 1] * T[i + 1, i]), T[i + 1, i]
    c, s = np.array([x, y]) / np.hypot(abs(x), abs(y))
    for M, p, q in (T, c, s), (U, c, s), (T.T, c.conj(), s.conj()):
        left, right = M[:, i], M[:, i + 1]
        M[:, i], M[:, i + 1] = left * p + right * q, right * p.conj() - left * q.conj()
    return np.triu(T), U


def eig(A: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    values, left, right = scipy.linalg.eig(A, left=True)
    return values, left.astype(values.dtype), right.astype(values.dtype)


# The kernels of a wavelet transform.


def interleave(first: ndarray, second: ndarray, size: int, axis: int) -> ndarray:
    ahead, length, behind = first.shape[:axis], first.shape[axis], first.shape[axis + 1 :]
    # Viewed as one opaque item, a short block is copied far faster than number by number.
    block = np.dtype((np.void, size * math.prod(behind) * first.itemsize))
    both = np.empty((*ahead, 2 * length, *behind), first.dtype)
    if both.size:
        items = both.reshape(-1).view(block)
        items[::2], items[1::2] = first.ravel().view(block), second.ravel().view(block)
    return both


def slide(taps: ndarray, x: ndarray, axis: int, parts: int) -> list[ndarray]:
    """As products of the taps with overlapping windows, which are views of `x`."""
    count, outputs, inputs = taps.shape
    ahead, samples, behind = x.shape[:axis], x.shape[axis], x.shape[axis + 1 :]
    length, width, row = samples // inputs - count + 1, count * inputs, math.prod(behind)
    result = *ahead, length * outputs // parts, *behind
    if not x.size:
        return [np.zeros(result, x.dtype)] * parts
    x, step, shape = np.ascontiguousarray(x), row * x.itemsize, (math.prod(ahead), length)
    strides = samples * step, inputs * step
    weights = taps.swapaxes(0, 1).reshape(parts, -1, width)
    if row > 1:
        windows = ndarray((*shape, width, row), x.dtype, x, 0, (*strides, step, x.itemsize))
        return [(part @ windows).reshape(result) for part in weights]
    # BLAS takes no rows that overlap, so the windows are copied, each as one opaque item.
    windows = ndarray(shape, np.dtype((np.void, width * step)), x, 0, strides)
    rows = windows.copy().view(x.dtype).reshape(-1, width)
    return [(rows @ part.T).reshape(result) for part in weights]
