import jax
import numpy as np
import pytest
import scipy.signal

import jmsf
from experiments.benchmarks import workloads

from references import (
    SA4,
    canonical,
    cepstral_factor,
    error,
    gaussian,
    mixed_conditioning,
    multiply,
    product,
    riccati_factor,
    stable_batch,
    stable_factor,
    zero_factor,
)


@pytest.fixture
def no_host(monkeypatch):
    monkeypatch.delattr("jmsf.factorization.factorize.resolve_hard_problems")


@pytest.mark.parametrize(
    ("r", "n", "complex_"), [(1, 70, True), (3, 7, False), (3, 23, True), (9, 11, False)]
)
def test_gaussian_problems_stay_on_the_device_and_match_a_riccati_solver(r, n, complex_, no_host):
    P = product(gaussian(np.random.default_rng(r), (3, n + 1, r, r), complex_))
    solution = jmsf.factorize(P)
    assert solution.residual.max() < 1e-13
    assert error(solution.factor, np.stack([riccati_factor(one) for one in P])).max() < 1e-9


@pytest.mark.twin_in_ci
def test_hard_members_are_moved_on_alone_and_come_back_in_place():
    true = stable_batch(0, 70, 2, 12)
    hard = [3, 40, 69]
    true[hard] = workloads.near_circle(3, 2, 12, 1e-5, complex_=False)
    true[hard[1]] = workloads.near_circle(1, 2, 12, 1e-3, complex_=False)
    solution = jax.jit(jmsf.factorize)(product(true), jmsf.Auto())
    assert (error(solution.factor, true) <= solution.error).all()
    assert solution.error.max() < 1e-7
    # Doubling counts its steps in tens, and Schur's recursion its rows in hundreds.
    assert solution.steps[np.array(hard)].max() < 25 < np.median(solution.steps)


def test_a_rough_factor_is_polished_on_the_device(no_host):
    rng = np.random.default_rng(0)
    near = [zero_factor(rng, 3, 0.99 * np.exp(1j * angle), False) for angle in (0.5, 1, 2, 2.5)]
    true = np.stack([canonical(multiply(stable_factor(rng, 3, 4), z, z)) for z in near])
    rough = jmsf.factorize(product(true), jmsf.Doubling(), throw=False)
    solution = jmsf.factorize(product(true))
    assert solution.residual.max() < rough.residual.max() / 30
    assert (error(solution.factor, true) <= solution.error).all()


def test_a_long_scalar_problem(no_host):
    h = np.random.default_rng(0).normal(size=1201)
    solution = jmsf.factorize(np.correlate(h, h, "full")[1200:])
    assert solution.residual < 1e-15
    assert np.abs(solution.factor - cepstral_factor(h, 2**23)).max() < 1e-7


def test_what_is_degenerate_or_indefinite_is_left_stalled():
    P = np.stack([product(SA4), product(stable_batch(0, 1, 2, 3)[0]), -product(SA4)])
    assert jmsf.factorize(P, jmsf.Auto(), throw=False).status.tolist() == [2, 0, 2]
    for scalar in ([2, 1, *[0] * 20], [2, 1.001, *[0] * 20]):
        assert jmsf.factorize(scalar, jmsf.Auto(), throw=False).status == jmsf.Status.STALLED


@pytest.mark.parametrize("shape", [(5, 4, 2, 2), (5, 80, 1, 1), (5, 20, 4, 4)])
@pytest.mark.any_executor
def test_it_exports_for_cuda(shape):
    solve = jax.jit(lambda P: jmsf.factorize(P, jmsf.Auto(), throw=False))
    exported = jax.export.export(solve, platforms=["cuda"])(jax.ShapeDtypeStruct(shape, "f4"))
    assert exported.out_avals[0].shape == shape
    assert "@lapack" not in exported.mlir_module()


def test_ill_conditioned_single_precision_stays_on_the_device(no_host):
    true = workloads.factors(4096, 2, 3)
    solution = jmsf.factorize(product(true).astype(np.float32))
    assert error(solution.factor, true).max() > 1e-4  # or the batch would prove nothing
    assert (error(solution.factor, true) <= 3 * solution.error).all()


def test_single_precision_admits_that_a_zero_may_be_off_the_circle():
    true = mixed_conditioning(0, 300, 2, 3)
    solution = jmsf.factorize(product(true).astype(np.float32), throw=False)
    assert (solution.zeros_on_circle > 0).sum() >= 5
    assert (error(solution.factor, true) <= 3 * solution.error)[solution.ok].all()
    sa4 = jmsf.factorize(product(SA4).astype(np.float32))
    assert error(sa4.factor, canonical(SA4)) < 1e-4 < sa4.error


@pytest.mark.twin_in_ci
def test_band_limited_responses_in_single_precision(no_host):
    echoes = np.random.default_rng(0).normal(size=(4, 200)) * np.exp(-np.arange(200) / 20)
    h = scipy.signal.lfilter([1, 1.6, 0.64], [1], echoes).astype(np.float32)
    solution = jmsf.factorize(jmsf.product_filter(h[..., None, None]))
    true = np.stack([cepstral_factor(one, 2**19) for one in h])[..., None, None]
    assert (error(solution.factor, true) <= 3 * solution.error).all()


@pytest.mark.any_executor
@jmsf.executor("xla")
def test_a_healthy_call_copies_only_its_flags_to_the_host(monkeypatch):
    P = jax.device_put(product(stable_batch(0, 6, 2, 3)))
    jmsf.factorize(P)
    copied, convert = [], np.asarray
    monkeypatch.setattr(np, "asarray", lambda x, *a, **k: copied.append(x) or convert(x, *a, **k))
    solution = jmsf.factorize(P)
    assert {id(x) for x in copied} == {id(solution.status)}


@pytest.mark.any_executor
def test_a_borderline_status_depends_neither_on_the_executor_nor_on_the_batch():
    rng = np.random.default_rng(1)
    near = [np.convolve(np.poly(0.8 * rng.uniform(-1, 1, 3)), [1, 0.999]) for _ in range(100)]
    H = np.stack([np.convolve(h, np.append(1, 0.05 * rng.normal(size=10))) for h in near])
    P = product(H[..., None, None]).astype(np.float32)
    with jmsf.executor("xla"):
        compiled = jmsf.factorize(P, jmsf.Auto(), throw=False).status
    with jmsf.executor("numpy"):
        together = jmsf.factorize(P, jmsf.Auto(), throw=False).status
        alone = np.array([jmsf.factorize(one, jmsf.Auto(), throw=False).status for one in P])
    assert 20 < np.count_nonzero(compiled) < 80
    assert np.count_nonzero((compiled != together) | (compiled != alone)) <= 2
