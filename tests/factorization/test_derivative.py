import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmsf
from experiments.paper.printed import TABLE_2
from jmsf.factorization.derivative import factor_tangent

from references import adjoint, error, gaussian, product, stable_batch


def factor(P, solver=None, throw=True):
    return jmsf.factorize(P, solver, throw=throw).factor


def energy(P, **options):
    return (abs(factor(P, **options)[..., -1, :, :]) ** 2).sum()


@pytest.mark.parametrize(
    ("r", "n", "complex_", "solver"),
    [
        (2, 3, False, None),
        (1, 40, True, None),
        (2, 2, True, None),
        (2, 0, True, None),
        (9, 3, False, None),
        (2, 2, True, jmsf.Bauer(5)),
    ],
)
def test_both_modes_agree_with_finite_differences(r, n, complex_, solver):
    rng = np.random.default_rng(0)
    P = product(stable_batch(0, 3, r, n, complex_))
    dP, weights = gaussian(rng, (2, *P.shape), complex_)
    dP[:, 0] += adjoint(dP[:, 0])
    expected = (factor(P + 1e-6 * dP, solver) - factor(P - 1e-6 * dP, solver)) / 2e-6

    tangent = jax.jvp(lambda P: factor(P, solver), (P,), (dP,))[1]
    assert np.abs(tangent - expected).max() < 1e-6 * np.abs(expected).max()
    gradient = jax.grad(lambda P: (weights * factor(P, solver)).real.sum())(P)
    np.testing.assert_allclose((gradient * dP).real.sum(), (weights * expected).real.sum(), 1e-6)


@pytest.mark.any_executor
def test_first_and_second_derivatives_follow_a_closed_form():
    def leading(p):
        return factor(jnp.stack([p, 1]))[0]

    def closed_form(p):
        return (jnp.sqrt(p + 2) + jnp.sqrt(p - 2)) / 2

    for derivative in (jax.grad, jax.hessian):
        np.testing.assert_allclose(derivative(leading)(2.5), derivative(closed_form)(2.5), 1e-10)


@pytest.mark.parametrize(("count", "r"), [(4096, 2), (256, 12)])
@pytest.mark.any_executor
def test_the_gradient_of_a_large_batch_undoes_the_product(count, r):
    H = np.tile(stable_batch(1, 64, r, 3), (count // 64, 1, 1, 1))
    gradient = jax.jit(jax.grad(lambda H: energy(jmsf.product_filter(H))))(H)
    np.testing.assert_allclose(gradient[:, -1], 2 * H[:, -1], atol=1e-10)


@pytest.mark.twin_in_ci
def test_vmap_of_grad_is_the_gradient_of_the_batch():
    P = product(stable_batch(0, 3, 2, 3))
    np.testing.assert_allclose(jax.vmap(jax.grad(energy))(P), jax.grad(energy)(P), atol=1e-13)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_degenerate_problem_has_no_derivative(transform):
    with pytest.raises(Exception, match=r"no derivative.*Structured"):
        jax.block_until_ready(transform(jax.grad(energy))(TABLE_2))


def test_without_throw_only_the_degenerate_problem_gets_nan():
    P = product(stable_batch(0, 3, 2, 3))
    P[1] = TABLE_2
    gradient = jax.grad(energy)(P, throw=False)
    tangent = jax.jvp(lambda P: factor(P, throw=False), (P,), (P,))[1]
    for derivative in map(np.asarray, (gradient, tangent)):
        assert np.isnan(derivative[1]).all()
        assert np.isfinite(derivative[[0, 2]]).all()


def test_the_gradient_exports_for_cuda():
    gradient = jax.jit(jax.grad(lambda P: energy(P, solver=jmsf.Schur(), throw=False)))
    exported = jax.export.export(gradient, platforms=["cuda"])(np.zeros((5, 6, 2, 2)))
    assert exported.out_avals[0].shape == (5, 6, 2, 2)


@pytest.mark.any_executor
@pytest.mark.slow
def test_a_factor_whose_companion_is_far_from_normal_keeps_the_digits_of_its_derivative():
    rng = np.random.default_rng(0)
    H = np.zeros((7, 2, 2))
    H[:, 0, 0], H[:, 1, 1], H[1:, 1, 0] = np.poly([0.75] * 6), np.poly([-0.5] * 6), 0.25
    dH = rng.integers(-8, 8, H.shape).astype(float)
    dH[0] = np.tril(dH[0])
    dP = (product(H + dH) - product(H - dH)) / 2  # which these dyadic numbers give exactly
    assert error(np.asarray(factor_tangent(H[None], dP[None])[0]), dH) < 1e-6
