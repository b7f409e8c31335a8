"""A pytest plugin that checks the annotated shapes along the paper's pipeline at every call."""

import functools
import inspect
import typing

import jaxtyping

CHECKED = [
    "jmsf.factorization.bauer",
    "jmsf.banks",
    "jmsf.design.postfactor",
    "jmsf.design.postfactor_search",
    "jmsf.design.postfactor_starts",
    "jmsf.transforms.level",
    "jmsf.backends.convolution",
]


def is_shaped(annotation):
    """Whether it is one of jaxtyping's arrays, or a union of them, perhaps with None."""
    parts = typing.get_args(annotation) or [annotation]
    arrays = [x for x in parts if isinstance(x, type) and issubclass(x, jaxtyping.AbstractArray)]
    is_union = typing.get_origin(annotation) in (None, typing.Union, type(int | None))
    return is_union and bool(arrays) and all(isinstance(x, type) for x in parts)


def checked(function):
    if function.__name__ == "__init__":  # a public class says `Array`, and also holds NumPy's
        return function
    signature = inspect.signature(function)
    shaped = {name: x for name, x in function.__annotations__.items() if is_shaped(x)}

    def check(name, value):
        if name not in shaped or not hasattr(value, "shape"):
            return
        if not isinstance(value, typing.get_args(shaped[name]) or shaped[name]):
            raise TypeError(f"{name} has shape {value.shape} and dtype {value.dtype}.")

    @functools.wraps(function)
    def call(*arguments, **keywords):
        for name, value in signature.bind(*arguments, **keywords).arguments.items():
            check(name, value)
        check("return", result := function(*arguments, **keywords))
        return result

    return call


jaxtyping.install_import_hook(CHECKED, "shape_checks.checked")
