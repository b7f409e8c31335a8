"""What `vmap` and `grad` make of our programs."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmsf
from jmsf import analysis, factorization
from jmsf.backends import on_xla
from jmsf.design import losses
from jmsf.polynomial.grid import Grid
from jmsf.spectra import upsampling
from jmsf.spectra.derivative import spectrum_tangent

from references import SA4, product, stable_batch

_rng = np.random.default_rng(0)
WIDE = product(stable_batch(0, 1, 9, 1))[0]  # too wide to be unrolled, so it goes to LAPACK
WIDER = product(stable_batch(0, 1, 17, 1))[0]  # and this even inside one kernel
WIDE_BAND = np.stack([WIDER] * 3)
S = np.ones((8, 1, 1)) * (np.eye(10) + 0.5 + 0j)
X = _rng.normal(size=64)
SA4_BANK = jmsf.bank("sa4")


def factor_by(solver):
    return lambda P: jmsf.factorize(P, solver).factor


def of_lowpass(function):
    return lambda lowpass: function(jmsf.FilterBank(lowpass, SA4_BANK.highpass)), SA4


def thresholded(bank):
    return jmsf.waverec(jmsf.threshold(jmsf.wavedec(X, bank, level=1), bank, 1, rule="soft"), bank)


DIFFERENTIABLE = {
    "factorize": (factor_by(None), WIDE),
    "Bauer": (factor_by(jmsf.Bauer(4)), WIDE),
    "Wilson": (factor_by(jmsf.Wilson(8)), WIDE),
    "Structured": (factor_by(jmsf.Structured([(np.pi, 1)])), np.array([6.0, 4, 1])),
    "minimum_phase": (jmsf.minimum_phase, WIDE),
    "bauer_rows": (lambda P: factorization.bauer_rows(P, 3), WIDER),
    "banded_cholesky": (factorization.banded_cholesky, WIDE_BAND),
    "banded_solve": (lambda L: factorization.banded_solve(L, np.ones(3 * 17)), WIDE_BAND),
    "factorize_spectrum": (lambda S: jmsf.factorize_spectrum(S).transfer, S),
    "granger": (lambda S: jmsf.granger(S, conditional=True), S),
    "threshold": of_lowpass(thresholded),
    "denoise": of_lowpass(lambda bank: jmsf.denoise(X, 1, bank=bank, level=1, shifts=1)),
    "coding_gain": of_lowpass(analysis.coding_gain),
    "time_frequency": of_lowpass(lambda bank: analysis.time_frequency(bank).area),
    "losses": of_lowpass(
        losses.sum_rules(2) + losses.balancing() + losses.gmp() + losses.sobolev()
    ),
}


def lapack_ranks(function, x):
    text = jax.jit(function).lower(x).as_text()
    shapes = re.findall(r"custom_call @lapack\w+.* : \(tensor<([\dx]+)x", text)
    return {len(shape.split("x")) for shape in shapes}


def slope(f):
    return jax.grad(lambda x: (abs(f(x)) ** 2).sum())


def test_a_batched_call_would_be_noticed():
    assert lapack_ranks(jax.vmap(jnp.linalg.cholesky), WIDE) == {3}


@pytest.mark.parametrize("name", DIFFERENTIABLE)
@pytest.mark.slow
def test_no_lapack_call_is_batched_on_a_cpu(name, monkeypatch):
    monkeypatch.setattr(upsampling, "finer_grids", lambda *_: [])  # which repeat the first's code
    f, x = DIFFERENTIABLE[name]
    f = jax.jit(f)  # so that it is traced once
    together = lambda x: (jax.vmap(f)(x), slope(f)(x[0]), jax.vmap(slope(f))(x))  # noqa: E731
    assert lapack_ranks(together, np.stack([x] * 3)) == {2}


def test_nor_in_a_function_without_a_derivative():
    assert lapack_ranks(jax.vmap(jmsf.nearest_product_filter), np.stack([WIDE] * 3)) == {2}


@pytest.mark.parametrize("dtype", [float, complex])
def test_sequential_routines_have_the_derivatives_of_jaxs_own(dtype):
    A = _rng.normal(size=(2, 3, 4, 4)) + (dtype is complex) * 1j * _rng.normal(size=(2, 3, 4, 4))
    A, B = (A if dtype is complex else A.real), _rng.normal(size=(4, 2)).astype(dtype)

    def results(cholesky, solve):
        def loss(A, B):
            return (abs(solve(cholesky(A @ A.conj().T + np.eye(4)), B)) ** 3).sum()

        first = jax.vmap(jax.vmap(jax.grad(loss, (0, 1)), (0, None)), (1, None))
        second = jax.vmap(jax.jacfwd(jax.grad(lambda t, A: loss(t * A, t * B))), (None, 0))
        return jax.jit(lambda: (*first(A, B), second(1.5, A[0])))()

    expected = results(jnp.linalg.cholesky, jnp.linalg.solve)
    for ours, theirs in zip(results(on_xla.cholesky, on_xla.solve), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)


def spectrum_change(dS):
    """The derivative alone, since the solver takes long to compile."""
    T = jax.lax.stop_gradient(dS).reshape(-1, 512, 2, 2)
    level, grid = (T[:, 0, 0, 0].real > 0).astype(int), Grid(512, one_sided=False)
    return spectrum_tangent(T, T[:, 0], level, dS.reshape(T.shape), grid)[0]


@pytest.mark.parametrize(
    ("f", "shape", "dtype"),
    [
        (factor_by(jmsf.Doubling()), (20_000, 3, 2, 2), float),
        (spectrum_change, (1000, 512, 2, 2), complex),
        (lambda S: jmsf.granger(S, 256), (64, 129, 3, 3), complex),
    ],
)
@pytest.mark.slow
@pytest.mark.first_case_in_ci
def test_gradients_for_each_member_take_the_memory_of_one_for_the_batch(f, shape, dtype):
    whole, each = (
        jax.jit(g).lower(jax.ShapeDtypeStruct(shape, dtype)).compile().memory_analysis()
        for g in (slope(f), jax.vmap(slope(f)))
    )
    assert each.temp_size_in_bytes < 1.5 * whole.temp_size_in_bytes


def test_two_batches_of_gradients_in_one_program_return(run_python):
    script = """
import jax, numpy as np, jmsf
P = np.tile(np.float32([5, 2])[:, None, None] * np.eye(16, dtype="f"), (512, 1, 1, 1))
slope = jax.vmap(jax.grad(lambda P: jmsf.factorize(P, jmsf.Doubling()).factor[0, 0, 0]))
both = jax.jit(lambda P, Q: (slope(P), slope(Q)))
for _ in range(10):
    first, second = both(P, 4 * P)
    assert np.allclose(first[:, 0, 0, 0], 1 / 3) and np.allclose(second, first / 2)
"""
    run_python("-c", script)
