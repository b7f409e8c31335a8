"""The default executor beside each forced one, and a process that meets very many shapes."""

import functools
import time
from pathlib import Path

import jax
import numpy as np

import jmsf
from experiments.benchmarks import harness, workloads

EXECUTORS = ("auto", "numpy", "xla")
HOPELESS = 60  # seconds, past which a forced executor's loop is extrapolated
LOOPS = [1, 100, 1000, 10_000, 100_000]
BATCHES = {
    (2, 3): [1, 100, 10_000, 100_000, 300_000, 1_000_000],
    (4, 8): [1, 100, 3000, 10_000, 30_000],
    (1, 20): [100, 10_000, 100_000],
}


def task(name: str) -> functools.partial:
    rng = np.random.default_rng(0)
    return {
        "factorize (2, 3)": functools.partial(jmsf.factorize, problems(1, 2, 3)[0]),
        "factorize (4, 8)": functools.partial(jmsf.factorize, problems(1, 4, 8)[0]),
        "wavedec, 4,096 samples": functools.partial(jmsf.wavedec, rng.normal(size=4096), "sa4"),
    }[name]


def problems(count: int, r: int, n: int) -> np.ndarray:
    return workloads.gaussian_products(count, r, n)


def loop(name: str, executor: str) -> list[float]:
    """The time from the start until each of the counts in `LOOPS` is reached."""
    call, times = task(name), []
    with jmsf.executor(executor):
        start = time.perf_counter()
        for done in range(1, LOOPS[-1] + 1):
            jax.block_until_ready(call())
            spent = time.perf_counter() - start
            times += [spent] * (done in LOOPS)
            if spent > HOPELESS and executor == "numpy":
                return times + [spent * count / done for count in LOOPS[len(times) :]]
    return times


def batch(count: int, r: int, n: int, executor: str) -> float:
    P = problems(count, r, n)
    with jmsf.executor(executor):
        return harness.timed(lambda: jmsf.factorize(P, throw=False))[0]


def many_shapes(executor: str, count: int) -> list[list[object]]:
    rng, rows = np.random.default_rng(0), []
    with jmsf.executor(executor):
        for done in range(1, count + 1):
            jmsf.denoise(rng.normal(size=2000 + 7 * done)).block_until_ready()
            if done % (count // 4) == 0:
                maps = len(Path("/proc/self/maps").read_text().splitlines())
                rows.append([executor, done, maps, harness.peak_megabytes()])
    return rows


def rated(label: str, auto: float, *forced: float) -> list[object]:
    return [label, auto, *forced, auto / min(forced)]


def main() -> None:
    harness.announce("The choice of executor")
    run = functools.partial(harness.in_fresh_process, cores=1)
    columns = "auto, s | numpy, s | xla, s | auto over the better"
    harness.print_table(
        f"loop | {columns}",
        (
            rated(f"{name}, {count:,} calls", *times)
            for name in ("factorize (2, 3)", "factorize (4, 8)", "wavedec, 4,096 samples")
            for count, *times in zip(LOOPS, *(run(loop, name, e) for e in EXECUTORS), strict=True)
        ),
    )
    harness.print_table(
        f"batch, r, n | {columns}",
        (
            rated(str((count, *shape)), *(run(batch, count, *shape, e) for e in EXECUTORS))
            for shape, counts in BATCHES.items()
            for count in counts
        ),
    )
    harness.print_table(
        "executor | clips denoised | memory maps | peak, MB",
        run(many_shapes, "auto", 2000) + run(many_shapes, "xla", 300),
    )


if __name__ == "__main__":
    main()
