"""Each folder of the package imports only from the floors below its own."""

import ast
import re

from pages import ROOT

PACKAGE = ROOT / "jmsf"
# The manual's table is the one list of them, from the bottom up.
PAGE = (ROOT / "docs" / "maintaining.md").read_text("utf-8")
FLOOR = {
    folder: int(floor)
    for floor, folder in re.findall(r"^\| (\d+) \| `(\w+)` \|", PAGE, re.MULTILINE)
}
TOP = FLOOR["numpy"]  # the package's own names are for this floor and those above it


def upward_imports(folder, source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "A relative import would go unseen."
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (prefix + alias.name for alias in node.names):
                package, other, *_ = [*name.split("."), ""]
                if package == "jmsf" and FLOOR.get(other, TOP - 0.5) >= FLOOR[folder]:
                    yield from [name] * (other != folder)


def test_no_import_goes_upward_or_sideways():
    found = {
        str(path.relative_to(ROOT)): names
        for folder in FLOOR
        for path in (PACKAGE / folder).rglob("*.py")
        if (names := list(upward_imports(folder, path.read_text("utf-8"))))
    }
    assert not found


def test_the_check_sees_every_form_of_import():
    source = "import jmsf, jmsf.io\ndef f():\n from jmsf import bank, core\n"
    source += " from jmsf.design import x"
    assert set(upward_imports("banks", source)) == {"jmsf", "jmsf.io", "jmsf.bank", "jmsf.design.x"}


def test_every_folder_has_a_floor_and_the_root_has_no_loose_module():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(FLOOR)
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "__main__.py"}
