"""What `jmsf.numpy` and `jmsf.torch` make of each thing that `jmsf` exports, given their front."""

import functools
import inspect
import sys
from collections.abc import Callable, Collection
from typing import Any

from jmsf.design.loss import Loss
from jmsf.runtime.fronts import Front, publish, returning_numpy
from jmsf.transforms.coefficients import CoefficientList, Coefficients


def publish_for(front: Front, module: str, classes: Collection[str] = ()) -> None:
    """Put a module's exported functions behind a front, and these `classes` too."""
    publish(module, functools.partial(_function_behind, front), unchanged=("executor",))
    names = vars(sys.modules[module])
    names.update({name: _class_behind(front, names[name], module) for name in classes})


publish_for_numpy = functools.partial(publish_for, returning_numpy)


def _function_behind(front: Front, function: Callable[..., Any]) -> Callable[..., Any]:
    wrapped = front(function)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        result = wrapped(*arguments, **keywords)
        if isinstance(result, Coefficients):
            return CoefficientList(result.levels, result.origin)
        return result.behind(front) if isinstance(result, Loss) else result

    return call


def _class_behind(front: Front, real: Any, module: str) -> Any:
    """Stands for a class that holds arrays. It makes that class's objects, with other arrays."""

    class StandIn(type):
        __call__ = staticmethod(front(real))

        def __instancecheck__(cls, instance: Any) -> bool:
            return isinstance(instance, real)

    signature = inspect.signature(real.__init__)
    arguments = signature.replace(parameters=list(signature.parameters.values())[1:])
    details = {"__doc__": real.__doc__, "__module__": module, "__signature__": arguments}
    return StandIn(real.__name__, (), details)
