"""Timing, memory and tables for the benchmarks. Importing it turns on float64."""

import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import scipy

from experiments.markdown import table

jax.config.update("jax_enable_x64", True)
# On a GPU, the first process would otherwise leave no memory for the fresh ones.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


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
    usage = resource.getrusage(resource.RUSAGE_CHILDREN if of_children else resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run where nothing is compiled yet, and where the peak memory is the function's own."""
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(function, arguments)
