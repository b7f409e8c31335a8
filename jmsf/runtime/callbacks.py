"""Leave the device for work in NumPy, but only when some problem needs it.

Concrete arrays are handled directly, and traced ones go through a callback.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jmsf.backends import loops
from jmsf.backends.blas import single_threaded_blas
from jmsf.core.arrays import from_cpu, is_at_hand, is_traced
from jmsf.core.jax_details import buffer_callback
from jmsf.runtime.compilation import in_numpy
from jmsf.runtime.devices import placed_like

Result = TypeVar("Result")


def on_host_if(
    needed: Callable[[Any], Any], function: Callable[..., Result], result: Result, *inputs: Any
) -> Result:
    """Replace `result` by `function(result, *inputs)`, run in NumPy, if any of it is `needed`."""
    if any(map(is_traced, jax.tree.leaves((result, inputs)))):
        return loops.cond(
            needed(result).any(), lambda: call_host(function, result, *inputs), lambda: result
        )
    with jax.ensure_compile_time_eval():
        if not needed(from_cpu(result)).any():
            return result
    with single_threaded_blas():
        found = function(*jax.tree.map(np.asarray, (result, *inputs)))
    return found if is_at_hand(inputs[0]) else placed_like(found, inputs[0])


def call_host(function: Callable[..., Result], result: Result, *inputs: Any) -> Result:
    """`function(result, *inputs)` from compiled code, giving arrays like those of `result`."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, (result, *inputs)))
    count = len(jax.tree.leaves(result))

    def on_host(*arrays: Any) -> list[np.ndarray]:
        # To call JAX from here could deadlock.
        outputs = in_numpy(function)(*jax.tree.unflatten(structure, map(np.array, arrays)))
        return jax.tree.leaves(outputs)

    outputs = loops.platform_dependent(
        *leaves,
        cpu=functools.partial(_in_place, on_host, count),
        default=functools.partial(_by_copies, on_host, count),
    )
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def _in_place(function: Callable[..., list], count: int, *arrays: Any) -> list[Any]:
    """A CPU's callback, which reads and writes XLA's own buffers.

    `jax.pure_callback` would hand a large argument to the very threads that wait for the callback.
    """

    def fill(_: Any, results: list[Any], *buffers: Any) -> None:
        for result, values in zip(results, function(*map(np.asarray, buffers)), strict=True):
            np.asarray(result)[...] = values

    return buffer_callback(fill, list(arrays[:count]))(*arrays)


def _by_copies(function: Callable[..., list], count: int, *arrays: Any) -> list[Any]:
    """An accelerator's callback. Arrays go as bytes, since its thread may not be in x64 mode."""
    dtypes = [array.dtype for array in arrays]

    def of_bytes(*given: Any) -> list[np.ndarray]:
        found = function(
            *(np.array(x).view(kind)[..., 0] for x, kind in zip(given, dtypes, strict=True))
        )
        return [np.array(x[..., None], order="C").view(np.uint8) for x in found]

    given = [array[..., None].view(np.uint8) for array in arrays]
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in given[:count]]
    found = jax.pure_callback(of_bytes, shapes, *given)
    return [x.view(kind)[..., 0] for x, kind in zip(found, dtypes, strict=False)]
