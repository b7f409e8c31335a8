import contextlib

import jax
import numpy as np
import pytest
import scipy.linalg
from riccati_cases import FAR_FROM_NORMAL, classical, exact_gramian, random_system, relative_error

import jmsf
from jmsf.statespace import solve_discrete_lyapunov

from references import gaussian


@pytest.mark.parametrize(
    ("n", "radius", "complex_"),
    [
        (1, 0.5, False),
        (4, 0.999, True),
        (4, 3, True),
        (11, 1.7, False),
        (90, 0.95, False),
        (150, 1.3, True),
    ],
)
def test_it_has_scipys_results_for_any_q(n, radius, complex_):
    A = random_system(n, n, 1, complex_, radius)[0]
    Q = gaussian(np.random.default_rng(0), (n, n), complex_)
    true = scipy.linalg.solve_discrete_lyapunov(A, Q)
    assert relative_error(solve_discrete_lyapunov(A, Q, method="direct"), true) < 1e-10


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-4)])
def test_a_batch_of_stable_and_unstable_diagonals_has_the_closed_form(dtype, tolerance):
    poles = np.random.default_rng(0).choice([-0.9, 0, 0.3, 1.5, -4], (2, 70, 3)).astype(dtype)
    X = solve_discrete_lyapunov(poles[..., None] * np.eye(3, dtype=dtype), np.ones((3, 3), dtype))
    assert X.dtype == dtype
    np.testing.assert_allclose(X, 1 / (1 - poles[..., None] * poles[..., None, :]), rtol=tolerance)


@pytest.mark.twin_in_ci
def test_a_long_transient_is_solved():
    A = 0.9 * np.eye(9) + 3 * np.eye(9, k=1)
    true = sum(M @ M.T for M in (np.linalg.matrix_power(A, k) for k in range(2000)))
    assert relative_error(solve_discrete_lyapunov(A, np.eye(9)), true) < 1e-12


@pytest.mark.parametrize("radius", [0.9, 2])
def test_the_units_of_the_states_change_nothing_else(radius):
    A, Q, units = (
        random_system(0, 3, 1, radius=radius)[0],
        np.diag([1, 0, 0]),
        np.logspace(0, 20, 3),
    )
    X = solve_discrete_lyapunov(A * units[:, None] / units, Q) / np.outer(units, units)
    assert relative_error(X, scipy.linalg.solve_discrete_lyapunov(A, Q)) < 1e-12


def test_an_empty_batch():
    assert solve_discrete_lyapunov(np.zeros((0, 2, 2)), np.eye(2)).shape == (0, 2, 2)


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (np.eye(1), "no unique solution"),
        (np.diag([2, 0.5]), "no unique solution"),
        (scipy.linalg.expm([[0, 1], [-1, 0]]), "no unique solution"),
        (np.float32([[1 - 1e-7]]), "no unique solution"),
        (classical("butter", 9, 0.03)[0].astype("f"), "precision ran out"),
    ],
)
def test_what_has_no_solution_is_refused(A, message):
    with pytest.raises(jmsf.FactorizationError, match=message):
        solve_discrete_lyapunov(A, np.ones_like(A) + np.eye(len(A), dtype=A.dtype))


def test_bad_arguments():
    with pytest.raises(ValueError, match="NaN"):
        solve_discrete_lyapunov(np.nan, 1)
    with pytest.raises(ValueError, match="method"):
        solve_discrete_lyapunov(0.5, 1, "schur")


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
@pytest.mark.parametrize("family", FAR_FROM_NORMAL)
def test_models_that_are_far_from_normal_keep_scipys_digits_or_more(family):
    for A, Q in FAR_FROM_NORMAL[family]:
        true = exact_gramian(A, Q)
        peers = relative_error(scipy.linalg.solve_discrete_lyapunov(A, Q), true)
        assert relative_error(solve_discrete_lyapunov(A, Q), true) < min(10 * peers, 1e-7)


def test_what_comes_back_in_single_precision_has_its_digits():
    solved = 0
    for order in range(2, 9):
        A, Q = (M.astype("f") for M in classical("butter", order, 0.1))
        with contextlib.suppress(jmsf.FactorizationError):
            X = solve_discrete_lyapunov(A, Q)
            assert relative_error(X, exact_gramian(A.astype(float), Q.astype(float))) < 1e-2
            solved += 1
    assert solved >= 4


@pytest.mark.any_executor
@pytest.mark.slow
@pytest.mark.parametrize("accelerated", [False, True])
def test_under_jit_so_does_the_gradient(accelerated, as_accelerator):
    (A, Q), n = FAR_FROM_NORMAL["fitted autoregressions"][0], 12
    others = np.roll(np.eye(n), 1, 0) / 2, np.eye(n, k=1) * 9, random_system(0, n, 1, radius=2)[0]
    variance = jax.value_and_grad(lambda A: solve_discrete_lyapunov(A, Q)[0, 0])
    with as_accelerator() if accelerated else contextlib.nullcontext():
        values, slopes = jax.device_get(jax.jit(jax.vmap(variance))(np.stack([A, *others])))
    X, Y = exact_gramian(A, Q), exact_gramian(A.T, Q)
    assert relative_error(values[0], X[0, 0]) < 1e-10
    assert relative_error(slopes[0], 2 * Y @ A @ X) < 1e-8
    true = [scipy.linalg.solve_discrete_lyapunov(M, Q, "direct")[0, 0] for M in others]
    np.testing.assert_allclose(values[1:], true, rtol=1e-9)


def test_code_from_scipy_catches_a_failure():
    with pytest.raises(np.linalg.LinAlgError):
        solve_discrete_lyapunov(1, 1)
