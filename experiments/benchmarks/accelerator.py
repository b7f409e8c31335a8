"""What XLA's GPU compiler makes of each workload. `make benchmark-gpu` runs this.

Nothing is run on a GPU, so the only time here is that of compiling.
"""

import time

import jax
import numpy as np

from experiments.benchmarks import harness
from tests.gpu.compiler import Block, compile_for_gpu
from tests.gpu.workloads import WORKLOADS

NAMES = [
    "factorization.banded_cholesky",
    "factorization.banded_solve",
    "factorize (Bauer)",
    "factorize (Bauer, r = 4, n = 8)",
    "factorize",
    "factorize (r = 4, n = 8)",
    "factorize (r = 16, n = 8)",
    "factorize (r = 2, n = 300)",
    "factorize (r = 1, n = 600)",
    "factorize (Structured)",
    "factorize_spectrum",
    "granger",
    "wavedec2",
    "denoise",
]


def described(code: Block) -> list[str]:
    """Each loop as trips x launches, with the loops of its body in brackets."""
    return [
        f"{trips or '?'} x {body.launches}" + f" ({', '.join(described(body))})" * bool(body.loops)
        for trips, body in code.loops
    ]


def measure(name: str, kind: str) -> list[object]:
    workload = WORKLOADS[name]
    shape = workload.shape(workload.batch, np.float64)
    jax.clear_caches()
    start = time.perf_counter()
    program = compile_for_gpu(getattr(workload, kind), shape)
    seconds, code = time.perf_counter() - start, program.code
    return [
        f"{name.rpartition('.')[2]}, {shape.shape}" if kind == "value" else "its gradient",
        code.launches,
        ", ".join(described(code)),
        sum(trips is None for trips, _ in code.all_loops()),
        code.total(),
        round(program.work_bytes / 2**20),
        round(seconds, 1),
    ]


def main() -> None:
    harness.announce("Programs for a GPU")
    measure("wavedec", "value")  # which loads the compiler
    harness.print_table(
        "workload | launches outside loops | loops | that wait | all launches | work, MiB | "
        "compiling, s",
        (measure(name, kind) for name in NAMES for kind in ("value", "gradient")),
    )


if __name__ == "__main__":
    main()
