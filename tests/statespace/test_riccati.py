import functools

import numpy as np
import pytest
import scipy.linalg
from riccati_cases import FAMILIES, exact_solution, random_system, relative_error

import jmsf
from jmsf import Status
from jmsf.statespace import riccati, solve_discrete_are

from references import adjoint

ILL_CONDITIONED = "sampled at 1e-7 to 1e-4", "poles of size 3 to 30"
MARGINAL = [[0, -1], [0, 2]], [[1, 0], [1, 1]], np.diag([1, 0]), [[4, 2], [2, 1]]


@functools.cache
def solved_exactly(family, seed):
    system = FAMILIES[family](seed)
    return system, exact_solution(*system)


def batch_of(systems):
    return [np.stack(part) for part in zip(*(system[:4] for system in systems), strict=True)]


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_against_eigenvectors_in_sixty_digits(family):
    for seed in (5, 6):
        system, true = solved_exactly(family, seed)
        found = riccati(*system)
        error = relative_error(found.solution, true)
        assert error <= (1e-6 if family in ILL_CONDITIONED else 1e-10)
        assert error <= 10 * found.error < 1e-4


@pytest.mark.any_executor
@pytest.mark.parametrize("family", FAMILIES)
def test_single_precision_is_within_its_estimate_or_flagged(family):
    system, true = solved_exactly(family, 6)
    with jmsf.executor("numpy"):
        found = riccati(*(x if x is None else x.astype(np.float32) for x in system), throw=False)
    assert found.solution.dtype == found.error.dtype == np.float32
    assert found.ok or family in ILL_CONDITIONED
    assert not found.ok or relative_error(found.solution, true) <= 10 * found.error


def test_a_problem_on_which_one_round_loses_digits_gets_more():
    system, true = solved_exactly("sampled at 1e-7 to 1e-4", 11)
    assert relative_error(solve_discrete_are(*system), true) < 1e-12


def test_a_closed_loop_pole_on_the_circle():
    found = riccati(*MARGINAL)
    assert relative_error(found.solution, np.diag([1, 0])) <= found.error < 1e-6


