"""Check the promises to users against earlier releases, which are named by their commits.

The code on each page of a release's manual runs on today's package. Then the release itself saves
every kind of file and object, and today's package reads each one.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASES = "a82b3a9", "64ed8a7", "54b098d", "4ea4bef"
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
ROOT = Path(__file__).parent.parent

OBJECTS = """
import jax, numpy as np, jmsf
jax.config.update("jax_enable_x64", True)
H = np.array([[[2, 0], [1, 1]], [[0.5, 0.2j], [-0.3, 0.4]]])
solution, model = jmsf.factorize(jmsf.product_filter(H)), jmsf.factorize_spectrum(np.full(8, 4.0))
banks, named = ["sa4", "ghm", "bih52s", "db3"], [".npz", ".json", ".mat"]
"""
SAVE = """
for suffix in [*named, ".npy", ".csv", ".tsv", ".txt"]:
    jmsf.io.save("solution" + suffix, solution)
    jmsf.io.save("model" + suffix, model)
for path in (name + suffix for name in banks for suffix in named):
    jmsf.io.save_bank(path, path.split(".")[0])
"""
LOAD = """
from pathlib import Path
for stem, expected in (("solution", H), ("model", np.ones(8))):
    assert len(paths := list(Path().glob(stem + ".*"))) == 7
    for path in paths:
        np.testing.assert_allclose(jmsf.io.load(path), expected, atol=1e-13)
for name, path in ((name, name + suffix) for name in banks for suffix in named):
    jax.tree.map(np.testing.assert_allclose, jmsf.io.load_bank(path), jmsf.bank(name))
"""
UNPICKLE = """
import jax, pathlib
from experiments import stored_objects
jax.config.update("jax_enable_x64", True)
stored_objects.check(folder := pathlib.Path())
if (folder / "modules.pt").exists():
    stored_objects.check_with_torch(folder)
"""


def script_of(page: str) -> str:
    """Its Python, with each line of its shell that runs jmsf or writes a file for it."""
    parts = ["import subprocess"]
    for language, code in BLOCK.findall(page):
        lines = re.findall(r"^(?:jmsf|echo) .*", code, re.MULTILINE)
        calls = (f"subprocess.run({line!r}, shell=True, check=True)" for line in lines)
        parts += [code] if language == "python" else calls
    return "\n".join(parts)


def passes(what: str, script: str, folder: str, source: Path = ROOT) -> bool:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    settings = {"PYTHONPATH": str(source), "PATH": path, "MPLBACKEND": "agg"}
    command = [sys.executable, "-c", script]
    run = subprocess.run(command, cwd=folder, env=os.environ | settings, capture_output=True)
    print(f"{what}: {run.stderr.decode() if run.returncode else 'ok'}", flush=True)
    return run.returncode == 0


def check(commit: str) -> bool:
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(
            ["git", "archive", commit], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
        results = []
        for page in [Path(old, "README.md"), *sorted(Path(old, "docs").glob("*.md"))]:
            if "```python" in (text := page.read_text("utf-8")):
                with tempfile.TemporaryDirectory() as folder:
                    # The first release's pages read the example files of a clone.
                    Path(folder, "experiments").symlink_to(Path(old, "experiments"))
                    results.append(passes(f"{commit} {page.name}", script_of(text), folder))
        with tempfile.TemporaryDirectory() as folder:
            results.append(passes(f"{commit} saves", OBJECTS + SAVE, folder, Path(old)))
            results.append(passes(f"{commit} is read", OBJECTS + LOAD, folder))
            store = (ROOT / "experiments" / "stored_objects.py").read_text("utf-8")
            store = "import sys; sys.argv[1:] = '.'\n" + store
            results.append(passes(f"{commit} pickles", store, folder, Path(old)))
            results.append(passes(f"{commit} is unpickled", UNPICKLE, folder))
    return all(results)


if __name__ == "__main__":
    sys.exit(not all([*map(check, sys.argv[1:] or RELEASES)]))
