"""Leave the device for work in NumPy, but only when some problem needs it.

Concrete arrays are handled directly, and traced ones go through a callback.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmsf.arrays import is_traced
from jmsf.execution.blas import single_threaded_blas

Result = TypeVar("Result")


def batched_natively(function: Callable[..., Result], *batches: Array) -> Result:
    """Call a function of any leading axes, so that `vmap` only adds one more.

    Left to itself, `vmap` would undo the chunking and enter every callback unconditionally.
    """
    if not any(map(is_traced, batches)):
        return function(*batches)
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def add_axis(size: int, batched: list[bool], *batches: Array) -> tuple[Result, Any]:
        whole = [
            x if has else jnp.broadcast_to(x, (size, *x.shape))
            for x, has in zip(batches, batched, strict=True)
        ]
        result = batched_natively(function, *whole)
        return result, jax.tree.map(lambda _: True, result)

    return mapped(*batches)


def on_host_if(
    needed: Callable[[Any], Any], function: Callable[..., Result], result: Result, *inputs: Any
) -> Result:
    """Replace `result` by `function(result, *inputs)`, run in NumPy, if any of it is `needed`."""

    function = single_threaded_blas()(function)

    def in_numpy(*arguments: Any) -> Result:
        return function(*jax.tree.map(np.asarray, arguments))

    if not any(map(is_traced, jax.tree.leaves(result))):
        if not needed(jax.tree.map(np.asarray, result)).any():
            return result
        return jax.tree.map(jnp.asarray, in_numpy(result, *inputs))

    def call_back() -> Result:
        # The callback's thread may not share the caller's x64 mode, so only bytes cross over.
        leaves, structure = jax.tree.flatten((result, *inputs))
        dtypes = [leaf.dtype for leaf in leaves]

        def on_bytes(*raw: Array) -> list[np.ndarray]:
            arrays = [np.asarray(x).view(t)[..., 0] for x, t in zip(raw, dtypes, strict=True)]
            outputs = jax.tree.leaves(function(*jax.tree.unflatten(structure, arrays)))
            return [np.ascontiguousarray(x[..., None]).view(np.uint8) for x in outputs]

        raw = [_to_bytes(leaf) for leaf in leaves]
        outputs = jax.pure_callback(on_bytes, raw[: len(jax.tree.leaves(result))], *raw)
        return jax.tree.unflatten(jax.tree.structure(result), map(_from_bytes, outputs, dtypes))

    return lax.cond(needed(result).any(), call_back, lambda: result)


def _to_bytes(array: Array) -> Array:
    return array[..., None].view(jnp.uint8)


def _from_bytes(raw: Array, dtype: np.dtype) -> Array:
    return raw.view(dtype)[..., 0]
