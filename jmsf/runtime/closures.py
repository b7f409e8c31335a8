"""A user's function as a static argument, so that what is built around it compiles only once.

The function is traced at every call, and known by the operations that it then performs. So it may
be made anew each time, read variables that change, or close over values that are being traced.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jmsf.core.arrays import is_traced
from jmsf.core.jax_details import ClosedJaxpr, Jaxpr, Literal, eval_jaxpr


class Closure:
    """Call it as `closure(captured, argument)`. It returns the function's results as a list."""

    def __init__(self, jaxpr: Jaxpr, constants: Sequence[Any], owner: Any):
        self._jaxpr, self._owner = jaxpr, owner  # which is kept so that its id stays its own
        self._constants = [None if is_traced(x) else np.array(x) for x in constants]
        self._signature = _signature(jaxpr, id(owner)), *map(_value, self._constants)
        self._hash = hash(self._signature)

    @classmethod
    def of(
        cls, function: Callable[[Array], Any], like: jax.ShapeDtypeStruct, owner: Any
    ) -> tuple["Closure", list[Array]]:
        """With the traced values that it has captured. Its callbacks belong to the `owner`."""
        closed = jax.make_jaxpr(lambda x: function(x))(like)  # JAX would remember the function
        return cls(closed.jaxpr, closed.consts, owner), list(filter(is_traced, closed.consts))

    def __call__(self, captured: Sequence[Array], argument: Array) -> list[Array]:
        given = iter(captured)
        constants = [next(given) if x is None else x for x in self._constants]
        return eval_jaxpr(self._jaxpr, constants, argument)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Closure) and self._signature == other._signature


def _signature(jaxpr: Jaxpr, owner: int) -> Hashable:
    numbers: dict[Any, int] = {}

    def variable(v: Any) -> Hashable:
        return v.aval, _value(v.val) if isinstance(v, Literal) else numbers.setdefault(
            v, len(numbers)
        )

    def setting(value: Any) -> Hashable:
        if isinstance(value, ClosedJaxpr):
            return _signature(value.jaxpr, owner), *map(_value, value.consts)
        if isinstance(value, Jaxpr):
            return _signature(value, owner)
        if isinstance(value, tuple | list):
            return tuple(map(setting, value))
        return owner if callable(value) or hasattr(value, "call_wrapped") else value

    def operation(equation: Any) -> Hashable:
        settings = tuple(equation.params.values())
        # JAX traces a jitted function once, so its identity will do.
        known = settings if equation.primitive.name == "jit" else setting(settings)
        return equation.primitive, known, *map(variable, equation.invars + equation.outvars)

    inputs = tuple(map(variable, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, *map(operation, jaxpr.eqns), *map(variable, jaxpr.outvars)


def _value(array: Any) -> Hashable:
    return None if array is None else np.asarray(array).tobytes()
