"""Leave the device for work in NumPy, but only when some problem needs it.

Concrete arrays are handled directly, and traced ones go through a callback.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jmsf.backends import loops
from jmsf.backends.blas import single_threaded_blas
from jmsf.core.arrays import from_cpu, is_on_cpu, is_traced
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
        if not np.asarray(needed(from_cpu(result))).any():
            return result
    with single_threaded_blas():
        found = function(*jax.tree.map(np.asarray, (result, *inputs)))
    return found if is_on_cpu(inputs[0]) else placed_like(found, inputs[0])


def call_host(function: Callable[..., Result], result: Result, *inputs: Any) -> Result:
    """`function(result, *inputs)` from compiled code, giving arrays like those of `result`."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, (result, *inputs)))
    dtypes = [leaf.dtype for leaf in leaves[: len(jax.tree.leaves(result))]]

    def on_host(*arrays: np.ndarray) -> list[np.ndarray]:
        # To call JAX from here could deadlock.
        outputs = in_numpy(function)(*jax.tree.unflatten(structure, map(np.array, arrays)))
        return [
            np.ascontiguousarray(x[..., None]).view(_carrier(x.dtype))
            for x in jax.tree.leaves(outputs)
        ]

    outputs = _callback.bind(*leaves, function=on_host, outputs=len(dtypes))
    restored = (x.view(dtype)[..., 0] for x, dtype in zip(outputs, dtypes, strict=True))
    return jax.tree.unflatten(jax.tree.structure(result), restored)


def _carrier(dtype: np.dtype) -> np.dtype:
    """The callback's thread may not share the caller's x64 mode, and would round a wider type."""
    return dtype if dtype.itemsize <= 4 else np.dtype(np.uint32)


def _types(*arrays: Any, function: Callable[..., Any], outputs: int) -> list[Any]:
    def carried(x: Any) -> Any:
        dtype = _carrier(x.dtype)
        return x.update(
            shape=(*x.shape, x.dtype.itemsize // dtype.itemsize), dtype=dtype, weak_type=False
        )

    return [carried(array) for array in arrays[:outputs]]


def _lower(context: Any, *operands: Any, function: Callable[..., Any], outputs: int) -> Any:
    shapes = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, function, None, operands, *shapes, has_side_effect=False, returns_token=False
    )[0]


# `jax.pure_callback` puts its arguments on a device before it calls back. A large one then waits
# for the threads that are waiting for the callback. This hands over NumPy's arrays as they are.
_callback = Primitive("jmsf_callback")
_callback.multiple_results = True
_callback.def_abstract_eval(_types)
_callback.def_impl(lambda *arrays, function, outputs: [*map(jnp.asarray, function(*arrays))])
mlir.register_lowering(_callback, _lower, cacheable=False)
