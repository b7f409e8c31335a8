"""What is known of an array: whether it is traced, where it lives, and its values."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmsf.core.jax_details import Tracer, eval_context
from jmsf.core.limits import MAX_ENTRIES

AnyArray: TypeAlias = np.ndarray | Array  # where code that is only for NumPy meets the shared code

Result = TypeVar("Result")

# Up to so many entries are copied from an accelerator to the host. That takes about as long as
# starting one kernel, and saves compiling a program for each small operation on them.
_MOST_FETCHED = 2**14


class NeedsValuesError(ValueError):
    """A function that cannot be traced was. The message starts with its name."""


class ForeignArray:
    """Another library's array behind NumPy's methods. Like a tracer, it may carry derivatives."""

    namespace: ClassVar[Any]  # the module that computes with it

    def values(self) -> np.ndarray | None:
        """The values in NumPy, or None if reading them would wait for a device or cut a trace."""
        raise NotImplementedError


# An array of either executor, or another library's. A type checker holds it to JAX's interface,
# which is the one that they share.
if TYPE_CHECKING:
    Values: TypeAlias = Array
else:
    Values = np.ndarray | np.generic | Array | ForeignArray


def as_values(array: AnyArray | np.generic | ForeignArray) -> Values:
    """The same object, for code that serves every kind of array. Only a type checker needs this."""
    return cast(Values, array)


def read_only(array: AnyArray) -> np.ndarray:
    """A view that protects the caller's data, and tells a front that the memory is not ours."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def from_cpu(tree: Result) -> Result:
    """The tree with NumPy's view in place of each JAX array on a CPU, so that nothing compiles.

    Arrays on an accelerator are copied instead, if all of them together are small.
    """
    leaves, structure = jax.tree.flatten(tree)
    fetches = is_at_hand(*leaves)
    views = (np.asarray(x) if _is_local(x) and (fetches or is_on_cpu(x)) else x for x in leaves)
    return jax.tree.unflatten(structure, views)


def is_at_hand(*arrays: Any) -> bool:
    """Whether NumPy can read these at next to no cost. Traced and sharded ones are ignored."""
    return sum(x.size for x in arrays if _is_local(x) and not is_on_cpu(x)) <= _MOST_FETCHED


def anywhere(condition: Callable[..., Any], *arrays: Any) -> bool:
    """Whether `condition(*arrays)` has a true entry. It is found where the concrete arrays are.

    On a device that takes one program, and only the answer comes to the host. The program is kept
    for the `condition`, which therefore must not be made anew for each call.
    """
    arrays = arrays if all(type(x) is np.ndarray for x in arrays) else from_cpu(arrays)
    if not any(isinstance(x, Array) for x in jax.tree.leaves(arrays)):
        return bool(condition(*arrays).any())
    with eval_context():
        return bool(_on_the_device(condition, *arrays))


@functools.partial(jax.jit, static_argnums=0)
def _on_the_device(condition: Callable[..., Any], *arrays: Any) -> Array:
    return condition(*arrays).any()


def is_not_finite(*arrays: Any) -> Any:
    """For each of the arrays, whether it has NaN or inf."""
    xp: Any = jnp if any(map(is_traced, arrays)) else np
    return ~xp.stack([xp.isfinite(x).all() for x in arrays])


def is_known_to_fail(array: Any) -> bool:
    """Whether the values are known, and one of them is NaN or inf."""
    return is_constant(array := known_values(array)) and anywhere(is_not_finite, array)


def known_values(array: Any) -> Any:
    """The array without its derivative, which gives its values under `grad` but not under `jit`."""
    if isinstance(array, ForeignArray):
        return array if (values := array.values()) is None else values
    return jax.lax.stop_gradient(array) if is_traced(array) else array


def host_values(array: Any) -> np.ndarray | None:
    """The values in NumPy, or None if they are traced or would take a long transfer."""
    values = array if type(array) is np.ndarray else numpy_view(known_values(array))
    return np.asarray(values) if isinstance(values, np.ndarray | np.generic) else None


def known_size(size: Any) -> int:
    """A size to plan by. In an export it may be a symbol, and the plan is then for a large one."""
    return size if isinstance(size, int) else MAX_ENTRIES


def is_traced(array: Any) -> bool:
    return isinstance(array, Tracer)


def is_constant(array: Any) -> bool:
    """Whether its values are known, and no derivative would be lost by reading them."""
    return not isinstance(array, Tracer | ForeignArray)


def is_on_one_device(array: Any) -> bool:
    """Whether an array is concrete, and on no mesh. NumPy's always are."""
    if type(array) is np.ndarray or not isinstance(array, Array):
        return True
    if is_traced(array) or (sharding := array.sharding).num_devices > 1:
        return False
    return not (hasattr(sharding, "mesh") and sharding.mesh.axis_names)


def is_on_cpu(array: Any) -> bool:
    """Whether a concrete array is on a CPU, or in the case of NumPy's would be put on one."""
    if isinstance(array, Array):
        return next(iter(array.devices())).platform == "cpu"
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def x64_enabled() -> bool:
    return jax.enable_x64.value


def numpy_view(array: Any) -> Any:
    """`from_cpu` for one array."""
    return np.asarray(array) if _is_local(array) and is_at_hand(array) else array


def _is_local(array: Any) -> bool:
    return type(array) is not np.ndarray and isinstance(array, Array) and is_on_one_device(array)
