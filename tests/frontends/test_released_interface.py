"""What a release has made public stays: its names, their arguments and the commands' flags.

`released_interface.json` is only ever added to. `describe()` gives the entries for a new release.
"""

import dataclasses
import enum
import functools
import importlib
import inspect
import json
import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

from jmsf.cli.main import app

RELEASED = json.loads((Path(__file__).parent / "released_interface.json").read_text("utf-8"))
MODULES = ["", ".factorization", ".analysis", ".design", ".design.losses", ".io", ".plot"]


def arguments(export):
    if inspect.isclass(export) and issubclass(export, enum.Enum):
        return []
    return [
        f"{'*' * (p.kind == p.KEYWORD_ONLY)}{p.name}"
        + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(
            export.__init__ if inspect.isclass(export) else export
        ).parameters.values()
        if p.name != "self"
    ]


def members(export):
    if not inspect.isclass(export):
        return []
    if issubclass(export, enum.Enum):
        return [f"{member.name}={member.value}" for member in export]
    fields = dataclasses.fields(export) if dataclasses.is_dataclass(export) else ()
    properties = [name for name, value in vars(export).items() if isinstance(value, property)]
    names = [*(field.name for field in fields), *getattr(export, "_fields", ()), *properties]
    return [name for name in names if not name.startswith("_")]


def flags(*command):
    """The flags that a command's help lists, and the choices that they take."""
    listing = CliRunner().invoke(app, [*command, "--help"]).output.split("Options:")[1]
    choices = "|".join(re.findall(r"[<\[](\w+(?:\|\w+)+)[>\]]", listing))
    return re.findall(r"(?<=[ ,])--?[a-z][\w-]*", listing) + re.findall(r"\w+", choices)


@functools.cache
def describe():
    interface = {}
    for module in (importlib.import_module("jmsf" + name) for name in MODULES):
        for name in module.__all__:
            if callable(export := getattr(module, name)):
                interface[f"{module.__name__}.{name}"] = [arguments(export), members(export)]
    interface["$ jmsf"] = [[], flags()]
    for command in app.registered_commands:
        interface[f"$ jmsf {command.callback.__name__}"] = [[], flags(command.callback.__name__)]
    return interface


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_keeps_its_arguments_and_members(name):
    (old_arguments, old_members), (new_arguments, new_members) = RELEASED[name], describe()[name]
    assert set(old_members) <= set(new_members)
    positional = [argument for argument in old_arguments if argument[0] != "*"]
    for old, new in zip(positional, new_arguments[: len(positional)], strict=True):
        assert new == old or new.startswith(f"{old}=")  # a required argument may gain a default
    assert set(old_arguments) - set(positional) <= set(new_arguments)
    assert all("=" in new for new in set(new_arguments) - set(old_arguments))
