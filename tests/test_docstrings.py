import doctest
import inspect

import numpy as np
import pytest
from matplotlib import pyplot

import jmsf

MODULES = (
    jmsf,
    jmsf.factorization,
    jmsf.statespace,
    jmsf.analysis,
    jmsf.design,
    jmsf.design.losses,
    jmsf.io,
    jmsf.plot,
)
EXPORTS = {
    f"{module.__name__}.{name}": export
    for module in MODULES
    for name in module.__all__
    if inspect.isfunction(export := getattr(module, name)) or ">>>" in (export.__doc__ or "")
}


@pytest.mark.parametrize("name", EXPORTS)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export, names = EXPORTS[name], {"jmsf": jmsf, "np": np}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(export), names, name, None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner().run(example, out=report.append)
    pyplot.close("all")
    assert attempted and not failed, "".join(report)


def test_no_argument_is_typed_as_any():
    for name, function in EXPORTS.items():
        if inspect.isfunction(function):
            parameters = inspect.signature(function).parameters.values()
            assert not [p.name for p in parameters if str(p.annotation) == "typing.Any"], name
