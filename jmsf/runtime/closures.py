"""A user's function as a static argument, so that what is built around it compiles only once.

The function is traced at every call, and known by the operations that it then performs. So it may
be made anew each time. Its numbers and arrays become arguments, which may change or be traced.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jmsf.core import jax_details
from jmsf.core.arrays import is_traced


class Closure:
    """Call it as `closure(captured, argument)`. It returns the function's results as a list."""

    def __init__(self, program: Any, constants: Sequence[Any], owner: Any):
        """A constant that is None will be given with each call."""
        self._program, self._owner = program, owner  # which is kept so that its id stays its own
        self._constants = constants
        self._signature = jax_details.signature(program, id(owner), _value), *map(_value, constants)
        self._hash = hash(self._signature)

    @classmethod
    def of(
        cls, function: Callable[[Array], Any], like: jax.ShapeDtypeStruct, owner: Any, frees: bool
    ) -> tuple["Closure", list[Array]]:
        """With what it has captured: the traced values, or if it `frees` them and none is, all.

        Its callbacks belong to the `owner`.
        """
        # JAX would remember the function itself, and not see a variable of its that has changed.
        program, values = jax_details.opened(jax.make_jaxpr(lambda x: function(x))(like))
        if frees and not any(map(is_traced, values)):
            program, numbers = jax_details.without_literals(program)
            return cls(program, [None] * len(values := values + numbers), owner), values
        kept = [None if is_traced(x) else x if _is_key(x) else np.array(x) for x in values]
        return cls(program, kept, owner), list(filter(is_traced, values))

    def __call__(self, captured: Sequence[Array], argument: Array) -> list[Array]:
        given = iter(captured)
        constants = [next(given) if x is None else x for x in self._constants]
        return jax_details.eval_jaxpr(self._program, constants, argument)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Closure) and self._signature == other._signature


def _is_key(array: Any) -> bool:
    return isinstance(array, Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _value(array: Any) -> Hashable:
    if array is None:
        return None
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(array) if _is_key(array) else array).tobytes()
