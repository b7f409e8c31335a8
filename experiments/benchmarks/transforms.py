"""Four levels of SA4 beside db4, which does the same arithmetic, in PyWavelets and jaxwavelets.

Each library gets its own kind of array, and jaxwavelets runs under `jit`.
"""

from collections.abc import Callable, Sequence

import jax
import jaxwavelets
import numpy as np
import pywt

import jmsf
from experiments.benchmarks import harness

LEVEL = 4


def compare(title: str, shape: tuple[int, int], suffix: str, mode: str) -> list[list[object]]:
    """The forward and the inverse transform. `suffix` is "2" for an image."""
    x = np.random.default_rng(0).normal(size=shape)
    on_device = jax.device_put(x)
    (dec, rec), (pywt_dec, pywt_rec) = (
        (getattr(library, f"wavedec{suffix}"), getattr(library, f"waverec{suffix}"))
        for library in (jmsf, pywt)
    )
    batched = (lambda function: function) if suffix else jax.vmap
    peer_dec = jax.jit(batched(lambda x: jaxwavelets.wavedecn(x, "db4", mode, LEVEL)))
    peer_rec = jax.jit(batched(lambda coeffs: jaxwavelets.waverecn(coeffs, "db4", mode)))

    forward = (
        lambda: dec(on_device, "sa4", mode, LEVEL),
        lambda: pywt_dec(x, "db4", mode, LEVEL),
        lambda: peer_dec(on_device),
    )
    first_forward, coeffs = zip(*map(harness.timed, forward), strict=True)
    inverse = (
        lambda: rec(coeffs[0], "sa4"),
        lambda: pywt_rec(coeffs[1], "db4", mode),
        lambda: peer_rec(coeffs[2]),
    )
    first_inverse = [harness.timed(run)[0] for run in inverse]
    return [
        [f"{title}, forward", mode, *figures(forward, first_forward[0])],
        [f"{title}, inverse", mode, *figures(inverse, first_inverse[0])],
    ]


def figures(runs: Sequence[Callable[[], object]], first_call: float) -> list[float]:
    times = harness.race(*runs, budget=3, rounds=5)
    return [*(1e3 * seconds for seconds in times), times[1] / times[0], first_call - times[0]]


def stationary(title: str, shape: tuple[int, int]) -> list[list[object]]:
    """jaxwavelets is left out, and its column holds no time."""
    x = np.random.default_rng(0).normal(size=shape)
    on_device = jax.device_put(x)
    forward = lambda: jmsf.swt2(on_device, "sa4", 3), lambda: pywt.swt2(x, "db4", 3)
    first_forward, (ours, theirs) = zip(*map(harness.timed, forward), strict=True)
    inverse = lambda: jmsf.iswt2(ours, "sa4"), lambda: pywt.iswt2(theirs, "db4")
    rows = [figures(forward, first_forward[0]), figures(inverse, harness.timed(inverse[0])[0])]
    names = f"{title}, swt2", f"{title}, iswt2"
    return [
        [name, "three levels", *row[:2], "", *row[2:]]
        for name, row in zip(names, rows, strict=True)
    ]


def all_rows() -> list[list[object]]:
    return (
        compare("2048 x 2048", (2048, 2048), "2", "periodization")
        + compare("1500 x 2001", (1500, 2001), "2", "symmetric")
        + compare("1024 signals of 4096", (1024, 4096), "", "periodization")
        + compare("700 signals of 3001", (700, 3001), "", "symmetric")
        + stationary("800 x 1200", (800, 1200))
    )


def main() -> None:
    harness.announce("Transforms in float64")
    harness.print_table(
        "task | mode | jmsf, ms | PyWavelets, ms | jaxwavelets, ms | ratio to PyWavelets | "
        "compiling, s",
        harness.in_fresh_process(all_rows, cores=1),
    )


if __name__ == "__main__":
    main()
