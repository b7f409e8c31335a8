import jax
import numpy as np
import pytest

import jmsf
from experiments.benchmarks import workloads
from jmsf.factorization.solvers import doubling

from references import canonical, error, multiply, product, riccati_factor


@pytest.fixture
def only_edges(monkeypatch):
    monkeypatch.delattr(doubling, "_dense_step")


@pytest.mark.parametrize(
    ("r", "n", "dtype"), [(1, 97, "f8"), (3, 29, "c16"), (13, 9, "f8"), (2, 47, "f4")]
)
def test_a_long_filter_is_doubled_by_its_edges(r, n, dtype, only_edges):
    true = workloads.near_circle(3, r, n, 1e-2 if dtype == "f4" else 1e-4, dtype == "c16")
    solution = jmsf.factorize(product(true).astype(dtype), jmsf.Doubling())
    assert solution.residual.max() < 30 * np.finfo(dtype).eps
    assert (error(solution.factor, true) <= 3 * solution.error).all()
    assert solution.error.max() < (1e-3 if dtype == "f4" else 1e-9)


@pytest.mark.twin_in_ci
def test_nearly_dependent_channels_cost_the_edges_no_digits_and_show_in_the_error(only_edges):
    left, _, right = np.linalg.svd(np.random.default_rng(0).normal(size=(4, 4)))
    mix = left @ np.diag([1, 1, 1, 1e-3]) @ right
    true = np.stack([canonical(mix @ H) for H in workloads.near_circle(3, 4, 24, 1e-3, False)])
    solution = jmsf.factorize(product(true), jmsf.Doubling())
    assert solution.residual.max() < 1e-14
    assert (error(solution.factor, true) <= solution.error).all()
    assert error(solution.factor, true).max() > 1e-10  # or the estimate would prove nothing


def _double_zeros(radius=0.99):
    double = np.poly([-radius] * 2)[:, None, None] * np.eye(2)
    far = workloads.near_circle(3, 2, 44, 0.1, False)
    return np.stack([canonical(multiply(double, H)) for H in far])


@pytest.mark.parametrize(("radius", "residual"), [(0.95, 3e-12), (0.99, 1e-10)])
def test_what_the_edges_fit_badly_is_doubled_densely(radius, residual):
    true = _double_zeros(radius)
    solution = jmsf.factorize(product(true), jmsf.Doubling(), throw=False)
    assert solution.residual.max() < residual
    assert error(solution.factor, true).max() < 1e-6


@pytest.mark.any_executor
def test_under_jit_the_default_finishes_its_rare_stages_without_a_search(monkeypatch):
    monkeypatch.delattr("jmsf.factorization.host.resolve")
    true = _double_zeros()
    solution = jax.jit(jmsf.factorize)(product(true))
    assert solution.ok.all() and solution.residual.max() < 1e-13
    assert (error(solution.factor, true) <= solution.error).all()


@pytest.mark.any_executor
def test_the_accelerator_doubles_by_edges_correctly(as_accelerator):
    P = workloads.gaussian_products(2, 2, 45)
    with as_accelerator():
        H = jax.jit(lambda P: jmsf.factorize(P, jmsf.Doubling(), throw=False).factor)(P)
    assert error(H, np.stack([riccati_factor(one) for one in P])).max() < 1e-10
