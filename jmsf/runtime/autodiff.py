"""How a solver of batches behaves under `vmap` and differentiation."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jmsf.backends.dispatch import namespace
from jmsf.backends.settings import standard_settings
from jmsf.core.arrays import NeedsValuesError, is_traced
from jmsf.core.jax_details import SymbolicZero, custom_vmap
from jmsf.runtime.compilation import in_one_program
from jmsf.runtime.executors import executor
from jmsf.runtime.fronts import returning_jax

Result = TypeVar("Result")


def with_rules(
    solve: Callable[[Array, Any], Result], tangent: Callable[[Result, Array, Array, Any], Result]
) -> Callable[[Array, Any], Result]:
    """A function of a batch and static options, with `tangent(result, batch, change, options)`."""

    def differentiable(function: Callable[[Array, Any], Result]) -> Callable[[Array, Any], Result]:
        wrapped = jax.custom_jvp(standard_settings(function), nondiff_argnums=(1,))
        wrapped.defjvp(rule, symbolic_zeros=True)
        return wrapped

    @standard_settings
    def rule(options: Any, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Result, Result]:
        result = outer(*primals, options)
        if isinstance(tangents[0], SymbolicZero):
            return result, jax.tree.map(zero_tangent, result)
        with executor("xla"):  # NumPy may find the result, but only JAX can transpose its tangent
            return result, returning_jax(tangent)(result, *primals, *tangents, options)

    # Inside a scan JAX may inline the outer rule, and a second derivative then finds the inner one.
    inner = differentiable(returning_jax(solve))
    outer = differentiable(
        lambda batch, options: batched_natively(lambda x: inner(x, options), batch)
    )
    # JAX's wrappers take longer than a small problem does, so concrete arrays go round them.
    return lambda batch, options: (outer if is_traced(batch) else solve)(batch, options)


def batched_natively(function: Callable[..., Result], *batches: Any) -> Result:
    """Call a function of any leading axes, so that `vmap` only adds one more.

    Left to itself, `vmap` would undo the chunking and enter every callback unconditionally.
    """
    if not any(map(is_traced, jax.tree.leaves(batches))):
        return function(*batches)
    mapped = custom_vmap(function)

    @mapped.def_vmap
    @standard_settings
    def add_axis(size: int, batched: list[Any], *batches: Any) -> tuple[Result, Any]:
        if not (any_batched := any(jax.tree.leaves(batched))):
            result = function(*batches)
        else:
            widen = functools.partial(_with_axis, size=size)
            result = batched_natively(function, *jax.tree.map(widen, list(batches), batched))
        return result, jax.tree.map(lambda _: any_batched, result)

    return mapped(*batches)


def _with_axis(array: Array, has_it: bool, size: int) -> Array:
    return array if has_it else jnp.broadcast_to(array, (size, *array.shape))


@in_one_program
def nan_unless(valid: Array, values: Array) -> Array:
    """The `values`, with NaN for each problem that is not `valid`.

    This is a product, so it is linear in the values and can stand in the rule of a derivative.
    """
    xp = namespace(valid, values)
    weights = xp.where(valid, 1, xp.nan).astype(values.dtype)
    return values * xp.expand_dims(weights, tuple(range(valid.ndim, values.ndim)))


def zero_tangent(leaf: Array) -> Any:
    """A symbolic zero, because an array of zeros could not vary over the devices as `leaf` does."""
    return SymbolicZero(jax.typeof(leaf).to_tangent_aval())


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def refusing_derivatives(arrays: Result, message: str) -> Result:
    """The same `arrays`. To differentiate through them raises this message."""
    return arrays


@refusing_derivatives.defjvp
def _refuse(message: str, *_: object) -> NoReturn:
    raise NeedsValuesError(message)
