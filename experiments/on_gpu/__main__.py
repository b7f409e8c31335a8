"""Check jmsf on a GPU and time it, within eight minutes: `python -m experiments.on_gpu`.

It needs a clone, JAX for CUDA and no network. PyTorch and CuPy are used if they are there. Each
task has a process of its own, so that one which crashes or hangs costs only its own rows. The
report is rewritten whenever a row comes in. The exit code is 1 if a row failed or is missing.
"""

import argparse
import multiprocessing
import multiprocessing.connection
import os
import sys
import tempfile
import time
from pathlib import Path

from experiments.markdown import table
from experiments.on_gpu import work

# The most important come first.
CHECKS = ["machine", "pipeline", "solvers", "degenerate", "bands", "tensors", "single", "riccati"]
TIMINGS = ["small_problems", "bauer", "bands", "transforms", "larger_problems", "pipeline"]
HEADERS = {
    "checks": "check | outcome | difference from the CPU | allowed | s",
    "timings": "workload | jmsf, ms | first call, s | floor, ms | over the floor | "
    "on the CPU, ms | PyTorch, ms | the faster peer over jmsf",
}


class Report:
    def __init__(self, path: Path):
        self.path, self.started = path, time.monotonic()
        self.items: dict[str, list] = {"note": [], "checks": [], "timings": [], "failure": []}

    def add(self, kind: str, item: object) -> None:
        self.items[kind].append(item)
        print(f"{time.monotonic() - self.started:4.0f} s  {kind}: {item}", flush=True)
        parts = ["# jmsf on a GPU\n", *(f"{note}\n" for note in self.items["note"])]
        parts += [table(header, self.items[name]) for name, header in HEADERS.items()]
        parts += [f"```text\n{failure}\n```\n" for failure in self.items["failure"]]
        self.path.write_text("\n".join(parts))


def run(module: str, names: list[str], device: str, deadline: float, report: Report) -> None:
    """A few at a time, since most of a task's time is compiling, on one core."""
    context, waiting = multiprocessing.get_context("spawn"), [(name, 0) for name in names]
    running: dict = {}
    with tempfile.NamedTemporaryFile() as lock:
        while (waiting or running) and (left := deadline - time.monotonic()) > 0:
            while waiting and len(running) < max((os.cpu_count() or 1) // 2, 2):
                ours, theirs = context.Pipe(duplex=False)
                name, done = waiting.pop(0)
                given = f"{module}:{name}", done, device, lock.name, theirs
                running[ours] = name, context.Process(target=work, args=given)
                running[ours][1].start()
                theirs.close()
            for pipe in multiprocessing.connection.wait(list(running), left):
                try:
                    kind, item = pipe.recv()
                    if kind == "resume":
                        waiting.insert(0, (running[pipe][0], item))
                    else:
                        report.add(kind, item)
                except EOFError:
                    name, process = running.pop(pipe)
                    process.join(5)
                    if process.exitcode:
                        report.add("failure", f"{module}:{name}: exit code {process.exitcode}")
                    process.kill()
    for name, process in [*running.values(), *((name, None) for name, _ in waiting)]:
        report.add("failure", f"{module}:{name}: out of time")
        if process:
            process.kill()


def main() -> int:
    parser = argparse.ArgumentParser("python -m experiments.on_gpu", description=__doc__)
    parser.add_argument("--device", choices=["gpu", "cpu"], default="gpu", help="a CPU runs small")
    parser.add_argument("--report", type=Path, default=Path("out/on_gpu.md"))
    parser.add_argument("--seconds", type=float, default=460, help="after which it stops")
    options = parser.parse_args()
    options.report.parent.mkdir(parents=True, exist_ok=True)
    report = Report(options.report)
    for module, names, share in ("checks", CHECKS, 0.6), ("timings", TIMINGS, 1):
        deadline = report.started + share * options.seconds
        run(f"experiments.on_gpu.{module}", names, options.device, deadline, report)
    print(f"The report is in {options.report}.")
    return int(bool(report.items["failure"]))


if __name__ == "__main__":
    sys.exit(main())
