"""What `jmsf.numpy` makes of each thing that `jmsf` exports."""

import functools
import inspect
import sys
from collections.abc import Callable, Collection
from typing import Any

from jmsf.design.losses import Loss
from jmsf.execution.fronts import publish, returning_numpy
from jmsf.transforms.coefficients import CoefficientList, Coefficients


def publish_for_numpy(module: str, classes: Collection[str] = ()) -> None:
    """Put a module's exported functions behind the NumPy front, and these `classes` too."""
    publish(module, _function_front, unchanged=("circle_zeros", "executor"))
    names = vars(sys.modules[module])
    names.update({name: _class_front(names[name], module) for name in classes})


def _function_front(function: Callable[..., Any]) -> Callable[..., Any]:
    in_numpy = returning_numpy(function)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        result = in_numpy(*arguments, **keywords)
        if isinstance(result, Coefficients):
            return CoefficientList(result.levels, result.origin)
        if isinstance(result, Loss):
            return result.behind(returning_numpy)
        return result

    return call


def _class_front(real: Any, module: str) -> Any:
    """Stands for a class that holds arrays. It makes that class's objects, with NumPy's in them."""

    class Front(type):
        __call__ = staticmethod(returning_numpy(real))

        def __instancecheck__(cls, instance: Any) -> bool:
            return isinstance(instance, real)

    signature = inspect.signature(real.__init__)
    arguments = signature.replace(parameters=list(signature.parameters.values())[1:])
    details = {"__doc__": real.__doc__, "__module__": module, "__signature__": arguments}
    return Front(real.__name__, (), details)
