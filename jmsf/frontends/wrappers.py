"""What `jmsf.numpy` and `jmsf.torch` make of each thing that `jmsf` exports, given their front."""

import functools
import inspect
import sys
from collections.abc import Callable, Collection
from typing import Any

from jmsf.design.loss import Loss
from jmsf.runtime.fronts import Front, publish, returning_numpy
from jmsf.transforms.coefficients import CoefficientList, Coefficients


def publish_for(
    front: Front, module: str, classes: Collection[str] = (), outermost: Front = lambda call: call
) -> None:
    """Put a module's exported functions behind a front, and these `classes` too."""
    publish(module, lambda f: outermost(_function_behind(front, f)), unchanged=("executor",))
    names = vars(sys.modules[module])
    for name in classes:
        names[name] = _class_behind(outermost(front(names[name])), names[name], module)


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


def _class_behind(make: Callable[..., Any], real: Any, module: str) -> Any:
    """Stands for a class that holds arrays. It makes that class's objects, with other arrays."""

    class StandIn(type):
        def __instancecheck__(cls, instance: Any) -> bool:
            return isinstance(instance, real)

    def refuse(_: type) -> None:
        raise TypeError(
            f"{module}.{real.__name__} only makes objects. Subclass jmsf.{real.__name__}."
        )

    signature = inspect.signature(real.__init__)
    arguments = signature.replace(parameters=list(signature.parameters.values())[1:])
    details = {"__doc__": real.__doc__, "__module__": module, "__signature__": arguments}
    methods = {
        "__new__": lambda _, *arguments, **keywords: make(*arguments, **keywords),
        "__init_subclass__": classmethod(refuse),
    }
    return StandIn(real.__name__, (), details | methods)
