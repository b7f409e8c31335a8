"""Raise for the first failed problem of a batch, also from compiled code on several devices.

A callback that raised on one device alone would leave the others waiting in their next collective,
until the process aborts. So the devices agree on the first failure, and then all of them raise.
"""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, PartitionSpec

from jmsf.backends import loops
from jmsf.backends.dispatch import namespace
from jmsf.core import jax_details
from jmsf.core.arrays import from_cpu, is_traced
from jmsf.runtime.autodiff import batched_natively
from jmsf.runtime.callbacks import call_host
from jmsf.runtime.compilation import compiled
from jmsf.runtime.timing import Effort

Result = TypeVar("Result")
# Takes the failed problem's index, how many failed, how many there are, and that problem's details.
Refusal = Callable[..., NoReturn]


def unless_any(failed: Array, result: Result, refuse: Refusal, *details: Any) -> Result:
    """`result`, if no problem has `failed`. The `details` have the batch's axes in front."""
    shape, size = failed.shape, failed.size
    failed = from_cpu(failed)
    if not is_traced(failed) and not is_traced(some := failed.any()):
        if not some:
            return result
        found = map(np.asarray, _first_failure(failed, details))
        _refuse(*found, shape=shape, size=size, refuse=refuse)

    axes = jax.sharding.get_abstract_mesh().manual_axes
    details = lax.stop_gradient(details)

    def raising() -> Array:
        found = _first_failure(failed, details)
        if axes:  # inside a caller's shard_map, where the index is one within that device's share
            device = lax.axis_index(axes)
            chosen = device == lax.pmin(jnp.where(failed.any(), device, lax.axis_size(axes)), axes)
            found = [lax.psum(jnp.where(chosen, x, 0), axes) for x in found]
        return _on_every_device.bind(*found, shape=shape, size=size, refuse=refuse)[0]

    count = failed.sum()
    count = lax.psum(loops.varying(count), axes) if axes else count
    # The result has to depend on the callback, or XLA would drop it.
    spoiled = lax.cond(count > 0, raising, lambda: jnp.zeros((), bool))
    return jax.tree.map(lambda leaf: jnp.where(spoiled, jnp.zeros_like(leaf), leaf), result)


def checked(failed: Array, refuse: Refusal, *details: Any) -> Array:
    """Raise if a problem has `failed`, also under `vmap` and inside a derivative's rule.

    This returns `failed`. Some result must depend on that, or XLA would drop the check.
    """
    return batched_natively(lambda x, *rest: unless_any(x, x, refuse, *rest), failed, *details)


@compiled(work=Effort(passes=0, kernels=20))
def _first_failure(failed: Array, details: tuple[Array, ...]) -> list[Array]:
    """The first failed index, their count, and its details. Sums need no gather across devices."""
    xp = namespace(failed)
    places = xp.arange(failed.size, dtype=np.int32).reshape(failed.shape)
    first = xp.where(failed, places, failed.size).min(initial=failed.size)
    chosen = failed & (places == first)

    def pick(x: Array) -> Array:
        mask = xp.expand_dims(chosen, tuple(range(chosen.ndim, x.ndim)))
        return xp.where(mask, x, 0).sum(tuple(range(chosen.ndim)), dtype=x.dtype)

    return [first, failed.sum(dtype=np.int32), *map(pick, details)]


def _refuse(
    first: Any, count: Any, *details: Any, shape: tuple[int, ...], size: int, refuse: Refusal
) -> NoReturn:
    refuse(tuple(int(i) for i in np.unravel_index(first, shape)), int(count), size, *details)


def _lower(context: Any, *operands: Any, **parameters: Any) -> Any:
    def call(*found: Array) -> list[Array]:
        flag = jnp.zeros((), jnp.uint8)
        return [call_host(lambda _, *found: _refuse(*found, **parameters), flag, *found) > 0]

    if (devices := jax_details.device_count(context)) > 1:
        mesh = jax.sharding.get_abstract_mesh()
        mesh = AbstractMesh((devices,), ("devices",)) if mesh.empty else mesh
        call = jax.shard_map(
            call, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False
        )
    return jax_details.lowered(call, context, operands)


# Only when a program is lowered is it certain on how many devices it runs, hence a primitive.
_on_every_device = jax_details.primitive(
    "jmsf_raise",
    lambda *_, **__: [jax_details.ShapedArray((), bool)],
    lambda *found, **parameters: _refuse(*map(np.asarray, found), **parameters),
    _lower,
)
