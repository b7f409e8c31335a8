"""The device's results beside the CPU's. Each function is one task."""

import functools
import os

import jax
import numpy as np

import jmsf
from experiments import pipeline as steps
from experiments.on_gpu.bench import Bench
from jmsf import factorization, statespace
from tests.references import GHM, daubechies, gaussian, product, sa4_family, stable_batch


def easy_products(count: int, r: int, n: int, complex_: bool = False) -> np.ndarray:
    """Of factors whose zeros are well inside the circle. Beyond 256, they repeat."""
    H = stable_batch(0, min(count, 256), r, n, complex_) * 0.5 ** np.arange(n + 1)[:, None, None]
    return np.resize(product(H), (count, n + 1, r, r))


def factor(P: jax.Array, solver: object = None) -> jax.Array:
    return (jmsf.factorize(P, solver, throw=False) if solver else jmsf.factorize(P)).factor


def machine(bench: Bench) -> None:
    bandwidth, arithmetic = bench.limits()
    bench.send(
        (
            "note",
            f"{bench.device.device_kind}, with {os.cpu_count()} cores and JAX {jax.__version__}. "
            f"It copies about {bandwidth / 1e9:.0f} GB/s, and multiplies at about "
            f"{arithmetic / 1e9:.0f} GFLOP/s in float64. Several tasks compile at once.",
        )
    )
    x = np.random.default_rng(0).normal(size=(bench.size(64, 2), 64, 64))
    bench.check(
        "wavedec2, float32", lambda x: jmsf.wavedec2(x, "sa4", level=2), x.astype("f"), allowed=1e-5
    )
    bench.check("denoise", lambda x: jmsf.denoise(x, 0.5, axes=(-2, -1)), x[:8], allowed=1e-9)


def pipeline(bench: Bench) -> None:
    """The reference skips the factorization, and takes each bank from its parameter."""
    count = bench.size(4096, 3)
    given = np.linspace(5, 9, count), np.random.default_rng(0).normal(size=(count, 256))

    def with_gradient(loss):
        return jax.value_and_grad(lambda *given: loss(*given).sum())

    direct = jax.jit(with_gradient(lambda t, x: steps.detail_energies(x, jmsf.bank("sa4", t=t))))
    routes = [("Bauer", "closed form", 0.05), ("Structured", "descent", 1e-7)]
    for solver, postfactor, allowed in routes[: bench.size(2, 1)]:
        whole = with_gradient(steps.whole(solver, postfactor))
        name = f"the pipeline by {solver} and {postfactor}, with its gradient"
        bench.check(name, whole, *given, allowed=allowed, jit=True, reference=direct)


def solvers(bench: Bench, dtype: str = "float64", allowed: float = 1e-10) -> None:
    P = easy_products(bench.size(4096, 3), 2, bench.size(3, 1)).astype(dtype)
    flat = product(
        np.array([[[1.0]], [[1.5]], [[0.5]]]) * np.linspace(1, 2, len(P))[:, None, None, None]
    )
    at_pi = jmsf.Structured([(np.pi, 1, (1,))])
    for solver in jmsf.Auto(), jmsf.Bauer(200), jmsf.Doubling(), jmsf.Schur(), jmsf.Wilson(), at_pi:
        solve, given = functools.partial(factor, solver=solver), flat if solver is at_pi else P
        name = f"{type(solver).__name__}, {dtype}"
        jit = not bench.is_small or isinstance(solver, jmsf.Bauer)  # compiling is most of the time
        bench.check(name, solve, given.astype(dtype), allowed=allowed, jit=jit)
    for r, n, complex_ in [(4, 8, True), (1, 200, False)][: bench.size(2, 0)]:
        wide = easy_products(256, r, n, complex_).astype(
            np.result_type(dtype, 1j if complex_ else 1)
        )
        bench.check(f"the default, r = {r}, n = {n}, {wide.dtype}", factor, wide, allowed=allowed)


def single(bench: Bench) -> None:
    solvers(bench, "float32", 2e-4)


def degenerate(bench: Bench) -> None:
    family = product(sa4_family(np.linspace(5, 9, bench.size(2048, 3))))
    mixed = np.stack([product(GHM), family[0], easy_products(1, 2, 3)[0]])
    for jit, how in (False, "directly"), (True, "under jit"):
        bench.check(f"the default on SA4's family, {how}", factor, family, allowed=1e-9, jit=jit)
        bench.check(f"the default on a mixed batch, {how}", factor, mixed, allowed=1e-9, jit=jit)
    bench.check(
        "the default on db6", factor, product(daubechies(6).reshape(-1, 1, 1)), allowed=1e-9
    )


