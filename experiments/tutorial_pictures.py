"""Run the tutorial's code in docs/, where it saves the pictures that the page shows."""

import contextlib
import re
from pathlib import Path

if __name__ == "__main__":
    with contextlib.chdir(Path(__file__).parent.parent / "docs"):
        page = Path("tutorial.md").read_text("utf-8")
        exec("".join(re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL)), {})
