"""What a release has made public stays: its names, their arguments and the commands' flags.

`released_interface.json` is only ever added to. `describe(front)` gives the entries for a new
release. `jmsf.numpy` and `jmsf.torch` have entries of their own only where they differ from `jmsf`.
"""

import dataclasses
import enum
import functools
import importlib
import inspect
import json
import re
from pathlib import Path

from typer.testing import CliRunner

from jmsf.cli.main import app

_PINS = Path(__file__).parent / "frontends" / "released_interface.json"
RELEASED = json.loads(_PINS.read_text("utf-8"))
MODULES = "factorization", "statespace", "analysis", "design", "design.losses", "io", "plot"


def arguments(export):
    if inspect.isclass(export) and issubclass(export, enum.Enum):
        return []
    is_plain_class = inspect.isclass(export) and "__signature__" not in vars(export)
    return [
        f"{'*' * (p.kind == p.KEYWORD_ONLY)}{p.name}"
        + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(
            export.__init__ if is_plain_class else export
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
def describe(front):
    interface = {}
    for module in map(importlib.import_module, [front, *(f"{front}.{name}" for name in MODULES)]):
        for name in module.__all__:
            if callable(export := getattr(module, name)):
                interface[f"{module.__name__}.{name}"] = [arguments(export), members(export)]
    if front == "jmsf":
        interface["$ jmsf"] = [[], flags()]
        for name in (command.callback.__name__ for command in app.registered_commands):
            interface[f"$ jmsf {name}"] = [[], flags(name)]
    return interface


def released_in(front):
    plain = {k: v for k, v in RELEASED.items() if not k.startswith(("jmsf.numpy.", "jmsf.torch."))}
    if front == "jmsf":
        return plain
    shared = {front + k.removeprefix("jmsf"): v for k, v in plain.items() if k[0] != "$"}
    return shared | {k: v for k, v in RELEASED.items() if k.startswith(front)}


def assert_kept(front, name):
    old_arguments, old_members = released_in(front)[name]
    new_arguments, new_members = describe(front)[name]
    assert set(old_members) <= set(new_members)
    positional = [argument for argument in old_arguments if argument[0] != "*"]
    for old, new in zip(positional, new_arguments[: len(positional)], strict=True):
        assert new == old or new.startswith(f"{old}=")  # a required argument may gain a default
    assert set(old_arguments) - set(positional) <= set(new_arguments)
    assert all("=" in new for new in set(new_arguments) - set(old_arguments))
