import importlib
import re

import pytest
from matplotlib import pyplot

from pages import PAGES, ROOT, assert_prints, blocks

WITH_CODE = [page for page in PAGES if any(blocks(page))]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_the_code_on_a_page_runs_and_prints_what_is_shown(page, command, tmp_path, capsys):
    names = {}
    for language, code, shown in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        for content, name in re.findall(r'^echo "(.*)" > (\S+)', code, re.MULTILINE):
            (tmp_path / name).write_text(content)
        for arguments in re.findall(r"^jmsf ([^#\n]*)", code, re.MULTILINE):
            run = command(arguments)
            assert run.code == 0, run.err
            printed += run.out
        if shown is not None or page.name in ("README.md", "tutorial.md"):
            assert_prints(printed, shown or "")
    pyplot.close("all")


def test_the_reference_has_every_module_that_publishes_names():
    listed = {page.read_text().split()[-1] for page in (ROOT / "docs" / "reference").iterdir()}
    sources = [
        path for path in (ROOT / "jmsf").rglob("*.py") if "\n__all__ = " in path.read_text("utf-8")
    ]
    parts = (path.relative_to(ROOT).with_suffix("").parts for path in sources)
    modules = {".".join(own).removesuffix(".__init__") for own in parts} - {"jmsf.torch"}
    assert listed == modules and all(map(importlib.import_module, listed))
