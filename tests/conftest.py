import contextlib
import gc
import os
import subprocess
import sys
import types
from pathlib import Path
from typing import NamedTuple

import jax
import pytest

import jmsf
from jmsf.backends import loops, mapping
from jmsf.cli import main
from jmsf.runtime import compilation, executors

# Most of the suite's time is compilation. It is twice as fast without LLVM's optimizations, and
# twice again with XLA's older code generator. An empty XLA_FLAGS gives the code that users get.
_QUICK = ["--xla_backend_optimization_level=0"]
_QUICK += ["--xla_cpu_use_fusion_emitters=false"] * jax.__version__.startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", " ".join(_QUICK))
# Tracing is quicker without source locations, and with rarer searches for its many small objects.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 20, 100)
jax.config.update("jax_enable_x64", True)
os.environ["MPLBACKEND"] = "agg"

ROOT = Path(__file__).parent.parent
NUMERICAL = (
    "analysis",
    "banks",
    "denoising",
    "factorization",
    "filters",
    "polynomial",
    "spectra",
    "statespace",
    "transforms",
    "test_units.py",
)


def pytest_generate_tests(metafunc):
    """Numerical tests run once under each executor, unless they are marked `any_executor`."""
    place = metafunc.definition.path.relative_to(ROOT / "tests").parts[0]
    if place in NUMERICAL and not metafunc.definition.get_closest_marker("any_executor"):
        both = ["numpy", pytest.param("xla", marks=pytest.mark.slow)]
        metafunc.parametrize("_executor", both, indirect=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Compiling is most of the time. So of the cases that repeat one another, CI runs the first."""
    seen = set()
    for item in items:
        is_twin = hasattr(item, "callspec") and item.callspec.params.get("_executor") == "xla"
        has_a_place = item.get_closest_marker("twin_in_ci" if is_twin else "first_case_in_ci")
        key = item.path, item.originalname, is_twin
        if key in seen if has_a_place else is_twin:
            item.add_marker(pytest.mark.exhaustive)
        seen.add(key)


@pytest.fixture(autouse=True)
def _executor(request):
    with jmsf.executor(getattr(request, "param", "auto")):
        yield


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


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows with each program that XLA compiles, in a process with no history."""
    monkeypatch.setattr(compilation, "_kept", type(compilation._kept)())
    monkeypatch.setattr(executors, "_accounts", {})
    jax.clear_caches()
    found = []

    def listen(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def as_accelerator(monkeypatch):
    """A context in which traced code takes an accelerator's branches, although a CPU runs it."""

    def in_turn(function, _, *flat):  # a batched LAPACK call could deadlock
        return jax.lax.map(lambda member: function(*member), flat)

    @contextlib.contextmanager
    def context():
        with monkeypatch.context() as patch:
            patch.setattr(loops, "target_platform", types.SimpleNamespace(value="cuda"))
            patch.setattr(mapping, "_in_turn_on_cpu", in_turn)
            patch.setattr(compilation, "_kept", type(compilation._kept)())
            jax.clear_caches()
            try:
                yield
            finally:
                jax.clear_caches()

    return context


class Run(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `jmsf` in this process and in `tmp_path`, without its process-wide setup."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(main, "_set_up_process", lambda: None)

    def run(line, *more):
        monkeypatch.setattr(sys, "argv", ["jmsf", *line.split(), *more])
        with pytest.raises(SystemExit) as ended:
            main.main()
        return Run(ended.value.code, *capsys.readouterr())

    return run
