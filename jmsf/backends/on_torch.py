"""The namespace of tensors: PyTorch's own operations, under the names that `on_numpy` has.

Constants stay in NumPy until they meet a tensor. Only `jmsf.torch` imports this.
"""

import functools
import itertools
import math
import sys
import types
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import torch

from jmsf.backends import on_numpy
from jmsf.backends.convolution import banded_taps
from jmsf.backends.tensors import (
    TensorArray,
    as_tensor,
    as_tensors,
    dtype_on,
    in_full_precision,
    is_readable,
)

_HOP = 24  # samples from one window to the next; more would multiply more zeros
_MOST_COPIES = 2  # of each sample, among windows that are one block apart


def __getattr__(name: str) -> Any:
    return getattr(on_numpy, name)


def _or_numpy(function: Callable[..., Any], name: str = "") -> Callable[..., Any]:
    """Wrap a function of tensors, so that arguments without any tensor go to NumPy's instead."""
    in_numpy = functools.reduce(getattr, (name or function.__name__).split("."), on_numpy)

    def call(*arguments: Any, **keywords: Any) -> Any:
        if not any(isinstance(leaf, TensorArray) for leaf in jax.tree.leaves(arguments)):
            return in_numpy(*arguments, **keywords)  # type: ignore[operator]
        result = function(*arguments, **keywords)
        return [*map(TensorArray, result)] if isinstance(result, tuple) else TensorArray(result)

    return call


