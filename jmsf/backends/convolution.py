"""The kernel of a wavelet transform under XLA, its derivative, and its matrix."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from jmsf.backends import loops
from jmsf.core import jax_details
from jmsf.core.arrays import Values
from jmsf.core.jax_details import SymbolicZero

Taps = Inexact[Array, "count outputs inputs"]
Signals = Inexact[Array, "signals blocks inputs"]

_PRODUCT_WIDTH = 16  # inputs to a row of a matrix product, below which its kernel idles


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def slide(taps: Taps, x: Inexact[Values, "*shape"], axis: int, parts: int) -> list[Array]:
    """`sum_j taps[j] @ block[m + j]` for each m, where `x` holds the blocks end to end on `axis`.

    The rows of the taps are cut into equal parts, and each part's results lie end to end too.
    """
    if taps.shape[-1] >= _PRODUCT_WIDTH:
        return _as_products(taps, x, axis, parts, group=1)
    if axis < x.ndim - 1:
        return _as_sums(taps, x, axis, parts)
    *ahead, samples = x.shape
    signals = x.reshape(math.prod(ahead), samples // taps.shape[-1], taps.shape[-1])
    (whole,) = _convolution.bind(*loops.varying_alike((taps, signals)))
    shape = *ahead, whole.shape[1] * whole.shape[2] // parts
    return [part.reshape(shape) for part in jnp.split(whole, parts, axis=-1)]


def _as_sums(taps: Taps, x: Inexact[Values, "*shape"], axis: int, parts: int) -> list[Array]:
    """Whole rows at a time, which vectorizes as it stands."""
    (count, outputs, inputs), ahead, behind = taps.shape, x.shape[:axis], x.shape[axis + 1 :]
    blocks = x.reshape(*ahead, x.shape[axis] // inputs, inputs, *behind)
    length = blocks.shape[axis] - count + 1

    def term(part: Array, j: int, i: int) -> Array:
        shifted = lax.slice_in_dim(blocks, j, j + length, axis=axis)
        return part[j, :, i] * lax.slice_in_dim(shifted, i, i + 1, axis=axis + 1)

    weights = jnp.expand_dims(taps, range(3, 3 + len(behind)))
    return [
        functools.reduce(
            operator.add, (term(part, j, i) for j in range(count) for i in range(inputs))
        ).reshape(*ahead, length * outputs // parts, *behind)
        for part in jnp.split(weights, parts, axis=1)
    ]


def _change(axis: int, parts: int, given: tuple, changes: tuple) -> tuple[list[Array], list[Any]]:
    """The derivative as matrix products, which transpose up to 25 times faster than the sums."""
    (taps, x), (count, _, inputs) = given, given[0].shape
    group = 1 if inputs >= _PRODUCT_WIDTH else max(count - 1, _PRODUCT_WIDTH // inputs)
    terms = [
        _as_products(*pair, axis, parts, group)
        for pair in ((changes[0], x), (taps, changes[1]))
        if SymbolicZero not in map(type, pair)
    ]
    total = jax.tree.map(lambda *x: functools.reduce(jnp.add, x), *terms)
    return slide(taps, x, axis, parts), total


slide.defjvp(_change, symbolic_zeros=True)


def _as_products(
    taps: Taps, x: Inexact[Values, "*shape"], axis: int, parts: int, group: int
) -> list[Array]:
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


# XLA's convolution, as a primitive with its own rule for `vmap`. For a batch of taps JAX would make
# it a grouped convolution, whose time on a CPU grows with the square of the batch.


def _convolve(taps: Taps, signals: Signals) -> list[Array]:
    """From (signals, blocks, inputs) to (signals, fewer blocks, outputs)."""
    options: Any = {"dimension_numbers": ("NWC", "WOI", "NWC"), "precision": "highest"}
    return [lax.conv_general_dilated(signals, taps, (1,), "VALID", **options)]


def _convolve_by_sums(taps: Taps, signals: Signals) -> list[Array]:
    (whole,) = _as_sums(taps, lax.collapse(signals, 1), 1, 1)
    return [whole.reshape(_types(taps, jax.typeof(signals))[0].shape)]


def _types(taps: Any, signals: Any) -> list[Any]:
    count, outputs, _ = taps.shape
    return [signals.update(shape=(signals.shape[0], signals.shape[1] - count + 1, outputs))]


def _add_axis(arrays: Sequence[Array], axes: Sequence[int | None]) -> tuple[list[Array], list[int]]:
    if axes[0] is not None:
        return jax.vmap(_convolve_by_sums, tuple(axes))(*arrays), [0]
    signals = jnp.moveaxis(arrays[1], axes[1] or 0, 0)
    (whole,) = _convolution.bind(arrays[0], lax.collapse(signals, 0, 2))
    return [whole.reshape(*signals.shape[:2], *whole.shape[1:])], [0]


def _differentiate(arrays: Sequence[Array], changes: Sequence[Any]) -> tuple[list, list]:
    """For a second derivative inside a loop, where JAX drops the rule of `slide`."""
    return jax.jvp(_convolve_by_sums, list(arrays), [*map(jax_details.instantiate_zeros, changes)])


_convolution = jax_details.primitive(
    "jmsf_convolution",
    _types,
    _convolve,
    lambda context, *operands: jax_details.lowered(_convolve, context, operands),
)
jax_details.give_rules(_convolution, _add_axis, _differentiate)


def banded_taps(xp: Any, taps: Any, group: int, parts: int) -> Any:
    """Block Toeplitz matrices that make a `group` of output blocks from one window.

    The rows of the taps are cut into `parts`, and each part gets its own matrix.
    """
    count, outputs, inputs = taps.shape
    span = group + count - 1
    # Each row is stored one block too long. Read back at the true length, it lies one block further
    # right than the row above.
    rows = xp.broadcast_to(
        xp.pad(taps, ((0, group), (0, 0), (0, 0))), (group, span + 1, outputs, inputs)
    )
    skewed = rows.reshape(-1, outputs, inputs)[: group * span]
    blocks = skewed.reshape(group, span, parts, outputs // parts, inputs).transpose(2, 0, 3, 1, 4)
    return blocks.reshape(parts, -1, span * inputs)