def test_a_nilpotent_example():
    X = solve_discrete_are([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 1)
    np.testing.assert_allclose(X, np.diag([1, 2]), atol=1e-14)


@pytest.mark.parametrize(("n", "m", "complex_"), [(3, 5, True), (12, 4, False), (60, 7, True)])
@pytest.mark.twin_in_ci
def test_it_has_scipys_results_and_a_stable_closed_loop(n, m, complex_):
    A, B, Q, R, _, S = system = random_system(n, n, m, complex_, cross=True)
    found = riccati(*system)
    X = scipy.linalg.solve_discrete_are(A, B, Q, R, s=S)
    K = np.linalg.solve(R + adjoint(B) @ X @ B, adjoint(B) @ X @ A + adjoint(S))
    assert relative_error(found.solution, X) < 1e-10 and relative_error(found.gain, K) < 1e-10
    assert abs(np.linalg.eigvals(A - B @ found.gain)).max() < 1 and found.residual < 1e-12
    np.testing.assert_array_equal(found.solution, adjoint(found.solution))


def test_the_units_of_states_inputs_and_cost_change_nothing_else():
    A, B, Q, R, *_ = random_system(3, 4, 2)
    x, u, cost = np.array([1e-30, 1, 1e7, 1e40]), np.array([1e20, 1e-9]), -1e-50
    given = A * x / x[:, None], B * u / x[:, None], cost * Q * np.outer(x, x)
    X = solve_discrete_are(*given, cost * R * np.outer(u, u)) / (cost * np.outer(x, x))
    assert relative_error(X, scipy.linalg.solve_discrete_are(A, B, Q, R)) < 1e-12


def test_a_batch_broadcasts_and_a_failure_stays_in_its_place():
    A, B, Q, R = batch_of(random_system(seed, 4, 2) for seed in range(150))
    B[7] = 0
    A[140, 0, 0] = np.nan
    weights = np.array([1, 1e-9])[:, None, None, None]
    found = riccati(A, B, Q[0], weights * R, throw=False)
    expected = np.zeros((2, 150), int)
    expected[:, [7, 140]] = Status.UNSTABLE, Status.NOT_FINITE
    np.testing.assert_array_equal(found.status, expected)
    assert np.isnan(found.solution[1, 7]).all() and np.isinf(found.error[1, 7])
    for k in (6, 8, 149):
        X = scipy.linalg.solve_discrete_are(A[k], B[k], Q[0], 1e-9 * R[k])
        assert relative_error(found.solution[1, k], X) < 1e-10
    with pytest.raises(jmsf.FactorizationError, match=r"\(0, 7\).*not stabilizable"):
        riccati(A, B, Q[0], weights * R)


def test_an_empty_batch():
    found = riccati(np.zeros((0, 3, 3)), np.ones((3, 2)), np.eye(3), np.eye(2))
    assert found.solution.shape == (0, 3, 3) and found.gain.shape == (0, 2, 3)


@pytest.mark.parametrize(
    ("system", "status", "cause"),
    [
        ((2, 0, 1, 1), Status.UNSTABLE, "not stabilizable"),
        ((1, 0, 1, 1), Status.UNSTABLE, "not stabilizable"),
        ((2 * np.eye(2), [[1], [1]], np.eye(2), 1), Status.UNSTABLE, "not stabilizable"),
        (([[1, 9], [0, 1]], [[0], [0]], np.eye(2), 1), Status.UNSTABLE, "not stabilizable"),
        ((0.5, 1, -1, 1), Status.INDEFINITE, "indefinite"),
        ((0.5, [[1, 1]], 1, np.zeros((2, 2))), Status.SINGULAR, "costs nothing"),
        ((np.inf, 1, 1, 1), Status.NOT_FINITE, "NaN or inf"),
        ((0.5, 1, 1, 1, 0), Status.NOT_FINITE, "e is singular"),
        ((np.eye(2) / 2, [[1], [1]], [[1, 0], [0.1, 1]], 1), Status.NOT_HERMITIAN, "Hermitian"),
        (random_system(0, 12, 1, radius=300), Status.STALLED, "could not reach"),
    ],
)
def test_a_failure_names_its_cause(system, status, cause):
    found = riccati(*system, throw=False)
    assert found.status == status and np.isnan(found.solution).all()
    with pytest.raises(jmsf.FactorizationError, match=cause):
        solve_discrete_are(*system)


@pytest.mark.twin_in_ci
def test_a_nearly_singular_e_is_refused():
    A, B, Q, R, *_ = random_system(0, 2, 2)
    E = np.array([[1, 1], [1, 1 + 1e-14]])
    assert riccati(E @ A, E @ B, Q, R, E, throw=False).status == Status.SINGULAR
    with pytest.raises(jmsf.FactorizationError, match="nearly singular"):
        riccati(E @ A, E @ B, Q, R, E)


@pytest.mark.any_executor
@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        (((2, 3), (2, 1), (2, 2), (1, 1)), r"a has shape \(2, 3\), but needs shape \(..., 2, 2\)"),
        (((2, 2), (2,), (2, 2), (1, 1)), r"b has shape \(1, 2\)"),
        (((2, 2), (2, 0), (2, 2), (0, 0)), "at least 1"),
        (((3, 2, 2), (4, 2, 1), (2, 2), (1, 1)), "do not broadcast"),
    ],
)
def test_wrong_shapes(shapes, message):
    with pytest.raises(ValueError, match=message):
        riccati(*map(np.ones, shapes))


@pytest.mark.parametrize(("dtype", "coupling"), [("f4", 1e-12), ("f8", 1e-25)])
def test_a_mode_that_is_barely_reached_is_not_called_unstabilizable(dtype, coupling):
    A, B = np.array([[0.5, 0], [coupling, 1]], dtype), np.array([[1], [0]], dtype)
    try:
        riccati(A, B, np.eye(2, dtype=dtype), 1)
    except jmsf.FactorizationError as error:
        assert "precision ran out" in str(error)
    A[1, 0] = 0
    assert riccati(A, B, np.eye(2, dtype=dtype), 1, throw=False).status == Status.UNSTABLE
