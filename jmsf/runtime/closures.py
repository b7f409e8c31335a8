"""A user's function as a static argument, so that what is built around it compiles only once.

The function is traced at every call, and known by the operations that it then performs. So it may
be made anew each time. Its numbers and arrays become arguments, which may change or be traced.

A `Closure` goes inside a compiled search, also under the caller's `jit`. `reusing_code` is for a
search that Python drives, where the function itself is all that is compiled.
"""

import collections
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jmsf.core import jax_details
from jmsf.core.arrays import is_traced
from jmsf.core.forks import fork_safe_lock

_MOST_KEPT = 12  # programs of `reusing_code`, which is enough for a few searches in turn

_kept: collections.OrderedDict[bytes, Any] = collections.OrderedDict()
_lock = fork_safe_lock()


class Closure:
    """A traced function that compares equal to others with the same operations.

    Call it as `closure(captured, argument)`. It returns the function's results as a list.
    """

    def __init__(self, program: Any, constants: Sequence[Any], owner: Any, key: Hashable):
        """A constant that is None will be given with each call."""
        self._program, self._owner = program, owner  # which is kept so that its id stays its own
        self._constants = constants
        self._signature = jax_details.signature(program, key, _value), *map(_value, constants)
        self._hash = hash(self._signature)

    @classmethod
    def of(
        cls,
        function: Callable[[Array], Any],
        like: jax.ShapeDtypeStruct,
        owner: Any,
        frees: bool,
        key: Hashable = None,
    ) -> tuple["Closure", list[Array]]:
        """The closure of `function`, and the values that each call must be given as `captured`.

        Those are the traced values that it closes over. If there are none and it `frees` the
        others, they are all its numbers and arrays, which may then change without compiling again.

        Its callbacks and derivative rules cannot be compared. They count as the same for the same
        `owner`, or for owners with the same `key`.
        """
        key = key or id(owner)
        # JAX caches a trace under the function's identity, and would miss a change in a variable
        # that the function reads. A new lambda makes it trace again.
        program, values = jax_details.opened(jax.make_jaxpr(lambda x: function(x))(like))
        if frees and not any(map(is_traced, values)):
            program, numbers = jax_details.without_literals(program)
            return cls(program, [None] * len(values := values + numbers), owner, key), values
        kept = [None if is_traced(x) else x if _is_key(x) else np.array(x) for x in values]
        return cls(program, kept, owner, key), list(filter(is_traced, values))

    def __call__(self, captured: Sequence[Array], argument: Array) -> list[Array]:
        given = iter(captured)
        constants = [next(given) if x is None else x for x in self._constants]
        return jax_details.eval_jaxpr(self._program, constants, argument)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Closure) and self._signature == other._signature


def reusing_code(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, for concrete arguments and a function that is made anew for each search.

    Its numbers and arrays become arguments. If what remains lowers to the same text as an earlier
    function did, it takes over that one's code.
    """
    prepared: dict[Hashable, Callable[[list[Any]], Any]] = {}

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, *((x.shape, x.dtype) for x in leaves)
        if key not in prepared:
            prepared[key] = _prepared(function, arguments)
        return prepared[key](leaves)

    return call


def _prepared(function: Callable[..., Any], arguments: tuple) -> Callable[[list[Any]], Any]:
    traced, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    program, arrays = jax_details.opened(traced)
    program, numbers = jax_details.without_literals(program)

    def search_step(arrays: list[Array], packed: Array, leaves: list[Array]) -> list[Array]:
        unpacked = (packed[k].astype(number.dtype) for k, number in enumerate(numbers))
        return jax_details.eval_jaxpr(program, [*arrays, *unpacked], *leaves)

    constants = jax.device_put((arrays, np.array(numbers, float)))
    given = *constants, jax.tree.leaves(arguments)
    lowered = jax.jit(search_step, keep_unused=True).lower(*given)
    code, structure = _compiled(lowered, given), jax.tree.structure(results)
    return lambda leaves: jax.tree.unflatten(structure, code(*constants, leaves))


def _compiled(lowered: Any, given: tuple) -> Any:
    text, (leaves, structure) = lowered.as_text(), jax.tree.flatten(given)
    # The text does not say which callback it calls. Nor has it the values of the constants that JAX
    # 0.12 turns into further arguments, which the compiled code then carries with it.
    inputs = text.partition("@main(")[2].partition("\n")[0].count("%arg")
    if "callback" in text or inputs != len(leaves):
        return lowered.compile()
    settings = jax.default_device.value, structure, [*map(jax.typeof, leaves)]
    key = hashlib.sha256(f"{settings}{text}".encode()).digest()
    code = _kept.get(key) or lowered.compile()
    with _lock:
        _kept[key] = code
        _kept.move_to_end(key)
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return code


def _is_key(array: Any) -> bool:
    return isinstance(array, Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _value(array: Any) -> Hashable:
    if array is None:
        return None
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(array) if _is_key(array) else array).tobytes()
