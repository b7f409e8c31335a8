import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
os.environ["MPLBACKEND"] = "agg"

ROOT = Path(__file__).parent.parent


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture
def python(tmp_path):
    """Start a new interpreter in `tmp_path`, with JAX's default settings."""

    def start(*arguments):
        paths = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
        return subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=tmp_path,
            env={**os.environ, "PYTHONPATH": paths, "XDG_CACHE_HOME": str(tmp_path / "cache")},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    return start


@pytest.fixture
def run_python(python):
    def run(*arguments):
        process = python(*arguments)
        output = process.communicate(timeout=200)[0]
        assert process.returncode == 0, output
        return output

    return run
