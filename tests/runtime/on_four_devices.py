"""Run by test_transformations.py, since JAX fixes its devices once for each process."""

import functools
import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jmsf

from references import product, stable_batch

SPLIT = PartitionSpec("batch")
AUTO, EXPLICIT = (
    jax.make_mesh((4,), ("batch",), (kind,)) for kind in (AxisType.Auto, AxisType.Explicit)
)

P = product(stable_batch(0, 4, 1, 1))
P_BAD = P * np.array([[1, 1], [1, 1], [1, 20], [1, 1]])[..., None, None]
X = np.random.default_rng(0).normal(size=(4, 2, 64))
S = np.asarray(jmsf.cross_spectrum(X, 2, window="boxcar", n_fft=16))
S_BAD = S * np.array([1, 1, -1, 1])[:, None, None, None]
A = X[..., :2] / 5


def likelihood(band):
    L, b = jmsf.factorization.banded_cholesky(band), band[..., 0, 0, :]
    return jmsf.factorization.banded_solve(L, b).sum((1, 2)) + jmsf.factorization.banded_logdet(L)


# Each has good input, and perhaps input whose member 2 fails.
FUNCTIONS = {
    "factorize": (lambda P: jmsf.factorize(P).factor, P, P_BAD),
    "factorize_sharded": (lambda P: jmsf.factorize_sharded(P, jmsf.Doubling()).factor, P, P_BAD),
    "structured": (
        lambda h: (
            jmsf.factorize(
                jmsf.product_filter(h * np.ones((2, 1, 1))), jmsf.Structured([(np.pi, 1)])
            ).factor
        ),
        P[:, :1],
        None,
    ),
    "Bauer": (lambda P: jmsf.factorize(P, jmsf.Bauer(9)).factor, P, None),
    "bauer_rows": (lambda P: jmsf.factorization.bauer_rows(P, 5), P, None),
    "banded": (likelihood, np.asarray(jmsf.factorization.banded_toeplitz(P, 64)), None),
    "granger": (lambda S: jmsf.granger(S), S, S_BAD),
    "minimum_phase": (jmsf.minimum_phase, P[:, ::-1], None),
    "cross_spectrum": (lambda x: jmsf.cross_spectrum(x, 8).real, X, None),
    "wavedec": (
        lambda x: jmsf.waverec(jax.tree.map(abs, jmsf.wavedec(x, "sa4", level=1)), "sa4"),
        X,
        None,
    ),
    "a bank for each signal": (
        lambda x: jmsf.dwt(
            x, jmsf.complete(jmsf.bank("sa4", t=7 + x[..., 0].mean(-1, keepdims=True)).lowpass)
        )[1],
        X,
        None,
    ),
    "swt": (lambda x: jmsf.iswt(jax.tree.map(abs, jmsf.swt(x, "sa4", 1)), "sa4"), X, None),
    "denoise": (lambda x: jmsf.denoise(x, axes=-1, level=1, shifts=1), X, None),
    "riccati": (lambda A: jmsf.statespace.riccati(A, *[np.eye(2)] * 3).solution, A, None),
    "lyapunov": (lambda A: jmsf.statespace.solve_discrete_lyapunov(A, np.eye(2)), A, None),
    "from_arma": (
        lambda A: jmsf.statespace.from_arma(A[:, None], 9 * A[:, None], np.eye(2)).gain,
        A,
        None,
    ),
}


def on(mesh, x):
    return jax.device_put(x, NamedSharding(mesh, SPLIT))


def inside_set_mesh(f, x):
    with jax.set_mesh(EXPLICIT):
        return f(on(EXPLICIT, x))


def strictly(f, x):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        return f(x)


def own_shard_map(f):
    return jax.shard_map(f, mesh=AUTO, in_specs=SPLIT, out_specs=SPLIT)


def slope(f):
    return jax.grad(lambda x: (f(x) ** 2).sum())


TRANSFORMATIONS = {
    "closed over": lambda f, x: jax.jit(lambda: f(jax.device_put(x)))(),
    "vmap": lambda f, x: jax.jit(jax.vmap(f))(x[None])[0],
    "explicit": lambda f, x: f(on(EXPLICIT, x)),
    "set_mesh": inside_set_mesh,
    "auto under jit": lambda f, x: jax.jit(f)(on(AUTO, x)),
    "in_shardings": lambda f, x: jax.jit(f, in_shardings=NamedSharding(AUTO, SPLIT))(x),
    "own shard_map": lambda f, x: jax.jit(own_shard_map(f))(x),
    "strict": strictly,
    "grad, explicit": lambda f, x: inside_set_mesh(jax.jit(slope(f)), x),
    "grad, own shard_map": lambda f, x: jax.jit(slope(own_shard_map(f)))(x),
}
# Compiling is the whole cost, so the dearer functions get a share of the transformations each.
FEWER = {
    "factorize_sharded": ["vmap", "set_mesh", "closed over", "grad, explicit"],
    "structured": ["explicit", "grad, own shard_map"],
    "Bauer": ["explicit", "grad, own shard_map"],
    "bauer_rows": ["explicit", "own shard_map"],
    "granger": ["explicit", "own shard_map", "strict", "vmap"],
    "minimum_phase": ["explicit", "strict", "grad, own shard_map"],
    "a bank for each signal": ["explicit", "auto under jit", "own shard_map", "grad, explicit"],
    "denoise": ["explicit", "own shard_map", "strict"],
    "riccati": ["grad, explicit", "grad, own shard_map"],
    "lyapunov": ["explicit", "grad, own shard_map"],
    "from_arma": ["set_mesh", "own shard_map"],
}
# CI takes every other one, and starts with another for each function.
CASES = [
    pytest.param(name, how, marks=pytest.mark.exhaustive if (row + column) % 2 else ())
    for row, name in enumerate(FUNCTIONS)
    for column, how in enumerate(FEWER.get(name, TRANSFORMATIONS))
]


@functools.cache
def expected(name, differentiated):
    f, good, _ = FUNCTIONS[name]
    return np.asarray(slope(f)(good) if differentiated else f(good))


@pytest.mark.parametrize(("name", "how"), CASES)
def test_the_answer_is_the_eager_one(name, how):
    f, good, bad = FUNCTIONS[name]
    found = TRANSFORMATIONS[how](f, good)
    np.testing.assert_allclose(found, expected(name, how.startswith("grad")), atol=1e-9)
    if how in ("explicit", "set_mesh", "auto under jit"):
        assert found.sharding.shard_shape(found.shape)[0] == 1
    if bad is not None:
        with pytest.raises(Exception, match="indefinite") as caught:
            jax.block_until_ready(TRANSFORMATIONS[how](f, bad))
        assert "shard_map" in how or re.search(r"index (2|\(0, 2\))", str(caught.value))


@pytest.mark.parametrize("name", ["factorize", "banded", "wavedec"])
def test_the_batch_is_not_gathered(name):
    f, good, _ = FUNCTIONS[name]
    assert "all-gather" not in jax.jit(f).lower(on(AUTO, good)).compile().as_text()


def test_results_stay_on_the_inputs_device_and_no_mesh_is_remembered():
    last = jax.devices()[-1]
    with jax.set_mesh(EXPLICIT):
        jmsf.bank("ghm")
    assert jmsf.wavedec(jax.device_put(X, last), "ghm", level=0)[0].devices() == {last}
    degenerate = jax.device_put(np.array([2.0, 1]), last)
    assert jmsf.factorize(degenerate).factor.devices() == {last}