def _of_arrays(name: str, function: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """PyTorch's function of this name, where all the arguments are arrays."""
    own = function or getattr(torch, name)
    return _or_numpy(lambda *arrays: own(*as_tensors(*arrays)), name)


def _of_one(name: str, function: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """PyTorch's function of this name, where only the first argument is an array."""
    own = function or getattr(torch, name)
    return _or_numpy(lambda array, *others, **named: own(array.tensor, *others, **named), name)


sqrt, cos, sin, arctan2 = map(_of_arrays, ("sqrt", "cos", "sin", "arctan2"))
multiply, outer = map(_of_arrays, ("multiply", "outer"))
matmul = _of_arrays("matmul", functools.partial(in_full_precision, torch.matmul))
remainder, ones_like = map(_of_arrays, ("remainder", "ones_like"))
maximum = _of_arrays("maximum")
roll, diagonal = map(_of_one, ("roll", "diagonal"))
moveaxis = _of_one("moveaxis", torch.movedim)  # which, unlike its alias, has a rule for `vmap`
broadcast_to, full_like = map(_of_one, ("broadcast_to", "full_like"))
trace = _of_one("trace", lambda A: A.diagonal().sum())
tile = _of_one("tile", lambda x, times: x.tile((times,)))
stop_gradient = _of_one("stop_gradient", torch.detach)

# These forms do not wait for the device to tell whether they failed.
solve = _of_arrays("solve", lambda A, B: torch.linalg.solve_ex(A, B).result)
cholesky = _of_arrays("cholesky", lambda S: torch.linalg.cholesky_ex(S).L)
solve_triangular = _of_arrays(
    "solve_triangular", functools.partial(torch.linalg.solve_triangular, upper=False)
)
eigenvectors = _of_one("eigenvectors", lambda S: torch.linalg.eigh(S).eigenvectors)
linalg = types.SimpleNamespace(svd=_of_one("linalg.svd", torch.linalg.svd))


@_or_numpy
def asarray(array: TensorArray, dtype: Any = None) -> torch.Tensor:
    return array.astype(dtype or array.dtype).tensor


@_or_numpy
def zeros_like(array: TensorArray, dtype: Any = None, shape: Any = None) -> torch.Tensor:
    own = dtype_on(array.tensor.device, dtype or array.dtype)
    return array.tensor.new_zeros(array.shape if shape is None else shape, dtype=own)


@_or_numpy
def where(condition: Any, this: Any, other: Any) -> torch.Tensor:
    choices = [x for x in (this, other) if isinstance(x, TensorArray)]
    like = choices[0] if choices else condition.astype(np.result_type(this, other))
    return torch.where(
        as_tensor(condition, like.tensor.device, bool), *as_tensors(this, other, like)[:2]
    )


@_or_numpy
def einsum(subscripts: str, *operands: Any) -> torch.Tensor:
    return in_full_precision(functools.partial(torch.einsum, subscripts), *as_tensors(*operands))


@_or_numpy
def concatenate(arrays: Sequence[Any], axis: int = 0) -> torch.Tensor:
    return torch.cat(as_tensors(*arrays), axis)


@_or_numpy
def stack(arrays: Sequence[Any], axis: int = 0) -> torch.Tensor:
    return torch.stack(as_tensors(*arrays), axis)


def block(rows: list[list[Any]]) -> Any:
    return concatenate([concatenate(row, 1) for row in rows])


@_or_numpy
def split(array: TensorArray, cuts: int | Sequence[int], axis: int = 0) -> tuple[torch.Tensor, ...]:
    size = array.shape[axis]
    ends = [size * k // cuts for k in range(1, cuts)] if isinstance(cuts, int) else cuts
    return array.tensor.split([b - a for a, b in itertools.pairwise([0, *ends, size])], axis)


@_or_numpy
def expand_dims(array: TensorArray, axes: int | Sequence[int]) -> torch.Tensor:
    rising = np.sort(axes, axis=None).astype(int).tolist()
    return functools.reduce(torch.unsqueeze, rising, array.tensor)


@_or_numpy
def pad(array: TensorArray, widths: Sequence, constant_values: float = 0) -> torch.Tensor:
    pairs = [widths] if isinstance(widths[0], int) else widths
    last_first = [width for pair in reversed(pairs) for width in pair]
    return torch.nn.functional.pad(array.tensor, last_first, value=constant_values)


@_or_numpy
def updated(array: Any, index: tuple[slice, ...], values: Any) -> torch.Tensor:
    result, new = as_tensors(array, values)
    result = result.clone()
    result[index] = new
    return result


@_or_numpy
def added(array: Any, index: tuple[Any, ...], values: Any) -> torch.Tensor:
    """For an index that takes all of each axis but its last."""
    old, change = as_tensors(array, values)
    return old.index_add(len(index) - 1, as_tensor(index[-1], old.device, np.int64), change)


def vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    def mapped(*trees: Any) -> Any:
        leaves, structure = jax.tree.flatten(trees)
        device = next(x.tensor.device for x in leaves if isinstance(x, TensorArray))
        layout: list[Any] = []

        def of_tensors(*tensors: torch.Tensor) -> list[torch.Tensor]:
            given = jax.tree.unflatten(structure, map(TensorArray, tensors))
            found, layout[:] = jax.tree.leaves(result := function(*given)), [result]
            return [as_tensor(x, device, x.dtype) for x in found]

        found = torch.vmap(of_tensors)(*(as_tensor(x, device, x.dtype) for x in leaves))
        return jax.tree.unflatten(jax.tree.structure(*layout), map(TensorArray, found))

    return mapped


# The kernels of a wavelet transform.


@_or_numpy
def interleave(first: Any, second: Any, size: int, axis: int) -> torch.Tensor:
    blocks = [x.unflatten(axis, (x.shape[axis] // size, size)) for x in as_tensors(first, second)]
    return torch.cat(blocks, axis + 1).flatten(axis, axis + 1)


@_or_numpy
def slide(taps: Any, x: Any, axis: int, parts: int) -> tuple[torch.Tensor, ...]:
    """As products of a banded matrix with overlapping windows, which beat a convolution."""
    (count, outputs, inputs), rows = taps.shape, as_tensors(x, taps)[0]
    ahead, samples, behind = x.shape[:axis], int(x.shape[axis]), x.shape[axis + 1 :]
    length, columns = samples // inputs - count + 1, math.prod(behind)
    group = -(-length // min(max(length * inputs // _HOP, 1), length))
    rows, spoiled = rows.reshape(math.prod(ahead), samples, *[columns] * bool(behind)), None
    # The banded matrix has zeros, and 0 * NaN would spread a NaN to outputs that do not read it. So
    # unless the data is seen to be finite, each window makes one block, which needs no zeros. For a
    # long filter on a device that would copy the data too often, and NaN is masked instead.
    if not (is_readable(rows) and rows.detach().sum().isfinite()):
        if count <= _MOST_COPIES or is_readable(rows):
            group = 1
        else:
            rows = rows.masked_fill(spoiled := ~rows.isfinite(), 0)
            spoiled = spoiled.unfold(1, count * inputs, inputs).any(-1).unsqueeze(2)
    windows, width = -(-length // group), (group + count - 1) * inputs
    if windows > 1:  # gathered, since the gradient of `unfold` takes several times as long
        starts = torch.arange(windows, device=rows.device) * (group * inputs)
        places = starts[:, None] + torch.arange(width, device=rows.device)
        rows = rows.index_select(1, places.ravel().clamp(max=samples - 1))
    banded = banded_taps(TensorArray.namespace, taps, group, parts).reshape(-1, width)
    matrix, total = as_tensor(banded, rows.device, rows.dtype), math.prod(ahead) * windows
    if behind:
        each = matrix, rows.reshape(total, width, columns)
        products = in_full_precision(lambda A, B: torch.bmm(A.expand(total, -1, -1), B), *each)
    else:
        products = in_full_precision(torch.matmul, rows.reshape(total, width), matrix.T)
    shape, kept = (*ahead, windows * len(matrix) // parts, *behind), length * outputs // parts
    # Copies, since PyTorch would not let a caller write to one of several views.
    pieces = [piece.clone() for piece in products.chunk(parts, 1)] if parts > 1 else [products]
    results = [piece.reshape(shape) for piece in pieces]
    results = [y.narrow(axis, 0, kept) if kept < shape[axis] else y for y in results]
    if spoiled is None:
        return tuple(results)
    spoiled = spoiled.expand(-1, -1, outputs // parts, *[-1] * bool(behind))
    return tuple(y.masked_fill(spoiled.reshape(y.shape), math.nan) for y in results)


TensorArray.namespace = sys.modules[__name__]
