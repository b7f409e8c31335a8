import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmsf
from jmsf import Status
from jmsf.factorization import host

from references import (
    GHM,
    canonical,
    daubechies,
    error,
    multiply,
    product,
    sa4_family,
    stable_batch,
    with_zeros,
)

SA4_ZEROS = jmsf.Structured([(0, 2), (np.pi / 2, 1), (np.pi, 2)])
FLAT = jmsf.Structured([(np.pi, 4)])


def family(count):
    return np.stack([canonical(H) for H in sa4_family(np.linspace(3, 12, count))])


def flat_at_pi(count, taps=8):
    rest = stable_batch(0, count, 1, taps - 5)
    return np.stack([multiply(np.poly([-1] * 4)[:, None, None], H) for H in rest])


def assert_recovered(solution, true, tolerance):
    assert solution.ok.all()
    assert error(solution.factor, true).max() < tolerance
    assert (error(solution.factor, true) <= 3 * solution.error).all()


def test_the_default_finds_one_pattern_on_the_host_and_each_member_gets_its_own_answer(monkeypatch):
    calls, resolve = [], host.resolve
    monkeypatch.setattr(host, "resolve", lambda *given: calls.append(1) or resolve(*given))
    paired = np.stack([with_zeros(seed, 2, 3, [1], False) for seed in range(3)])
    true = np.concatenate([family(200), [canonical(GHM)] * 2, paired, stable_batch(0, 4, 2, 3)])
    P = product(true)
    P[-1, 1] *= 20
    order = np.random.default_rng(0).permutation(len(P))
    solution = jax.tree.map(lambda x: x[np.argsort(order)], jmsf.factorize(P[order], throw=False))
    assert len(calls) <= 8
    assert error(solution.factor, true)[:-1].max() < 1e-12
    for index in [0, 199, *range(200, len(P))]:
        alone = jmsf.factorize(P[index], throw=False)
        assert (alone.status, alone.zeros_on_circle) == (
            solution.status[index],
            solution.zeros_on_circle[index],
        )
    assert solution.status[-1] == Status.INDEFINITE


def test_a_shared_pattern_keeps_the_doubt_of_single_precision():
    true = flat_at_pi(130)
    P = product(true).astype(np.float32)
    shared, traced = jmsf.factorize(P), jax.jit(jmsf.factorize)(P)
    assert shared.factor.dtype == np.float32
    assert error(shared.factor, true).max() < 1e-4
    assert error(shared.factor, np.asarray(traced.factor)).max() < 1e-5
    np.testing.assert_allclose(shared.error, traced.error, rtol=0.5)


@pytest.mark.parametrize(
    ("r", "n", "multiplicities", "complex_"), [(3, 4, [2, 1, 1], True), (1, 11, [3, 1], False)]
)
@pytest.mark.slow
def test_each_problem_has_its_own_angles_and_vectors(r, n, multiplicities, complex_):
    true = np.stack([with_zeros(seed, r, n, multiplicities, complex_) for seed in range(20)])
    solver = jmsf.Structured(jmsf.circle_zeros(product(true[0])))
    solution = jax.jit(jax.vmap(lambda P: jmsf.factorize(P, solver)))(product(true))
    assert_recovered(solution, true, 1e-9)
    assert (solution.zeros_on_circle == sum(multiplicities) * (2 - complex_)).all()


def test_several_chains_at_one_zero():
    both = np.array([1, 1])[:, None, None] * np.eye(3) * [1, 1, 0] + np.pad(
        np.diag([0, 0, 1])[None], ((0, 1), (0, 0), (0, 0))
    )
    longer = np.stack([np.eye(3), np.ones((3, 3)) / 3])
    true = np.stack([canonical(multiply(H, both, longer)) for H in stable_batch(0, 3, 3, 1)])
    zeros = jmsf.circle_zeros(product(true[0]))
    assert [zero.chains for zero in zeros] == [(1, 2)]
    assert_recovered(jmsf.factorize(product(true), jmsf.Structured(zeros)), true, 1e-11)


@pytest.mark.twin_in_ci
def test_a_zero_of_high_order():
    true = daubechies(16)
    solution = jmsf.factorize(product(true), jmsf.Structured([(np.pi, 16)]))
    assert_recovered(solution, true, 1e-11)


