"""jmsf's side of each compiled benchmark, beside an earlier commit's. The two take turns."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.signal

import jmsf
from experiments.benchmarks import accuracy, harness, spectrum, workloads
from jmsf import factorization, statespace
from tests.references import SA4, product

TURNS = 12
BANDS = (256, 500, 2, 3), (16, 200, 16, 1), (1, 20_000, 2, 3), (8, 100, 32, 2), (1, 2000, 1, 200)
EQUATIONS = (4096, 4, 2), (16, 50, 10), (1, 200, 50)

Call = Callable[[], Any]


def normal(*shape: int) -> jax.Array:
    return jax.device_put(np.random.default_rng(0).normal(size=shape))


def solving(P: Any, solver: Any = None) -> Call:
    return lambda: jmsf.factorize(P, solver, throw=False)


def easy(shape: tuple[int, int, int], dtype: type = float) -> Call:
    return solving(product(workloads.factors(*shape)).astype(dtype))


def one_problem(transform: Callable) -> Call:
    return functools.partial(transform(jmsf.factorize), product(workloads.factors(1, 2, 3))[0])


def gradient(true: np.ndarray, structured: bool) -> Call:
    P = jax.device_put(product(true))
    solver = jmsf.Structured(jmsf.circle_zeros(P[0])) if structured else None
    loss = jax.grad(lambda P: (jmsf.factorize(P, solver).factor ** 3).sum())
    return functools.partial(jax.jit(loss), P)


def degenerate(name: str, structured: bool) -> Call:
    P = jax.device_put(product(workloads.DEGENERATE[name]()))
    return solving(P, jmsf.Structured(jmsf.circle_zeros(P[0])) if structured else None)


def scalar(h: np.ndarray) -> Call:
    return solving(scipy.signal.correlate(h, h, method="direct")[len(h) - 1 :])


def banded(shape: tuple[int, int, int, int], solve: bool) -> Call:
    count, size, r, n = shape
    P = workloads.definite_products(count, r, n)
    bands = jax.device_put(factorization.banded_toeplitz(P, size))
    factor = functools.partial(jax.jit(factorization.banded_cholesky), bands)
    b = normal(count, size * r, 1)
    return functools.partial(jax.jit(factorization.banded_solve), factor(), b) if solve else factor


def riccati(count: int, n: int, m: int) -> Call:
    batch = jax.device_put(workloads.riccati_equations(count, n, m))
    return functools.partial(statespace.solve_discrete_are, *batch)


def transform(name: str, shape: tuple[int, int], *settings: Any, inverse: str = "") -> Call:
    forward = functools.partial(getattr(jmsf, name), normal(*shape), "sa4", *settings)
    return functools.partial(getattr(jmsf, inverse), forward(), "sa4") if inverse else forward


def calls() -> dict[str, Callable[[], Call]]:
    later, fir = functools.partial, workloads.fir_filters
    rows = {
        "one problem": later(one_problem, lambda function: function),
        "one problem under jit": later(one_problem, jax.jit),
        **{f"easy {s}": later(easy, s) for s in [*workloads.SHAPES, (40_960, 2, 3), (32, 48, 8)]},
        "easy, float32": later(easy, workloads.SHAPES[0], np.float32),
        **{
            f"Gaussian {s}": lambda s=s: solving(workloads.gaussian_products(*s))
            for s in workloads.GAUSSIAN_SHAPES
        },
        "gradient": lambda: gradient(workloads.factors(*workloads.SHAPES[0]), False),
        "gradient, Structured": lambda: gradient(workloads.sa4_family(), True),
        "Bauer(15400)": later(solving, product(SA4), jmsf.Bauer(15_400)),
        "Bauer(1000), a batch": lambda: solving(product(workloads.sa4_family()), jmsf.Bauer(1000)),
        **{f"banded_cholesky {s}": later(banded, s, False) for s in BANDS},
        **{f"banded_solve {s}": later(banded, s, True) for s in BANDS},
        **{f"Riccati {s}": later(riccati, *s) for s in EQUATIONS},
        **{f"filter {n}": later(solving, product(H)) for n, H in accuracy.KNOWN.items()},
        **{f"{n}, default": later(degenerate, n, False) for n in workloads.DEGENERATE},
        **{f"{n}, Structured": later(degenerate, n, True) for n in workloads.DEGENERATE},
        "scalar Gaussian, 5,000": lambda: scalar(np.asarray(normal(5001))),
        "scalar Hamming, 301": lambda: scalar(fir(301)["Hamming lowpass"]),
        "scalar Kaiser, 1,001": lambda: scalar(fir(1001)["Kaiser lowpass"]),
        "scalar Kaiser, 3,001": lambda: scalar(
            scipy.signal.firwin(3001, 0.3, window=("kaiser", 10))
        ),
        "scalar room, 2,048": lambda: scalar(workloads.room_response(2048)),
        "scalar room, 8,785": lambda: scalar(workloads.room_response(8785)),
        "scalar complement, 10,000": lambda: solving(workloads.complementary(10_000)),
        "minimum_phase, 301": lambda: later(jmsf.minimum_phase, fir(301)["Hann lowpass"]),
        "spectra 1000 x 2": lambda: later(jmsf.factorize_spectrum, spectrum.spectra(1000, 2)[0]),
        "spectra 1 x 16": lambda: later(jmsf.factorize_spectrum, spectrum.spectra(1, 16)[0]),
        "spectra, granger 64": lambda: later(jmsf.granger, spectrum.estimate(64)[0]),
        "denoise 1024 x 1024": lambda: later(jmsf.denoise, normal(1024, 1024), 1, shifts=4),
    }
    for forward, inverse, *arguments in (
        ("wavedec2", "waverec2", (2048, 2048), "periodization", 4),
        ("wavedec2", "waverec2", (1500, 2001), "symmetric", 4),
        ("wavedec", "waverec", (1024, 4096), "periodization", 4),
        ("wavedec", "waverec", (700, 3001), "symmetric", 4),
        ("swt2", "iswt2", (800, 1200), 3),
    ):
        rows[f"{forward} {arguments[0]}"] = later(transform, forward, *arguments)
        rows[f"{inverse} {arguments[0]}"] = later(transform, forward, *arguments, inverse=inverse)
    return rows


@functools.lru_cache(maxsize=1)
def prepared(name: str) -> Call:
    jax.clear_caches()
    return calls()[name]()


def seconds(name: str, budget: float) -> float:
    return harness.race(prepared(name), budget=budget, rounds=1)[0]


def compare(name: str, processes: list[Any]) -> list[object]:
    first = [process.apply(seconds, (name, 0)) for process in processes]
    best, spent = [np.inf, np.inf], 0.0
    for turn in range(TURNS):
        times = [process.apply(seconds, (name, 0.1)) for process in processes]
        best, spent = np.minimum(best, times), spent + sum(times)
        if spent > 10 and turn:
            break
    return [name, *(1e3 * best), best[0] / best[1], *first, first[0] / first[1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("words", nargs="*", default=[], help="keeps rows named with any of them")
    arguments = parser.parse_args()
    commit, words = arguments.commit, arguments.words
    harness.announce(f"Compiled calls, now and at {commit}")
    names = [name for name in calls() if not words or any(word in name for word in words)]
    with (
        harness.checked_out(commit) as folder,
        harness.fresh_process(cores=1) as now,
        harness.fresh_process(cores=1, source=folder) as then,
    ):
        header = "row | now, ms | then, ms | ratio | first call now, s | then, s | ratio"
        harness.print_table(header, (compare(name, [now, then]) for name in names))


if __name__ == "__main__":
    main()
