"""Timing, memory and tables for the benchmarks. It needs Linux.

Importing it turns on float64 and XLA, so that a repeated call is a compiled one.
"""

import contextlib
import io
import multiprocessing.pool
import os
import platform
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import scipy

import jmsf
from experiments.markdown import table

jax.config.update("jax_enable_x64", True)
# On a GPU, the first process would otherwise leave no memory for the fresh ones.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
_settings = contextlib.ExitStack()
if hasattr(jmsf, "executor"):  # which an earlier release has not
    _settings.enter_context(jmsf.executor("xla"))


def announce(title: str) -> None:
    device = jax.devices()[0]
    print(f"# {title}\n")
    print(
        f"Device: {device.platform} ({device.device_kind}), {os.cpu_count()} cores, "
        f"{platform.machine()}. JAX {jax.__version__}, SciPy {scipy.__version__}.\n"
    )


def print_table(header: str, rows: Iterable[Sequence[Any]]) -> None:
    print(table(header, rows), flush=True)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(*functions: Callable[[], Any], budget: float = 3, rounds: int = 3) -> list[float]:
    """The best time of each warm function. They take turns, so a busy spell slows them alike."""
    best = [float("inf")] * len(functions)
    for _ in range(rounds):
        for index, function in enumerate(functions):
            deadline = time.perf_counter() + budget / rounds / len(functions)
            while True:
                best[index] = min(best[index], timed(function)[0])
                if time.perf_counter() > deadline:
                    break
    return best


def peak_megabytes(of_children: bool = False) -> float:
    """The most memory that this process, or any that it has waited for, held on the host."""
    if of_children:
        return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
    # Unlike getrusage, this does not count what the parent held when it started this process.
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def in_fresh_process(
    function: Callable[..., Any], *arguments: Any, cores: int | None = None
) -> Any:
    """Run where nothing is compiled yet, and where the peak memory is the function's own."""
    with fresh_process(cores) as process:
        return process.apply(function, arguments)


def fresh_process(cores: int | None = None, source: str = "") -> multiprocessing.pool.Pool:
    """It may be held to so many `cores`, and may import jmsf from another `source` folder."""
    allowed, paths = os.sched_getaffinity(0), sys.path[:]
    try:  # a child inherits both, before any library has sized its thread pool
        os.sched_setaffinity(0, sorted(allowed)[:cores])
        sys.path.insert(0, source)
        return multiprocessing.get_context("spawn").Pool(1)
    finally:
        os.sched_setaffinity(0, allowed)
        sys.path[:] = paths


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[str]:
    """A folder with the package as it was at `commit`."""
    archive = subprocess.run(["git", "archive", commit, "jmsf"], check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield folder
