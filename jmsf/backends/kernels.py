"""Have XLA compile each run of small operations on a CPU as one kernel.

XLA otherwise compiles a kernel for every few operations, and dispatches each on its own. To compile
one takes tens of milliseconds, and to dispatch it takes longer than a small step's arithmetic. XLA
spares its own tiny loops both by two marks, which it does not document, and we set those on more.

A marked call that needs a library fails to compile. So it gets only the operations below.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jmsf.core import jax_details
from jmsf.core.arrays import is_traced

MOST_SUMMED = 2048  # real entries of an array; from twice as many, XLA reduces it by a library
_MOST_ENTRIES = 2**14  # a larger operation gains more from XLA's own threads and vector code
_FEWEST_OPERATIONS = 6  # XLA would make one kernel of fewer anyway

# fmt: off
_CALLS = {"jit", "scan", "while", "cond", "closed_call", "custom_jvp_call", "remat2", "checkpoint"}
_REDUCTIONS = {
    "reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "argmin",
    "cummax", "cumsum",
}
_MOVES = {
    "broadcast_in_dim", "concatenate", "reshape", "rev", "select_n", "slice", "split", "squeeze",
    "transpose",
}
_PLAIN = _MOVES | {
    "abs", "add", "add_any", "atan2", "ceil", "clamp", "complex", "conj", "cos", "div", "exp",
    "floor", "imag", "integer_pow", "log", "max", "min", "mul", "neg", "pow", "real", "rem",
    "round", "rsqrt", "sign", "sin", "sqrt", "square", "sub",
    "and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "xor",
    "convert_element_type", "copy", "dynamic_slice", "dynamic_update_slice", "gather", "iota",
    "optimization_barrier", "pad", "stack", "stop_gradient", "tile", "unstack",
}
# fmt: on


def with_few_kernels(function: Callable[..., Sequence[Array]], *arrays: Array) -> list[Array]:
    """`function(*arrays)`, in a program that is being lowered for a single CPU."""
    return _grouped(*jax_details.pruned_trace(function, *arrays), *arrays)


def _grouped(program: Any, constants: Sequence[Any], *arrays: Array) -> list[Array]:
    def run(fits: bool, part: Any, operands: Sequence[Array]) -> list[Array]:
        if not fits:  # a loop that calls a library may still have small operations around that
            part = jax_details.with_bodies(part, operands, _grouped)
        call = functools.partial(jax_details.eval_jaxpr, part, ())
        return _as_one_kernel(call, operands) if fits and _is_worthwhile(part) else call(*operands)

    return jax_details.evaluated_in_parts(program, [*constants, *arrays], _fits, run)


def _is_worthwhile(part: Any) -> bool:
    """Moves do not count. XLA folds them into what reads them, where a kernel must store them."""
    names = [name for name, _ in jax_details.operations(part.eqns)]
    return sum(name not in _MOVES and name != "jit" for name in names) >= _FEWEST_OPERATIONS


def _fits(equation: Any) -> bool:
    return all(_is_small(*operation) for operation in jax_details.operations([equation]))


def _is_small(name: str, types: Sequence[Any]) -> bool:
    """A loop counts by its body, however long the arrays that it runs over."""
    if name in _CALLS:
        return True
    entries = max(math.prod(x.shape) for x in types)
    if name in _REDUCTIONS:
        return entries <= (_MOST_ENTRIES if types[0].dtype.kind in "bc" else MOST_SUMMED)
    return name in _PLAIN and entries <= _MOST_ENTRIES


def _as_one_kernel(function: Callable[..., list[Array]], arrays: Sequence[Array]) -> list[Array]:
    """XLA aborts on a kernel that ignores an argument, and fails on one with a single large result.

    So the kernel returns its arguments too, behind barriers. Constants and empty arrays are not
    among them, but are part of its code, where XLA can fold them.
    """
    inside = [x if x.size else np.zeros(x.shape, x.dtype) for x in arrays]

    def kernel(*given: Array) -> tuple[list[Array], Any]:
        rest = iter(given)
        operands = (next(rest) if is_traced(x) else x for x in inside)
        return function(*operands), lax.optimization_barrier(given)

    given = lax.optimization_barrier([*filter(is_traced, inside)])
    return jax_details.as_one_kernel(jax.jit(kernel)(*given)[0]) if given else function(*arrays)
