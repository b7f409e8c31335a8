"""Derivatives from a function's own two rules, for forward mode and for reverse mode.

JAX would find the reverse rule by transposing a trace of the forward one, and compile that. A rule
that is given can run in NumPy instead, so a backward pass on concrete arrays compiles nothing.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh

from jmsf.backends import loops
from jmsf.backends.mapping import with_leading_axis
from jmsf.core import jax_details
from jmsf.core.arrays import Values, from_cpu, is_at_hand, is_traced
from jmsf.runtime.fronts import returning_jax, to_jax


@dataclasses.dataclass(frozen=True)
class Rules:
    """A function of arrays with one array as its result. Call this in place of the `function`.

    `push(result, *arrays, *changes)` is the result's change. `pull(result, *arrays, weight)` is a
    list, and its adjoint: `Re <weight, push(changes)> = Re <pull(weight), changes>`. Higher
    derivatives are those of these two. All three take the same keywords, which are static.
    """

    function: Callable[..., Values]
    push: Callable[..., Values]
    pull: Callable[..., Sequence[Values]]

    def __call__(self, *arrays: Values, **options: Any) -> Values:
        if not any(map(is_traced, arrays)):
            return self.function(*arrays, **options)
        bound = self.wrapped(lambda rule: _with_options(rule, *options.items()))
        return _outer(bound, *loops.varying_alike(arrays))

    def wrapped(self, wrap: Callable[[Any], Any]) -> "Rules":
        return Rules(wrap(self.function), wrap(self.push), wrap(self.pull))


def is_differentiated(array: Values) -> bool:
    """Whether a derivative is being taken. One from outside an enclosing `jit` is not seen yet."""
    seen = []
    probe = jax.custom_jvp(lambda x: x)

    @probe.defjvp
    def note(given: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
        seen.append(True)
        return given[0], changes[0]

    return is_traced(array) and probe(array) is not None and bool(seen)


@functools.lru_cache(1024)
def _with_options(rule: Callable[..., Any], *options: tuple[str, Any]) -> Callable[..., Any]:
    """The rule with its keywords. It returns JAX arrays, and is given NumPy's if it can be."""
    return returning_jax(lambda *arrays: rule(*from_cpu(arrays), **dict(options)))


def _with_zeros(array: Array, change: Any) -> Any:
    """The `change`, or zeros if this argument has none. JAX's own zeros would be compiled."""
    if type(change) is not jax_details.SymbolicZero:
        return change
    if is_traced(array) or not is_at_hand(array):
        return jnp.zeros_like(array)
    return to_jax(np.zeros(array.shape, array.dtype))


def _rule(rules: Rules, arrays: Sequence[Array], changes: Sequence[Array]) -> tuple[Array, Array]:
    result, changes = _outer(rules, *arrays), [*map(_with_zeros, arrays, changes)]
    return result, _change.bind(*loops.varying_alike((result, *arrays, *changes)), rules=rules)[0]


# Inside a scan JAX may inline the outer rule, and a second derivative then finds the inner one.
_inner = jax.custom_jvp(lambda rules, *arrays: rules.function(*arrays), nondiff_argnums=(0,))
_outer = jax.custom_jvp(lambda rules, *arrays: _inner(rules, *arrays), nondiff_argnums=(0,))
_inner.defjvp(_rule, symbolic_zeros=True)
_outer.defjvp(_rule, symbolic_zeros=True)


def _push(*operands: Array, rules: Rules) -> list[Array]:
    return [rules.push(*operands)]


def _lower(context: Any, *operands: Any, rules: Rules) -> Any:
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        return jax_details.lowered(functools.partial(_push, rules=rules), context, operands)


def _add_axis(operands: Sequence[Array], axes: Sequence[int | None], rules: Rules) -> Any:
    return _change.bind(*with_leading_axis(operands, axes), rules=rules.wrapped(jax.vmap)), [0]


def _differentiate(operands: Sequence[Array], tangents: Sequence[Any], rules: Rules) -> Any:
    tangents = [jax_details.instantiate_zeros(tangent) for tangent in tangents]
    second = jax.jvp(rules.push, list(operands), tangents)[1]
    return _change.bind(*operands, rules=rules), [second]


def _transpose(cotangents: Sequence[Any], *operands: Any, rules: Rules) -> list[Array | None]:
    """JAX's cotangents are the conjugates of an adjoint's weights."""
    known = operands[: len(operands) // 2 + 1]
    if type(cotangents[0]) is jax_details.Zero:
        return [None] * len(operands)
    pulled = map(conjugate, rules.pull(*known, conjugate(cotangents[0])))
    changes = zip(operands[len(known) :], pulled, strict=True)
    linear = (y if jax_details.is_undefined_primal(x) else None for x, y in changes)
    return [*(None for _ in known), *linear]


@returning_jax
def conjugate(array: Values) -> Values:
    return from_cpu(array).conj() if np.iscomplexobj(array) else array


# Its operands are the result, the arrays and their changes, and it is linear in the changes.
_change = jax_details.primitive("jmsf_change", lambda result, *_, **__: [result], _push, _lower)
jax_details.give_rules(_change, _add_axis, _differentiate, _transpose)