def test_a_problem_without_the_structure_is_flagged():
    def filter_with(*zeros):
        return np.poly([*zeros, *[0.3] * (7 - len(zeros))]).real[:, None, None]

    true = np.stack(
        [
            filter_with(-1, -1, -1, -1),
            filter_with(-1, -1, -1),
            filter_with(-1, -1, -1, -1, -1),
            filter_with(-1, -1, -1, -1, 1j, -1j),
            filter_with(-1, -1, -1, -0.999),
            filter_with(1, 1, 1, 1),
            filter_with(),
        ]
    )
    P = product(true)
    solution = jmsf.factorize(np.concatenate([P, -P[:1]]), FLAT, throw=False)
    assert solution.status.tolist() == [Status.SUCCESS] + [Status.MISMATCH] * 7
    assert np.isnan(solution.factor[1:]).all()
    with pytest.raises(jmsf.FactorizationError, match=r"index 1: P does not have the zeros"):
        jmsf.factorize(np.concatenate([P, -P[:1]]), FLAT)


@pytest.mark.parametrize(
    ("zeros", "cause"),
    [
        ([3.14], "pairs of"),
        ([(0, 0)], "multiplicity"),
        ([(0, 3, (1, 1))], "add up"),
        ([(np.nan, 1)], "finite"),
        ([(0, 1), (0, 2)], "twice"),
        ([(1, 2)], "only 3"),
        ([(0, 2, (1, 1))], "more chains"),
    ],
)
def test_a_bad_pattern_is_named(zeros, cause):
    with pytest.raises(ValueError, match=cause):
        jmsf.factorize([4, 3, 2, 1], jmsf.Structured(zeros))


def test_single_precision():
    true = family(16)
    solution = jmsf.factorize(product(true).astype(np.float32), SA4_ZEROS)
    assert solution.factor.dtype == np.float32
    assert_recovered(solution, true, 1e-4)


@pytest.mark.any_executor
def test_the_derivative_along_the_sa4_family():
    t, step = np.array([3, 7.9, 12]), 1e-3
    weights = np.array([1, -8, 8, -1]) / (12 * step)
    nearby = t[:, None] + step * np.array([-2, -1, 1, 2])
    members = np.stack([[canonical(H) for H in row] for row in sa4_family(nearby)])
    expected = np.tensordot(weights, members, (0, 1))

    def factors(t):
        lowpass = jax.vmap(jmsf.banks.sa4.sa4_lowpass)(t)
        return jmsf.factorize(jmsf.product_filter(lowpass), SA4_ZEROS).factor

    assert error(jax.jvp(factors, (t,), (np.ones(3),))[1], expected).max() < 1e-8


@pytest.mark.any_executor
def test_reverse_and_second_derivatives_with_a_zero_of_order_four():
    def known(a):
        return jnp.convolve(jnp.array([1.0, 4, 6, 4, 1]), jnp.array([2, a, a**2, 0.1]))

    def found(a):
        return jmsf.factorize(jmsf.product_filter(known(a)), FLAT).factor

    def loss(factor):
        return lambda a: (factor(a) ** 3 * np.arange(8)).sum()

    for derivative in (jax.grad, jax.hessian):
        np.testing.assert_allclose(derivative(loss(found))(0.5), derivative(loss(known))(0.5), 1e-9)


@pytest.mark.any_executor
def test_the_derivative_of_a_zero_that_moves_around_the_circle():
    def known(angle):
        u = jnp.array([jnp.cos(angle), 1j * jnp.sin(angle)])
        step = -jnp.exp(2j * angle) * jnp.outer(u, u.conj())
        far = jnp.array([[0.3, 0.1], [-0.2j, 0.4]])
        return jnp.stack([jnp.eye(2), step + far, step @ far])

    def found(angle):
        return jmsf.factorize(jmsf.product_filter(known(angle)), jmsf.Structured([(1, 1)])).factor

    slopes = [jax.jvp(factor, (0.7,), (1.0,))[1] for factor in (found, known)]
    assert error(slopes[0], np.asarray(slopes[1])) < 1e-11


@pytest.mark.any_executor
def test_it_and_its_gradient_export_for_cuda():
    def loss(P):
        return (jmsf.factorize(P, SA4_ZEROS, throw=False).factor ** 3).sum()

    shape = jax.ShapeDtypeStruct((5, 4, 2, 2), np.float32)
    exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])(shape)
    assert exported.out_avals[1].shape == shape.shape
    assert "@lapack" not in exported.mlir_module()
