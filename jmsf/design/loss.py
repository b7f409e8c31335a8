"""A function to minimize, which can be added to others, scaled and pickled."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, ParamSpec

from jax import Array

from jmsf.execution.fronts import returning_jax

Arguments = ParamSpec("Arguments")


@dataclasses.dataclass(frozen=True)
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
        return self.function(filters)

    def __add__(self, other: Callable[[Any], Array] | float) -> "Loss":
        needed = max(self.sum_rules, getattr(other, "sum_rules", 0))
        total = Loss(lambda x: self(x) + (other(x) if callable(other) else other), needed)
        return total._made_by(operator.add, self, other)

    def __mul__(self, weight: float) -> "Loss":
        return Loss(lambda x: weight * self(x), self.sum_rules)._made_by(operator.mul, self, weight)

    __radd__ = __add__
    __rmul__ = __mul__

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
