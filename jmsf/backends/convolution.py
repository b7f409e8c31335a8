"""The kernel of a wavelet transform under XLA, and its derivative."""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmsf.backends.banded_taps import banded_taps
from jmsf.core.jax_details import SymbolicZero

_PRODUCT_WIDTH = 16  # inputs to a row of a matrix product, below which its kernel idles


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def slide(taps: Array, x: Array, axis: int, parts: int) -> list[Array]:
    """`sum_j taps[j] @ block[m + j]` for each m, where `x` holds the blocks end to end on `axis`.

    The rows of the taps are cut into equal parts, and each part's results lie end to end too.
    """
    count, outputs, inputs = taps.shape
    if inputs >= _PRODUCT_WIDTH:
        return _as_products(taps, x, axis, parts, group=1)
    ahead, behind = x.shape[:axis], x.shape[axis + 1 :]
    blocks = x.reshape(*ahead, x.shape[axis] // inputs, inputs, *behind)
    length = blocks.shape[axis] - count + 1
    shape = *ahead, length * outputs // parts, *behind
    if not behind:
        signals, layout = lax.collapse(blocks[None], 0, axis + 1), ("NWC", "WOI", "NWC")
        whole = lax.conv_general_dilated(
            signals, taps, (1,), "VALID", dimension_numbers=layout, precision="highest"
        )
        return [part.reshape(shape) for part in jnp.split(whole, parts, axis=-1)]

    # Whole rows at a time, which vectorizes as it stands.
    def term(part: Array, j: int, i: int) -> Array:
        shifted = lax.slice_in_dim(blocks, j, j + length, axis=axis)
        return part[j, :, i] * lax.slice_in_dim(shifted, i, i + 1, axis=axis + 1)

    weights = jnp.expand_dims(taps, range(3, 3 + len(behind)))
    return [
        functools.reduce(
            operator.add, (term(part, j, i) for j in range(count) for i in range(inputs))
        ).reshape(shape)
        for part in jnp.split(weights, parts, axis=1)
    ]


def _change(axis: int, parts: int, given: tuple, changes: tuple) -> tuple[list[Array], list[Any]]:
    """By matrix products, whose transposes are up to 25 times faster than those of the sums."""
    (taps, x), (count, _, inputs) = given, given[0].shape
    group = 1 if inputs >= _PRODUCT_WIDTH else max(count - 1, _PRODUCT_WIDTH // inputs)
    terms = [
        _as_products(*pair, axis, parts, group)
        for pair in ((changes[0], x), (taps, changes[1]))
        if SymbolicZero not in map(type, pair)
    ]
    return slide(taps, x, axis, parts), jax.tree.map(
        lambda *x: functools.reduce(jnp.add, x), *terms
    )


slide.defjvp(_change, symbolic_zeros=True)


def _as_products(taps: Array, x: Array, axis: int, parts: int, group: int) -> list[Array]:
    """A banded matrix makes each `group` of output blocks from one window of the input."""
    count, outputs, inputs = taps.shape
    ahead, behind = x.shape[:axis], x.shape[axis + 1 :]
    length, span = x.shape[axis] // inputs - count + 1, group + count - 1
    windows, reach, hop = -(-length // group), -(-span // group), group * inputs
    rows = x.reshape(math.prod(ahead), x.shape[axis], math.prod(behind))
    rows = jnp.pad(rows, ((0, 0), (0, (windows + reach - 1) * hop - x.shape[axis]), (0, 0)))
    rows = rows.reshape(rows.shape[0], windows + reach - 1, hop, rows.shape[-1])
    pieces = [rows[:, k : k + windows, : span * inputs - k * hop] for k in range(reach)]
    stacked = lax.collapse(jnp.concatenate(pieces, axis=2), 0, 2)

    results = []
    for matrix in banded_taps(jnp, taps, group, parts):
        if behind:
            matrices = jnp.broadcast_to(matrix, (stacked.shape[0], *matrix.shape))
            product = jnp.matmul(matrices, stacked, precision="highest")
        else:
            product = jnp.matmul(stacked[..., 0], matrix.T, precision="highest")
        whole = product.reshape(*ahead, windows * len(matrix), *behind)
        results.append(lax.slice_in_dim(whole, 0, length * outputs // parts, axis=axis))
    return results
