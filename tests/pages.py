"""The code on a page of the manual, and what the page says that it prints."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def blocks(page, with_torch=False):
    """The language, the code and the output of each block that needs PyTorch, or that does not."""
    for match in BLOCK.finditer(page.read_text("utf-8")):
        if with_torch == ("import torch" in match[2] or page.name == "pytorch.md"):
            yield match.groups()


def assert_prints(printed, shown):
    """The same words, and numbers that differ by no more than another machine's rounding."""
    words = [
        " ".join(NUMBER.sub("#", text).replace("[ ", "[").replace(" ]", "]").split())
        for text in (printed, shown)
    ]
    assert words[0] == words[1], printed
    found, wanted = ([*map(float, NUMBER.findall(text))] for text in (printed, shown))
    assert found == pytest.approx(wanted, rel=1e-4, abs=1e-11), printed


def capabilities():
    """Whether each function is traced, differentiated and exported, as docs/api.md claims."""
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    return {
        name: answers
        for line in page.split("## What can be traced")[1].splitlines()
        if line.startswith("| `")
        for names, *answers in [line[2:-2].split(" | ")]
        for name in re.findall(r"`([\w.]+)`", names)
    }
