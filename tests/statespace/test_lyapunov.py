import numpy as np
import pytest
import scipy.linalg
from riccati_cases import random_system, relative_error

import jmsf
from jmsf.statespace import solve_discrete_lyapunov

from references import gaussian


@pytest.mark.parametrize(
    ("n", "radius", "complex_"),
    [(1, 0.5, False), (4, 0.999, True), (4, 3, True), (11, 1.7, False), (90, 0.95, False)],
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
        (2 * np.eye(65), "over 64 states"),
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
