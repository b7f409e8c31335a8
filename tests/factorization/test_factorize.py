import jax
import numpy as np
import pytest

import jmsf
from experiments.benchmarks import workloads

from references import canonical, error, multiply, product, stable_batch, stable_factor, zero_factor

SOLVERS = [jmsf.Bauer(400), jmsf.Doubling(), jmsf.Schur(), jmsf.Wilson()]
H = stable_batch(0, 6, 2, 3)
P = product(H)


def assert_recovered(solution, true, tolerance=1e-10):
    assert solution.ok.all()
    assert error(solution.factor, true).max() < tolerance
    assert (error(solution.factor, true) <= 100 * solution.error).all()


@pytest.mark.parametrize(
    ("r", "n", "complex_"),
    [
        (1, 0, False),
        (3, 0, True),
        (1, 5, True),
        (4, 8, False),
        (10, 4, True),
        (12, 1, False),
        (32, 6, False),
        (2, 512, False),
    ],
)
def test_the_default_recovers_known_factors_at_any_scale(r, n, complex_):
    true = stable_batch(r + n, 4, r, n, complex_)
    rows = np.ones((4, 1, r, 1))
    rows[1], rows[2], rows[3, 0, 0] = 1e-13, 1e13, 1e-6
    solution = jmsf.factorize(product(rows * true))
    assert solution.ok.all()
    assert error(solution.factor / rows, true).max() < 1e-10
    assert solution.residual.max() < 1e-13


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_each_solver_recovers_known_factors_in_the_dtype_given(solver, dtype):
    true = stable_batch(1, 3, 2, 2, complex_=dtype == np.complex128)
    solution = jmsf.factorize(product(true).astype(dtype), solver)
    assert solution.factor.dtype == dtype
    assert_recovered(solution, true, 1e-4 if dtype == np.float32 else 1e-10)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_each_solver_takes_a_constant(solver):
    np.testing.assert_allclose(jmsf.factorize([4], solver).factor, [2])


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("r", [2, 12])
def test_each_solver_exports_for_cuda(solver, r):
    solve = jax.jit(lambda P: jmsf.factorize(P, solver, throw=False))
    shape = jax.ShapeDtypeStruct((5, 4, r, r), np.float64)
    exported = jax.export.export(solve, platforms=["cuda"])(shape)
    assert exported.platforms == ("cuda",)
    assert exported.out_avals[0].shape == shape.shape


def test_the_factor_is_canonical():
    leading = np.asarray(jmsf.factorize(product(stable_batch(2, 4, 1 + 2, 0, True))).factor[:, 0])
    assert not np.triu(leading, 1).any()
    assert not np.diagonal(leading, 0, 1, 2).imag.any()
    assert (np.diagonal(leading, 0, 1, 2).real > 0).all()


def test_a_scalar_problem_comes_back_scalar():
    solution = jmsf.factorize([5, 2])
    np.testing.assert_allclose(solution.factor, [2, 1], rtol=1e-14)
    assert solution.ok.shape == ()


def test_any_leading_axes():
    solution = jmsf.factorize(P.reshape(2, 3, 4, 2, 2))
    assert_recovered(solution, H.reshape(2, 3, 4, 2, 2))
    assert solution.steps.shape == solution.residual.shape == (2, 3)
    assert jmsf.factorize(P[:0]).factor.shape == (0, 4, 2, 2)


def test_a_batch_that_is_split_into_chunks_and_threads_keeps_its_order():
    true = stable_batch(3, 601, 2, 3)
    assert_recovered(jmsf.factorize(product(true)), true)


@pytest.mark.parametrize(
    "transform",
    [jax.jit, jax.vmap, lambda f: jax.jit(jax.vmap(jax.vmap(f))), lambda f: jax.vmap(jax.jit(f))],
)
@pytest.mark.any_executor
def test_under_transformations(transform):
    assert_recovered(transform(jmsf.factorize)(P.reshape(2, 3, 4, 2, 2)), H.reshape(2, 3, 4, 2, 2))


def test_solvers_pass_through_jit():
    assert_recovered(jax.jit(jmsf.factorize)(P, jmsf.Doubling()), H)


@pytest.mark.parametrize(("r", "radius"), [(2, 0.99), (2, 0.995), (12, 0.995)])
def test_schur_keeps_its_digits_when_convergence_is_slow_and_oscillates(r, radius):
    rng = np.random.default_rng(0)

    def slow_factor():
        stable = stable_factor(rng, r, 6)
        zero = zero_factor(rng, r, radius * np.exp(1j * rng.uniform(0, 3)), complex_=False)
        return canonical(multiply(stable, zero))

    true = np.stack([slow_factor() for _ in range(8)])
    assert error(jmsf.factorize(product(true), jmsf.Schur()).factor, true).max() < 1e-12


def test_a_long_filter_in_single_precision_is_not_solved_twice(monkeypatch):
    monkeypatch.delattr("jmsf.factorization.host.resolve")
    true = workloads.factors(2, 2, 1280)
    P = product(true).astype(np.float32)
    assert jmsf.factorize(P, jmsf.Schur()).ok.all()  # so nothing is left for a dearer method
    assert error(jmsf.factorize(P).factor, true).max() < 1e-4


def test_a_stall_in_one_quiet_channel_of_a_large_problem_is_not_overlooked():
    true = np.zeros((4, 33, 33))
    true[0], true[1, -1, -1] = np.eye(33), 0.9999
    rows = np.append(np.ones(32), 1e-6)[:, None]
    assert error(jmsf.factorize(product(rows * true)).factor / rows, true) < 1e-10
