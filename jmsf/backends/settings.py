"""Keep those of the caller's JAX settings out of our code that would make valid input fail."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# We mix ranks and dtypes freely. An attempt that fails leaves NaN or inf for the next one to mend.
_STANDARD: list[tuple[Any, Any]] = [
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
]


def standard_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        changes = [setting(value) for setting, value in _STANDARD if setting.value != value]
        if not changes:
            return function(*arguments, **keywords)
        with contextlib.ExitStack() as stack:
            for change in changes:
                stack.enter_context(change)
            return function(*arguments, **keywords)

    return call
