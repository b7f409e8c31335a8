"""Keep the pickles of earlier releases loadable. They name the module of each class or function."""

import importlib
import sys
import types
from typing import Any

from jmsf.transforms import coefficients
from jmsf.transforms.metadata import Origin

_MOVED = {
    "advice": "core.messages",
    "analysis.structure": "analysis.functions",
    "arrays": "core.arrays",
    "design.lifting_rules": "design.lifting",
    "design.search": "design.descent",
    "execution": "runtime",
    "execution.fronts": "runtime.fronts",
    "factorization.solvers.bauer": "factorization.bauer.solver",
    "factorization.spectrum": "spectra.solution",
    "factorization.zeros": "factorization.factorize",
    "spectra.model": "spectra.solution",
    "transforms.origin": "transforms.metadata",
}


class _FirstOrigin:
    """The first release kept no values, and named only a prefilter that was not the bank's."""

    def __new__(cls, shape: tuple, axes: tuple, mode: str, prefilter: Any, bank: tuple) -> Any:
        shape = tuple(size if axis in axes else 0 for axis, size in enumerate(shape))
        return Origin(shape, axes, (mode,) * len(axes), bank, None, prefilter or "", (None, None))


class _StandIn(types.ModuleType):
    """Has the names of the module that it is named after, which is imported on first use."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # which tools look up in every module
            raise AttributeError(name)
        return getattr(importlib.import_module(self.__name__), name)


def register_old_modules() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"jmsf.{old}"] = _StandIn(f"jmsf.{new}")
    vars(coefficients)["Origin"] = _FirstOrigin
