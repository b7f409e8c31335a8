"""A function to minimize, which can be added to others, scaled and pickled."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable
from numbers import Real
from typing import Any, ParamSpec

import jax.numpy as jnp
from jax import Array

from jmsf.core.display import numbers, outline
from jmsf.core.forks import call_without_xla, has_lost_xla
from jmsf.runtime.fronts import returning_jax

Arguments = ParamSpec("Arguments")
_MOST_LISTED = 3  # items of an argument that is printed
_CONSTRAINTS: set[Callable] = set()


@dataclasses.dataclass(frozen=True, repr=False)
class Loss:
    """Wraps a function, so that it adds to other losses and scales.

    Args:
        function: Of a lowpass filter or a bank.
        sum_rules: How many it needs to mean anything, which `optimize_bank` then imposes.

    Example:
        >>> first_tap = jmsf.design.losses.Loss(lambda bank: bank.lowpass[0].sum() ** 2)
        >>> round(float((4 * first_tap)(jmsf.bank("haar"))), 6)
        2.0
    """

    function: Callable[[Any], Array]
    sum_rules: int = 0
    # The call that makes this loss again. It is what gets pickled, since a closure cannot be.
    _recipe: functools.partial | None = dataclasses.field(
        default=None, init=False, repr=False, compare=False
    )

    def __call__(self, filters: Any) -> Array:
        if has_lost_xla():
            return call_without_xla(self.function, filters)
        return self.function(filters)

    def __add__(self, other: Callable[[Any], Array] | float) -> "Loss":
        needed = max(self.sum_rules, getattr(other, "sum_rules", 0))
        total = Loss(lambda x: self(x) + (other(x) if callable(other) else other), needed)
        return total._made_by(operator.add, self, other)

    def __mul__(self, weight: float) -> "Loss":
        return Loss(lambda x: weight * self(x), self.sum_rules)._made_by(operator.mul, self, weight)

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        """The expression that made this loss."""
        if (recipe := self._recipe) is None:
            return f"Loss({_brief(self.function)})"
        if recipe.func is operator.add:
            return " + ".join(map(_brief, recipe.args))
        first = recipe.args[0] if recipe.args else None
        if recipe.func is operator.mul:
            term = f"({first})" if " + " in repr(first) else repr(first)
            return f"{_brief(recipe.args[1])} * {term}"
        if recipe.func is Loss.behind:
            return repr(first)
        named = (f"{name}={_brief(value)}" for name, value in recipe.keywords.items())
        return f"{recipe.func.__name__}({', '.join([*map(_brief, recipe.args), *named])})"

    def __reduce__(self) -> tuple[Any, ...]:
        return (self._recipe, ()) if self._recipe else (Loss, (self.function, self.sum_rules))

    def behind(self, front: Callable[[Any], Any]) -> "Loss":
        """The same loss, with its value in the kind of array that `front` returns."""
        return Loss(front(self.function), self.sum_rules)._made_by(Loss.behind, self, front)

    def _made_by(self, maker: Callable[..., "Loss"], *arguments: Any, **keywords: Any) -> "Loss":
        object.__setattr__(self, "_recipe", functools.partial(maker, *arguments, **keywords))
        return self


def named_loss(maker: Callable[Arguments, Loss]) -> Callable[Arguments, Loss]:
    """For a function of a module that makes a loss. The loss then gives JAX arrays, and pickles."""

    @functools.wraps(maker)
    def make(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Loss:
        loss = maker(*arguments, **keywords)
        loss.function.__name__ = maker.__name__  # for errors to quote
        return loss.behind(returning_jax)._made_by(make, *arguments, **keywords)

    return make


def named_constraint(maker: Callable[Arguments, Loss]) -> Callable[Arguments, Loss]:
    """The same for a loss that is a squared misfit, and so should end at zero."""
    _CONSTRAINTS.add(make := named_loss(maker))
    return make


def constraints_in(loss: Any) -> list[Loss]:
    """The terms of a sum of losses that should end at zero, without their weights."""
    if (recipe := getattr(loss, "_recipe", None)) is None:
        return []
    if recipe.func is operator.mul and isinstance(recipe.args[1], Real) and recipe.args[1] <= 0:
        return []
    if recipe.func in (operator.add, operator.mul, Loss.behind):
        return [term for part in recipe.args for term in constraints_in(part)]
    return [loss] * (recipe.func in _CONSTRAINTS)


def without_weights(loss: Any) -> Hashable:
    """A key that is equal for sums of the same terms, whatever their weights.

    Our own losses count by their arguments, and any other function by its identity.
    """
    if (recipe := getattr(loss, "_recipe", None)) is None:
        return id(loss)
    if recipe.func in (operator.add, operator.mul, Loss.behind):
        return tuple(map(without_weights, filter(callable, recipe.args)))
    given = *recipe.args, *recipe.keywords.values()
    is_plain = all(isinstance(x, str | Real | None) for x in given)
    return (recipe.func, *recipe.keywords, given) if is_plain else id(loss)


def one_number(value: Any) -> Array:
    if (value := jnp.asarray(value)).shape:
        raise ValueError(
            f"The loss must return one number, not an array of shape {value.shape}. To give each "
            "problem of a batch its own loss, use jax.vmap."
        )
    return value


def _brief(argument: Any) -> str:
    """A short form of an argument, which may be a bank or a list of images."""
    if isinstance(argument, list | tuple):
        more = ", ..." * (len(argument) > _MOST_LISTED)
        return f"[{', '.join(map(_brief, argument[:_MOST_LISTED]))}{more}]"
    if hasattr(argument, "shape"):
        return f"<{outline(argument)}>" if argument.shape else numbers(argument)
    if isinstance(getattr(argument, "name", None), str):
        return f"<{type(argument).__name__} {argument.name!r}>"
    return getattr(argument, "__name__", None) or repr(argument)
