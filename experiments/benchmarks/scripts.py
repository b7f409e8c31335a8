"""Whole scripts in fresh processes on one core, with everything counted but the imports."""

import functools
import gc
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pywt
from skimage.restoration import denoise_wavelet

import jmsf
from experiments.benchmarks import harness, peers
from tests.references import SA4, product

RUNS = 5  # fresh processes for each figure, of which the median counts

Script = Callable[[], Any]


def small_problems() -> tuple[Script, Script]:
    rng = np.random.default_rng(0)
    shapes = [(n + 1, r, r) for r in (1, 2, 3, 4) for n in (2, 5, 9, 14, 20)]
    problems = [product(rng.normal(size=shape)) for shape in shapes]
    return (
        lambda: [jmsf.factorize(P) for P in problems],
        lambda: [peers.cyclic_reduction(P[None]) for P in problems],
    )


def daubechies() -> tuple[Script, None]:
    filters = [np.array(pywt.Wavelet(f"db{order}").rec_lo) for order in range(2, 11)]
    return lambda: [jmsf.factorize(jmsf.product_filter(h)) for h in filters], None


def signals(count: int) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [rng.normal(size=size) for size in rng.integers(3000, 9000, count)]


def round_trips(bank: str) -> tuple[Script, Script]:
    clips = signals(20)
    return (
        lambda: [jmsf.waverec(jmsf.wavedec(x, bank), bank) for x in clips],
        lambda: [pywt.waverec(pywt.wavedec(x, "db4"), "db4") for x in clips],
    )


def denoising(*noisy: np.ndarray) -> tuple[Script, Script]:
    return (
        lambda: [jmsf.denoise(y) for y in noisy],
        lambda: [denoise_wavelet(y, wavelet="db4") for y in noisy],
    )


def five_signals() -> tuple[Script, Script]:
    return denoising(*signals(5))


def image() -> tuple[Script, Script]:
    return denoising(pywt.data.camera() + 20 * np.random.default_rng(0).normal(size=(512, 512)))


def causality() -> tuple[Script, None]:
    x = np.random.default_rng(0).normal(size=(4, 20_000))
    x[1, 1:] += x[0, :-1]
    return lambda: jmsf.granger(jmsf.cross_spectrum(x)), None


def completion() -> tuple[Script, None]:
    return lambda: jmsf.analysis.summarize(jmsf.complete(SA4)), None


SCRIPTS = {
    "20 Gaussian problems": (small_problems, "cyclic reduction"),
    "the product filters of db2 to db10": (daubechies, ""),
    "20 round trips with SA4": (functools.partial(round_trips, "sa4"), "PyWavelets"),
    "20 round trips with db4": (functools.partial(round_trips, "db4"), "PyWavelets"),
    "denoise 5 signals": (five_signals, "scikit-image, one shift"),
    "denoise a 512 x 512 image": (image, "scikit-image, one shift"),
    "Granger causality of 4 x 20,000": (causality, ""),
    "complete SA4 and summarize it": (completion, ""),
}


def first_seconds(script: Script) -> float:
    gc.collect()  # or the collection that the imports have made due could fall in the script
    return harness.timed(script)[0]


def first_and_again(name: str, executor: str) -> tuple[float, float, int]:
    """Seconds for the first run and for the best later one, and how many programs it compiled."""
    script, compiled = SCRIPTS[name][0]()[0], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    with jmsf.executor(executor):
        first = first_seconds(script)
        count = sum(compiled)
        return (
            first,
            min(harness.timed(script)[0] for _ in range(3 if executor == "xla" else 1)),
            count,
        )


def peer_seconds(name: str) -> float:
    return first_seconds(SCRIPTS[name][0]()[1])


def row(name: str) -> list[object]:
    run, peer = functools.partial(harness.in_fresh_process, cores=1), SCRIPTS[name][1]
    runs = [
        (run(first_and_again, name, "auto"), peer and run(peer_seconds, name)) for _ in range(RUNS)
    ]
    first, _, compiled = np.median([ours for ours, _ in runs], axis=0)
    theirs = np.median([seconds for _, seconds in runs]) if peer else ""
    cold, warm, _ = run(first_and_again, name, "xla")
    return [name, first, int(compiled), peer, theirs, peer and first / theirs, cold, warm]


def command() -> list[object]:
    """From start to exit, with an empty cache, beside a process that only imports."""

    def seconds(*arguments: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "P.npy"), product(SA4))
            line = ["env", f"XDG_CACHE_HOME={folder}", "taskset", "-c", "0", sys.executable]
            start = time.perf_counter()
            subprocess.run([*line, *arguments], cwd=folder, check=True, capture_output=True)
            return time.perf_counter() - start

    tasks = ("-m", "jmsf", "factorize", "P.npy"), ("-m", "jmsf", "--version")
    return list(np.median([[seconds(*task) for task in tasks] for _ in range(RUNS)], axis=0))


def main() -> None:
    harness.announce("Whole scripts in fresh processes")
    harness.print_table(
        "script | first run, s | programs compiled | peer | its first run, s | times the peer's | "
        "first run under XLA, s | again under XLA, s",
        map(row, SCRIPTS),
    )
    harness.print_table("jmsf factorize on SA4, s | jmsf --version, s", [command()])


if __name__ == "__main__":
    main()