def bands(bench: Bench) -> None:
    def everything(band: jax.Array, b: jax.Array) -> list[jax.Array]:
        L = factorization.banded_cholesky(band)
        solved = factorization.banded_solve(L, b), factorization.banded_inverse(L)
        return [L, factorization.banded_logdet(L), *solved]

    def slope(band: jax.Array, b: jax.Array) -> jax.Array:
        return jax.grad(lambda band: sum(x.real.sum() for x in everything(band, b)[1:3]))(band)

    shapes = (
        [(3, 20, 2, 1, False)]
        if bench.is_small
        else [(256, 500, 2, 3, False), (1, 100_000, 2, 3, False), (8, 300, 4, 4, True)]
    )
    for count, size, r, n, complex_ in shapes:
        band = np.asarray(factorization.banded_toeplitz(easy_products(count, r, n, complex_), size))
        b = gaussian(np.random.default_rng(0), (count, size * r, 1), complex_)
        bench.check(f"bands {band.shape}, directly", everything, band, b, allowed=1e-11)
        bench.check(f"bands {band.shape}, a gradient", slope, band, b, allowed=1e-10, jit=True)

    def backward_error(band: jax.Array) -> np.ndarray:
        """One plus it. SA4's small pivots would magnify any rounding that is not consistent."""
        L = np.tril(factorization.dense_toeplitz(0 * band[0], len(band)))
        blocks = np.asarray(jax.jit(factorization.banded_cholesky)(band))
        for i, k in np.argwhere(np.tri(*band.shape[:2])):
            L[2 * i : 2 * i + 2, 2 * (i - k) : 2 * (i - k) + 2] = blocks[i, k]
        return np.array(
            1 + abs(L @ L.T - np.asarray(factorization.dense_toeplitz(P, len(band)))).max()
        )

    P = product(sa4_family(np.array([7.0])))[0]
    band = np.asarray(factorization.banded_toeplitz(P, bench.size(1500, 20)))
    bench.check(
        "the backward error on SA4's band",
        backward_error,
        band,
        allowed=1e-14,
        reference=lambda _: np.ones(()),
    )


def riccati(bench: Bench) -> None:
    def solve(A: jax.Array, B: jax.Array) -> list[jax.Array]:
        Q, R = (np.eye(size) for size in B.shape[-2:])
        return [statespace.solve_discrete_are(A, B, Q, R), statespace.solve_discrete_lyapunov(A, Q)]

    for count, n in [(3, 2)] if bench.is_small else [(4096, 4), (64, 24)]:
        A, B = (np.random.default_rng(0).normal(size=(count, n, k)) for k in (n, 2))
        A /= 1.1 * abs(np.linalg.eigvals(A)).max(axis=-1)[:, None, None]
        bench.check(
            f"Riccati and Lyapunov, {count} of {n} states",
            solve,
            A,
            B,
            allowed=1e-9,
            jit=not bench.is_small,
        )


def tensors(bench: Bench) -> None:
    """Views at an odd address, with gaps, and transposed."""
    P = easy_products(bench.size(2048, 4), 2, 3)
    views = {
        "whole": lambda x: x,
        "every other": lambda x: x[1::2],
        "transposed": lambda x: x.swapaxes(-1, -2),
        "at an odd address": lambda x: x.reshape(-1)[16 + 3 : 16 + 4].reshape(1, 1, 1, 1),
    }

    def compare(name: str, function, reference, allowed: float = 1e-9) -> None:
        bench.check(name, function, allowed=allowed, reference=reference)

    if cupy := None if bench.is_small else bench.library("cupy"):
        for how, view in views.items():
            compare(
                f"a CuPy array, {how}",
                lambda v=view: factor(v(cupy.asarray(P))),
                lambda v=view: factor(v(P)),
            )
    if not (torch := bench.library("torch")):
        return
    import jmsf.torch as front

    def with_gradient(function, values: np.ndarray, device: str) -> list[np.ndarray]:
        x = torch.tensor(values, device=device, requires_grad=True)
        result = function(x)
        assert result.device == x.device
        result.backward(
            torch.ones(result.numel() + 1, device=device)[1:].view_as(result).to(result)
        )
        return [y.numpy(force=True) for y in (result, x.grad)]

    device, signals = (
        "cpu" if bench.is_small else "cuda",
        np.random.default_rng(0).normal(size=(8, 999)),
    )
    parts = front.factorization
    cases = {
        **{
            f"factorize, {how}": (lambda x, view=view: front.factorize(view(x)).factor, P, 1e-9)
            for how, view in list(views.items())[bench.size(0, 3) :]
        },
        "a log-determinant": (
            lambda x: parts.banded_logdet(parts.banded_cholesky(parts.banded_toeplitz(x, 50))),
            P,
            1e-9,
        ),
        "wavedec, float32": (
            lambda x: front.wavedec(x[:, 1:], "sa4")[1],
            signals.astype("f"),
            1e-5,
        ),
    }
    torch.set_float32_matmul_precision("highest" if bench.is_small else "high")
    for name, (function, values, allowed) in cases.items():
        ours, theirs = (
            functools.partial(with_gradient, function, values, x) for x in (device, "cpu")
        )
        compare(f"a tensor and its gradient: {name}", ours, theirs, allowed)
    tensor = torch.tensor(P, device=device)
    compare(
        "a view of a tensor, given to plain jmsf",
        lambda: factor(tensor[1::2]),
        lambda: factor(P[1::2]),
    )
    if not bench.is_small:
        compare("a pinned tensor", lambda: factor(tensor.cpu().pin_memory()), lambda: factor(P))
