"""What a task compares and times with. Every row stands alone, and a failure ends only that row."""

import contextlib
import fcntl
import importlib.util
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jmsf

jax.config.update("jax_enable_x64", True)


def best_time(call: Callable[[], Any], budget: float) -> float:
    """Of a call that waits for its result."""
    times, end = [], time.perf_counter() + budget
    while not times or time.perf_counter() < end:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


class Bench:
    def __init__(self, device: str, lock: str, send: Callable[[tuple[str, Any]], None], done: int):
        self.device, self.cpu = jax.devices(device)[0], jax.devices("cpu")[0]
        self.is_small, self.lock, self.send = device == "cpu", lock, send
        self.done, self.reached = done, 0

    def size(self, on_a_gpu: int, small: int) -> int:
        return small if self.is_small else on_a_gpu

    def put(self, tree: Any) -> Any:
        return jax.device_put(tree, self.device)

    def library(self, name: str) -> Any:
        """None, and a note, if it is not installed or has no GPU."""
        if importlib.util.find_spec(name):
            found = importlib.import_module(name)
            if (self.is_small and name == "torch") or found.cuda.is_available():
                return found
        self.send(("note", f"Rows that need {name} were left out: it is missing, or has no GPU."))
        return None

    @contextlib.contextmanager
    def row(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception:
            self.send(("failure", f"{name}:\n{traceback.format_exc()}"))

    def check(
        self,
        name: str,
        function: Callable,
        *given: Any,
        allowed: float,
        jit: bool = False,
        reference: Callable | None = None,
    ) -> None:
        """Run `function` on the device. The CPU's result comes from NumPy wherever it can."""
        self.reached += 1
        if self.reached <= self.done:
            return
        with self.row(name):
            start = time.perf_counter()
            with jax.default_device(self.cpu), jmsf.executor("numpy"):
                expected = jax.tree.map(np.asarray, (reference or function)(*given))
            found = (jax.jit(function) if jit else function)(*self.put(given))
            places = {x.device for x in jax.tree.leaves(found) if isinstance(x, jax.Array)}
            assert places <= {self.device}, f"the results are on {places}"
            pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
            worst = np.max([abs(np.asarray(x) - y).max() / abs(y).max() for x, y in pairs])
            outcome = "ok" if worst <= allowed else "FAILED"
            self.send(
                ("checks", [name, outcome, float(worst), allowed, time.perf_counter() - start])
            )
            assert worst <= allowed, f"it differs by {worst:.1e}"
            return
        # After an illegal access CUDA refuses every call of the process, so a fresh one goes on.
        self.send(("resume", self.reached))
        sys.exit()

    @contextlib.contextmanager
    def turn(self, alone: bool) -> Iterator[None]:
        """Tasks compile side by side, but each is timed while all the others wait."""
        with open(self.lock) as file:
            fcntl.flock(file, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
            yield

    def limits(self) -> tuple[float, float]:
        """Bytes and float64 operations a second, as a copy and a large product reach them."""
        side = self.size(4096, 128)
        A, long = self.put((np.ones((side, side)), np.ones(4 * side**2)))
        calls = [lambda: (long + 1).block_until_ready(), lambda: (A @ A).block_until_ready()]
        copying, multiplying = (min(best_time(call, 0), best_time(call, 0.05)) for call in calls)
        return 2 * long.nbytes / copying, 2 * side**3 / multiplying

    def race(
        self,
        name: str,
        function: Callable,
        *given: Any,
        operations: float,
        peers: dict[str, Callable[[], Any]],
    ) -> None:
        """A peer returns its result, which must be jmsf's. `operations` sets the floor."""
        with self.row(name):
            jitted, budget = jax.jit(function), self.size(400, 10) / 1000
            with self.turn(alone=False):
                there, here = self.put(given), jax.device_put(given, self.cpu)
                ours = lambda: jax.block_until_ready(jitted(*there))  # noqa: E731
                on_cpu = lambda: jax.block_until_ready(function(*here))  # noqa: E731
                first, result = best_time(ours, 0), np.asarray(ours())
                on_cpu = ours if self.is_small else on_cpu
                with jmsf.executor("xla"):
                    on_cpu()
            with self.turn(alone=True), jmsf.executor("xla"):
                seconds, theirs = best_time(ours, budget), {}
                for label, peer in peers.items():
                    with self.row(f"{name}, by {label}"):
                        error = abs(peer().cpu().numpy() - result).max() / abs(result).max()
                        assert error < 1e-6, f"the peer's result differs by {error:.1e}"
                        theirs[label] = best_time(
                            lambda peer=peer: peer().ravel()[0].item(), budget
                        )
                bandwidth, arithmetic = self.limits()
                moved = sum(x.nbytes for x in given) + result.nbytes
                floor = max(moved / bandwidth, operations / arithmetic)
                cells = [
                    1e3 * seconds,
                    first,
                    1e3 * floor,
                    seconds / floor,
                    1e3 * best_time(on_cpu, budget),
                ]
            listed = ", ".join(f"{label} {1e3 * time:.3g}" for label, time in theirs.items())
            ratio = min(theirs.values()) / seconds if theirs else ""
            self.send(("timings", [name, *cells, listed, ratio]))
