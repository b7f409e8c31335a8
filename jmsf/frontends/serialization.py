"""Let `jax.export` serialize a program that takes or returns our types. All of it is JSON."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

from jax import export

from jmsf.analysis.functions import Response
from jmsf.analysis.localization import Localization
from jmsf.banks.filter_bank import FilterBank, Prefilter
from jmsf.banks.sa4 import Errors
from jmsf.factorization.solution import Solution
from jmsf.spectra.solution import SpectrumSolution
from jmsf.statespace import InnovationsModel, RiccatiSolution
from jmsf.transforms.coefficients import CoefficientList, Coefficients
from jmsf.transforms.metadata import Origin, Signature


def register_types() -> None:
    results = Solution, SpectrumSolution, RiccatiSolution, InnovationsModel
    for module in (*results, FilterBank, Prefilter, Coefficients):
        _register_module(module)
    for kind in (Errors, Localization, Response):
        export.register_namedtuple_serialization(kind, serialized_name=_name(kind))
    export.register_pytree_node_serialization(
        CoefficientList,
        serialized_name=_name(CoefficientList),
        serialize_auxdata=lambda static: json.dumps(static.origin.as_json()).encode(),
        deserialize_auxdata=lambda text: Signature(Origin.from_json(json.loads(text)), True),
    )


def _name(kind: type) -> str:
    return f"jmsf.{kind.__name__}.1"  # the number is the format's version


def _register_module(kind: Any) -> None:
    """For an Equinox module whose static fields are all strings."""
    fields = sorted(dataclasses.fields(kind), key=lambda field: "static" in field.metadata)

    def build(aux_data: Any, children: Sequence[Any]) -> Any:
        module = object.__new__(kind)
        added = [None] * (len(fields) - len(children) - len(aux_data))  # since it was stored
        for field, value in zip(fields, [*children, *added, *aux_data], strict=True):
            object.__setattr__(module, field.name, value)
        return module

    export.register_pytree_node_serialization(
        kind,
        serialized_name=_name(kind),
        serialize_auxdata=lambda data: json.dumps([x for x in data if type(x) is str]).encode(),
        deserialize_auxdata=json.loads,
        from_children=build,
    )
