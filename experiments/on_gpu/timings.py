"""The batch workloads, in float64. Each function is one task.

The floor counts the input and the result once, and the arithmetic of the plainest method.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jmsf
from experiments import pipeline as steps
from experiments.on_gpu.bench import Bench
from experiments.on_gpu.checks import easy_products, factor
from jmsf import factorization
from tests.references import daubechies


def in_pytorch(bench: Bench, *arrays: np.ndarray, **options: tuple) -> dict:
    """The peers of these names, each ready to run on the `arrays` and its own further arguments."""
    if not (torch := bench.library("torch")):
        return {}
    from experiments.on_gpu import peers

    given = [torch.tensor(x, device="cpu" if bench.is_small else "cuda") for x in arrays]
    return {
        name: functools.partial(getattr(peers, name), *given, *more)
        for name, more in options.items()
    }


def row_operations(r: int, n: int) -> int:
    return r * ((n + 1) * r) ** 2


def factorized(bench: Bench, count: int, r: int, n: int, solver: object, size: int = 32) -> None:
    """At 32 block rows, Bauer's method has converged on these problems."""
    P, name = easy_products(count, r, n), f"{type(solver).__name__} on {count, r, n}"
    peers = in_pytorch(bench, P, dense_cholesky=(size,), cyclic_reduction=())
    solve = functools.partial(factor, solver=solver)
    bench.race(name, solve, P, operations=count * size * row_operations(r, n), peers=peers)


def small_problems(bench: Bench) -> None:
    factorized(bench, bench.size(100_000, 8), 2, bench.size(3, 1), jmsf.Auto())


def larger_problems(bench: Bench) -> None:
    for count, r, n in [] if bench.is_small else [(4096, 4, 8), (512, 16, 8)]:
        factorized(bench, count, r, n, jmsf.Auto())


def bauer(bench: Bench) -> None:
    for count, size in [(8, 32)] if bench.is_small else [(100_000, 32), (4096, 200)]:
        factorized(bench, count, 2, 3, jmsf.Bauer(size), size)


def bands(bench: Bench) -> None:
    def logdet(band: jax.Array) -> jax.Array:
        return factorization.banded_logdet(factorization.banded_cholesky(band))

    for count, size in [(2, 20)] if bench.is_small else [(256, 500), (1, 100_000)]:
        P = easy_products(count, 2, 3)
        band = np.asarray(factorization.banded_toeplitz(P, size))
        peers = in_pytorch(bench, P, dense_logdet=(size,)) if size <= 500 else {}
        name, operations = (
            f"the log-determinant of {band.shape}",
            count * size * row_operations(2, 3),
        )
        bench.race(name, logdet, band, operations=operations, peers=peers)


def transforms(bench: Bench) -> None:
    x, lowpass = (
        np.random.default_rng(0).normal(size=(bench.size(4096, 4), 4096)),
        daubechies(4).ravel(),
    )
    filters = np.stack([lowpass, lowpass[::-1] * (-1) ** np.arange(8)])
    bank = jmsf.FilterBank(*filters[..., None, None])

    def transform(x: jax.Array) -> jax.Array:
        return jnp.concatenate(list(jmsf.wavedec(x, bank, "zero", 3)), axis=-1)

    peers = in_pytorch(bench, x, filters, convolution=(3,))
    bench.race(f"wavedec of {x.shape} by db4", transform, x, operations=28 * x.size, peers=peers)


def pipeline(bench: Bench) -> None:
    if not bench.is_small:
        given = np.linspace(5, 9, 4096), np.random.default_rng(0).normal(size=(4096, 256))
        slopes = jax.jit(jax.grad(lambda *x: steps.whole("Bauer", "closed form")(*x).sum()))
        operations = 3 * 4096 * (1000 * row_operations(2, 3) + 28 * 256)
        bench.race("the pipeline's gradient", slopes, *given, operations=operations, peers={})
