"""Every part of JAX that we use and that is not in its stable interface.

A new release of JAX should need changes here alone. `make test-newest` tries the latest.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax._src import xla_bridge
from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.experimental.buffer_callback import buffer_callback
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Literal, Primitive, Var, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir
from jax.interpreters.ad import Zero, instantiate_zeros, is_undefined_primal

# XLA does not document the marks of `as_one_kernel`, so they are set only where they were tried.
HAS_KERNEL_MARKS = jax.__version_info__ < (0, 13)


# The one platform that the code now being traced is for, if that is known. JAX's caches heed it.
target_platform = jax.make_user_context(None)


def as_one_kernel(results: Any) -> Any:
    """Give the jitted call that made these the marks that XLA gives its own tiny loops."""
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def opened(traced: Any) -> tuple[Any, list[Any]]:
    """The program that a trace has recorded, and the values of its constants."""
    return getattr(traced, "jaxpr", traced), list(getattr(traced, "consts", ()))


def without_literals(program: Any) -> tuple[Any, list[Any]]:
    """With further constants in place of the real numbers in its operations, and their values."""
    variables, values = [], []

    def freed(operand: Any) -> Any:
        if not isinstance(operand, Literal) or operand.aval.dtype.kind != "f":
            return operand
        variables.append(Var(operand.aval))
        values.append(np.asarray(operand.val, operand.aval.dtype))
        return variables[-1]

    equations = [each.replace(invars=[*map(freed, each.invars)]) for each in program.eqns]
    return program.replace(eqns=equations, constvars=[*program.constvars, *variables]), values


def is_outermost() -> bool:
    """Whether an operation on concrete arrays would run now, and not be recorded for later."""
    current = get_opaque_trace_state()
    with eval_context():
        return current == get_opaque_trace_state()


def has_started() -> bool:
    """Whether JAX has started its backends, and with them its threads."""
    return getattr(xla_bridge, "backends_are_initialized", lambda: True)()


def primitive(
    name: str,
    types: Callable[..., Any],
    run: Callable[..., Any],
    lower: Callable[..., Any],
    cached: bool = True,
) -> Any:
    """It has a list of results. A lowering with a callback must not be `cached`."""
    operation = Primitive(name)
    operation.multiple_results = True
    operation.def_abstract_eval(types)
    operation.def_impl(run)
    mlir.register_lowering(operation, lower, cacheable=cached)
    return operation


def give_rules(
    operation: Any,
    vmap: Callable[..., Any],
    jvp: Callable[..., Any],
    transpose: Callable[..., Any] | None = None,
) -> None:
    def batched(_: Any, arrays: Sequence[Any], axes: Sequence[Any], **settings: Any) -> Any:
        if any(axis is not None for axis in axes):
            return vmap(arrays, axes, **settings)
        results = operation.bind(*arrays, **settings)
        return results, [None] * len(results)

    batching.fancy_primitive_batchers[operation] = batched
    ad.primitive_jvps[operation] = jvp
    if transpose:
        ad.primitive_transposes[operation] = transpose


def lowered(function: Callable[..., Any], context: Any, operands: Sequence[Any]) -> Any:
    """The types have said all about devices, so the function is traced as if there were one."""
    inputs, outputs = (
        [ShapedArray(x.shape, x.dtype) for x in types]
        for types in (context.avals_in, context.avals_out)
    )
    double = any(x.dtype in ("float64", "complex128") for x in inputs)
    first, *others = context.platforms or context.module_context.platforms
    with jax.enable_x64(double or jax.enable_x64.value), target_platform(None if others else first):
        plain = context.replace(avals_in=inputs, avals_out=outputs)
        return mlir.lower_fun(function)(plain, *operands)


def device_count(context: Any) -> int:
    """Of the program that is being lowered. Inside a `shard_map` each device is on its own."""
    return getattr(context.module_context.axis_context, "num_devices", 1)


def is_partitioned(context: Any) -> bool:
    """Whether XLA will spread this code over devices itself, as it does outside a `shard_map`."""
    if hasattr(devices := context.module_context.axis_context, "manual_axes"):
        return bool(set(devices.mesh.axis_names) - set(devices.manual_axes))
    return device_count(context) > 1
