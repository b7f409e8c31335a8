import inspect
import re
from pathlib import Path

import pytest

import jmsf

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_CODE = [page for page in PAGES if "```python" in page.read_text("utf-8")]
WITH_CODE.remove(ROOT / "docs" / "pytorch.md")  # which the tests of jmsf.torch run
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, command, tmp_path):
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for content, name in re.findall(r'^echo "(.*)" > (\S+)', code, re.MULTILINE):
            (tmp_path / name).write_text(content)
        for arguments in re.findall(r"^jmsf ([^#\n]*)", code, re.MULTILINE):
            run = command(arguments)
            assert run.code == 0, run.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "module",
    [jmsf, jmsf.factorization, jmsf.analysis, jmsf.design, jmsf.design.losses, jmsf.io, jmsf.plot],
    ids=lambda module: module.__name__,
)
def test_the_reference_has_every_export_with_its_arguments(module):
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    section = text.split(f"## {module.__name__}\n")[1].split("\n## ")[0]
    for name in module.__all__:
        export = getattr(module, name)
        if inspect.isfunction(export):
            assert f"`{name}{call_signature(export)}`" in section
        elif inspect.isclass(export):
            assert f"`{name}" in section


def call_signature(function):
    plain = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
    ]
    return re.sub(r"(\.\d{3})\d+", r"\1", str(inspect.Signature(plain)).replace("'", '"'))
