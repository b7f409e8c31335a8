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
    pages = [page.read_text() for page in (ROOT / "docs" / "reference").iterdir()]
    listed = {page.split()[0]: set(re.findall(r"auto[cef]\w+:: (\w+)", page)) for page in pages}
    sources = [
        path for path in (ROOT / "jmsf").rglob("*.py") if "\n__all__ = " in path.read_text("utf-8")
    ]
    parts = (path.relative_to(ROOT).with_suffix("").parts for path in sources)
    modules = {".".join(own).removesuffix(".__init__") for own in parts} - {"jmsf.torch"}
    assert set(listed) == modules
    for name, grouped in listed.items():
        module = importlib.import_module(name)
        assert grouped in (set(), {n for n in module.__all__ if callable(getattr(module, n))})


def test_the_bibliography_has_what_the_source_cites_and_no_more():
    page = (ROOT / "docs" / "bibliography.md").read_text("utf-8").replace("\u00e4", "a")
    source = " ".join(path.read_text("utf-8") for path in (ROOT / "jmsf").rglob("*.py"))
    citation = r"([A-Z][A-Za-z]+)(?:'s squared series \(|\s+\(|,\s+)((?:19|20)\d\d[ab]?)\)"
    assert set(re.findall(citation, source)) == set(re.findall(citation, page))
