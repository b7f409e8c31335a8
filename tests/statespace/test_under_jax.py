import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from riccati_cases import descriptor, random_system, relative_error

import jmsf.numpy
from jmsf import statespace

from references import adjoint, gaussian

pytestmark = pytest.mark.any_executor


def check_derivatives(function, reference, point, hermitian=()):
    """Reverse mode along one direction, against central differences of an independent solver."""
    rng = np.random.default_rng(0)
    step = [gaussian(rng, x.shape, np.iscomplexobj(x)) for x in point]
    step = [x + adjoint(x) if k in hermitian else x for k, x in enumerate(step)]
    weights = rng.normal(size=np.shape(reference(*point)))

    def total(function, t):
        moved = (x + t * dx for x, dx in zip(point, step, strict=True))
        return (function(*moved) * weights * (1 + 2j)).real.sum()

    slope = (total(reference, 1e-7) - total(reference, -1e-7)) / 2e-7
    assert jax.jit(jax.grad(lambda t: total(function, t)))(0.0) == pytest.approx(slope, rel=1e-5)


def test_the_derivative_of_a_complex_solution_in_all_six_matrices():
    solvers = statespace.solve_discrete_are, scipy.linalg.solve_discrete_are
    check_derivatives(*solvers, descriptor(1), hermitian=(2, 3))


@pytest.mark.parametrize("radius", [0.9, 2])
def test_the_derivative_of_a_lyapunov_solution(radius):
    A, _, Q, *_ = random_system(0, 3, 1, True, radius)
    solvers = statespace.solve_discrete_lyapunov, scipy.linalg.solve_discrete_lyapunov
    check_derivatives(*solvers, (A, Q))


@pytest.mark.slow
def test_the_derivative_of_a_transfer_function():
    def by_scipy(A, B, C, D):
        P = scipy.linalg.solve_discrete_are(A.T, C.T, B @ B.T, D @ D.T, s=B @ D.T)
        K = (A @ P @ C.T + B @ D.T) @ np.linalg.inv(C @ P @ C.T + D @ D.T)
        z = np.exp(2j * np.pi * np.arange(5) / 5)[:, None, None]
        return np.eye(2) + C @ np.linalg.inv(z * np.eye(10) - A) @ K

    A, B, Q, R, *_ = random_system(0, 10, 3, radius=0.7)
    point = A, B, Q[:2], R[:2]
    check_derivatives(lambda *x: statespace.factorize(*x).transfer(5), by_scipy, point)


def test_second_derivatives_under_vmap_have_the_closed_form():
    def closed(q):
        return (q + jnp.sqrt(q**2 + 4 * q)) / 2

    def solved(q):
        return statespace.solve_discrete_are(1, 1, q, 1)[0, 0]

    q = jnp.array([0.01, 1, 30])
    found, true = (jax.jit(jax.vmap(jax.hessian(f)))(q) for f in (solved, closed))
    np.testing.assert_allclose(found, true, rtol=1e-9)


def test_a_marginal_solution_has_no_derivative():
    def solved(q, throw):
        return statespace.riccati(1, 1, q, 1, throw=throw).solution[0, 0]

    assert np.isnan(jax.grad(solved)(0.0, False))
    with pytest.raises(jmsf.FactorizationError, match="no derivative"):
        jax.grad(solved)(0.0, True)


def test_a_traced_failure_raises_from_riccati_alone():
    b = jnp.array([1.0, 0])
    X = jax.jit(jax.vmap(lambda b: statespace.solve_discrete_are(2, b, 0, 1)))(b)
    np.testing.assert_allclose(X.ravel(), [3, np.nan])
    with pytest.raises(Exception, match="not stabilizable"):
        jax.block_until_ready(jax.jit(lambda b: statespace.riccati(2, b, 0, 1).solution)(0.0))


def test_an_export_with_any_batch_is_serialized_with_its_result():
    A, B, Q, R, *_ = random_system(0, 2, 1)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2, 2"), float)
    function = jax.jit(lambda A: statespace.riccati(A, B, Q, R, throw=False))
    exported = jax.export.export(function, platforms=["cpu", "cuda"])(shape)
    found = jax.export.deserialize(exported.serialize()).call(np.stack([A / 2, A, 2 * A]))
    assert relative_error(found.solution[1], scipy.linalg.solve_discrete_are(A, B, Q, R)) < 1e-12


def test_a_model_keeps_its_front_through_a_pickle():
    model = pickle.loads(pickle.dumps(jmsf.numpy.statespace.from_arma([0.5], [2], 1)))
    assert type(model.spectrum(4)) is np.ndarray and "SUCCESS" in repr(model)
    assert isinstance(statespace.from_arma([0.5], [2], 1).spectrum(4), jax.Array)
