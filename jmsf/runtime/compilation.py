"""Run a function by the executor that suits the call, and keep a bounded amount of compiled code.

The outermost call chooses, and whatever it calls follows. All that it compiles belongs to its
shapes, and is dropped together when other shapes need the room.
"""

import collections
import contextvars
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jmsf.backends import on_numpy
from jmsf.backends.blas import single_threaded_blas
from jmsf.core.arrays import from_cpu, is_at_hand, is_on_cpu, is_traced, read_only
from jmsf.core.forks import fork_safe_lock
from jmsf.core.jax_details import is_outermost, target_platform
from jmsf.core.progress import announce
from jmsf.runtime import timing
from jmsf.runtime.executors import charge, compiling_pays, dictated
from jmsf.runtime.timing import Work

Function = TypeVar("Function", bound=Callable[..., Any])

# The code that is kept is bounded by the seconds that it took to compile. A second's worth holds
# about 150 memory maps and 10 MB, and Linux ends a process at 65,530 maps.
_MOST_KEPT_SECONDS = 160
_FEW_SECONDS = 3  # of compiling, which need no comment


class _Code(NamedTuple):
    """What one call's shapes have had compiled."""

    seconds: float
    jitted: dict[Callable, Callable]


_NUMPY = _Code(0, {})
_running: contextvars.ContextVar[_Code | None] = contextvars.ContextVar("running", default=None)
_kept: collections.OrderedDict[Hashable, _Code] = collections.OrderedDict()
_lock = fork_safe_lock()


def compiled(
    *, static: int = 0, work: Callable[..., Work] | None = None
) -> Callable[[Function], Function]:
    """Like `jax.jit`, where the last `static` arguments are not arrays.

    `work` takes the function's arguments. Without one, NumPy runs it only when it must.
    """

    def decorate(function: Function) -> Function:
        count = len(inspect.signature(function).parameters)

        @functools.wraps(function)
        def run(*arguments: Any) -> Any:
            if (code := _running.get()) is None:
                return outermost(*arguments)
            if code is _NUMPY:
                return function(*arguments)
            if (jitted := code.jitted.get(function)) is None:
                # JAX keeps compiled code for as long as its function lives, hence a new one.
                own = functools.wraps(function)(lambda *arguments: function(*arguments))
                jitted = jax.jit(own, static_argnums=range(count - static, count))
                jitted = code.jitted.setdefault(function, jitted)
            return jitted(*arguments)

        outermost = staged(static=static, work=work)(run)
        run.work = work  # type: ignore[attr-defined]
        return cast(Function, run)

    return decorate


def staged(
    *,
    static: int = 0,
    work: Callable[..., Work] | None = None,
    shape_of: Callable[..., tuple[int, ...]] | None = None,
) -> Callable[[Function], Function]:
    """For a function that stays Python, and chooses for the `compiled` ones that it calls.

    If it hands them only pieces of its first argument, `shape_of(*arguments)` is that of a piece.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def choose(*arguments: Any) -> Any:
            if _running.get() is not None:
                return function(*arguments)
            everything, structure = jax.tree.flatten(arguments[: len(arguments) - static])
            settings = arguments[len(arguments) - static :]
            # Plain numbers are arguments too, but need no place among the shapes.
            leaves = [leaf for leaf in everything if type(leaf) is not float]
            shapes = [(leaf.shape, leaf.dtype, is_traced(leaf)) for leaf in leaves]
            if shape_of:
                shapes[0] = shape_of(*arguments), *shapes[0][1:]
            key = function, structure, settings, *shapes
            executor = dictated(leaves)
            if executor != "numpy" and (code := _recall(key)):
                return _run_compiled(code, function, arguments, leaves)
            symbolic = any(not isinstance(leaf.size, int) for leaf in leaves)  # as in an export
            estimate = timing.UNBOUNDED if work is None or symbolic else work(*arguments)
            if executor == "xla" or (executor is None and compiling_pays(key, estimate)):
                if (seconds := timing.compiling(estimate)) > _FEW_SECONDS and is_outermost():
                    announce(f"compiling for this shape, which takes about {seconds:.0f} s")
                return _run_compiled(_admit(key, seconds), function, arguments, leaves)
            arrays = jax.tree.unflatten(
                structure, [x if type(x) is float else read_only(x) for x in everything]
            )
            before = on_numpy.meter.steps
            result = in_numpy(function)(*arrays, *settings)
            if executor is None:
                charge(key, estimate, on_numpy.meter.steps - before)
            return result

        return cast(Function, choose)

    return decorate


def in_one_program(function: Function) -> Function:
    """For a few array operations that read no values, and are not worth compiling on a CPU.

    On an accelerator each of them would be compiled on its own, so there they are taken together.
    """
    jitted = eqx.filter_jit(function)

    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        leaves = jax.tree.leaves(given := (arguments, keywords))
        if not is_at_hand(*leaves):
            return jitted(*arguments, **keywords)
        if any(isinstance(x, Array) for x in leaves) and not any(map(is_traced, leaves)):
            arguments, keywords = from_cpu(given)
        return function(*arguments, **keywords)

    return cast(Function, run)


def in_numpy(function: Function) -> Function:
    """Run a function of NumPy arrays without compiling, and with BLAS on one thread."""
    plain = uncompiled(function)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        with single_threaded_blas():
            return plain(*arguments)

    return cast(Function, run)


def uncompiled(function: Function) -> Function:
    """Run a function so that every `compiled` one inside it stays in NumPy."""

    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        # As in XLA, a failed problem shows as NaN and is judged afterwards.
        with np.errstate(all="ignore"):
            return _run(_NUMPY, functools.partial(function, **keywords), arguments)

    return cast(Function, run)


def is_running() -> bool:
    """Whether an outer call has already chosen the executor."""
    return _running.get() is not None


def is_running_in_numpy() -> bool:
    return _running.get() is _NUMPY


def _run_compiled(
    code: _Code, function: Callable, arguments: tuple[Any, ...], arrays: list[Any]
) -> Any:
    """If the arrays are on a CPU, say so, and the branches for other platforms are not traced."""
    if any(map(is_traced, arrays)) or not all(map(is_on_cpu, arrays)) or not is_outermost():
        return _run(code, function, arguments)
    with target_platform("cpu"):
        return _run(code, function, arguments)


def _run(code: _Code, function: Callable, arguments: tuple[Any, ...]) -> Any:
    token = _running.set(code)
    try:
        return function(*arguments)
    finally:
        _running.reset(token)


def _recall(key: Hashable) -> _Code | None:
    with _lock:
        if code := _kept.get(key):
            _kept.move_to_end(key)
        return code


def _admit(key: Hashable, seconds: float) -> _Code:
    """Make room by dropping the code that has gone unused for longest."""
    with _lock:
        code = _kept.setdefault(key, _Code(seconds, {}))
        while len(_kept) > 1 and sum(kept.seconds for kept in _kept.values()) > _MOST_KEPT_SECONDS:
            _kept.popitem(last=False)
        return code
