"""Four threads mix eager, jitted, sharded and differentiated calls of many sizes, and check them.

Usage: `python -m experiments.soak [minutes]`, also under `taskset -c 0`. It needs Linux.
"""

import collections
import faulthandler
import functools
import sys
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path

import jax
import numpy as np

import jmsf
from tests.references import error, product, stable_batch, var_spectrum

THREADS = 4
PATIENCE = 300  # seconds in which no call returns, which is far longer than any compiles
# Each is (batch, r, n). The caller's own jit keeps all that it compiles, so it gets only these.
JITTED_SHAPES = (20_000, 1, 1), (64, 9, 1)

Rng = np.random.Generator


def energy(P: jax.Array) -> jax.Array:
    """It is the trace of `P_0`, so its gradient is known."""
    return (jmsf.factorize(P, jmsf.Doubling()).factor ** 2).sum()


solve = jax.jit(lambda P: jmsf.factorize(P).factor)
solve_sharded = jax.jit(lambda P: jmsf.factorize_sharded(P).factor)
two_slopes = jax.jit(lambda P: [jax.vmap(jax.grad(energy))(Q) for Q in (P, 2 * P)])


def factors(rng: Rng, count: int, r: int, n: int, degenerate: bool = True) -> np.ndarray:
    true = stable_batch(int(rng.integers(2**30)), 8, r, n)[np.arange(count) % 8]
    if degenerate:  # which takes a callback
        true[rng.integers(count)] = np.eye(r) * np.poly([-1] + [0.5] * (n - 1))[:, None, None]
    return true


def eager(rng: Rng) -> float:
    true = factors(rng, int(2 ** rng.uniform(0, 12)), *rng.integers(1, 4, 2).tolist())
    return error(jmsf.factorize(product(true)).factor, true).max()


def compiled(function: Callable, rng: Rng) -> float:
    true = factors(rng, *JITTED_SHAPES[rng.integers(2)])
    return error(function(product(true)), true).max()


def differentiated(rng: Rng) -> float:
    P = product(factors(rng, *JITTED_SHAPES[rng.integers(2)], degenerate=False))
    expected = np.zeros_like(P[0])
    expected[0] = np.eye(P.shape[-1])
    return max(np.abs(np.asarray(slope) - expected).max() for slope in two_slopes(P))


def spectra(rng: Rng) -> float:
    A = rng.uniform(-0.3, 0.3, (int(rng.integers(1, 20)), 1, 2, 2))
    S, true = var_spectrum(A, np.broadcast_to(np.eye(2), (len(A), 2, 2)), 256)
    return error(jmsf.factorize_spectrum(S).transfer, true).max()


def round_trip(rng: Rng) -> float:
    x = rng.normal(size=int(2 ** rng.uniform(5, 18)))
    return np.abs(np.asarray(jmsf.waverec(jmsf.wavedec(x, "sa4"), "sa4")) - x).max()


KINDS = {
    "eager": eager,
    "jitted": functools.partial(compiled, solve),
    "sharded": functools.partial(compiled, solve_sharded),
    "differentiated": differentiated,
    "spectra": spectra,
    "round trip": round_trip,
}


def work(seed: int, end: float, calls: collections.Counter) -> None:
    rng = np.random.default_rng(seed)
    while time.monotonic() < end:
        kind = str(rng.choice(list(KINDS)))
        if not (miss := KINDS[kind](rng)) < 1e-9:
            raise AssertionError(f"A call of the kind {kind!r} was off by {miss}.")
        calls[kind] += 1
        faulthandler.dump_traceback_later(PATIENCE, exit=True)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    faulthandler.dump_traceback_later(PATIENCE, exit=True)
    end = time.monotonic() + 60 * float(sys.argv[1] if sys.argv[1:] else 10)
    calls: collections.Counter = collections.Counter()
    with ThreadPoolExecutor(THREADS) as pool:
        workers = [pool.submit(work, seed, end, calls) for seed in range(THREADS)]
        while not wait(workers, timeout=60, return_when=FIRST_EXCEPTION).done:
            megabytes = int(Path("/proc/self/statm").read_text().split()[1]) // 256
            print(f"{calls.total():,} calls, {megabytes:,} MB", flush=True)
        for worker in workers:
            worker.result()
    print(f"All were right: {dict(calls)}")


if __name__ == "__main__":
    main()
