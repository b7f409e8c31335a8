"""Problems from smoothing and time series, and single precision: the estimates and the work."""

import jax
import numpy as np
import ordinary_problems as ordinary
import pytest
from near_misses import near_miss

import jmsf
from jmsf import Status
from jmsf.factorization import host
from jmsf.factorization.degenerate import problem
from jmsf.runtime import timing

from references import HAAR, SA4, canonical, daubechies, error, multiply, product, stable_batch

pytestmark = pytest.mark.any_executor
BINOMIAL = np.array([70, 56, 28, 8, 1]) / 64
# Of twelve problems. The others are rightly flagged, as past what their precision can resolve.
FEWEST_SOLVED = {
    "seasonal, over twelve zeros and a near miss": 11,
    "ill-conditioned, single precision": 5,
}


@pytest.fixture
def searches(monkeypatch):
    calls, search = [], host.resolve
    monkeypatch.setattr(host, "resolve", lambda *given: calls.append(1) or search(*given))
    return calls


@pytest.mark.parametrize("name", ordinary.FAMILIES)
def test_both_estimates_hold(name):
    solved = 0
    for seed in range(12):
        P, H = ordinary.FAMILIES[name](seed)
        solution = jmsf.factorize(P, throw=False)
        solved += solution.ok
        assert solution.error <= solution.worst_error
        assert not solution.ok or error(solution.factor, H) <= max(1e-6, 10 * solution.error)
    assert solved >= FEWEST_SOLVED.get(name, 12)


@pytest.mark.parametrize("solver", [None, jmsf.Structured([(0, 2)])], ids=["default", "given"])
def test_the_ring_of_a_smoother_is_measured_closely(solver):
    P, H = ordinary.smoother(2, 10**14)
    solution = jmsf.factorize(P, solver)
    assert solution.zeros_on_circle == 2
    assert error(solution.factor, H) < solution.error < 2 * error(solution.factor, H)


def test_a_smoother_that_is_clearly_definite_gets_no_zeros():
    P, H = ordinary.smoother(6, 10**11)
    solution = jmsf.factorize(P)
    assert solution.zeros_on_circle == 0 and error(solution.factor, H) < 1e-3


def test_only_the_worst_error_allows_for_a_ring_that_the_noise_hides():
    P, H = ordinary.smoother(4, 2**44)  # definite by 0.8 times the noise
    for solution in jmsf.factorize(P), jax.jit(jmsf.factorize)(P):
        assert solution.error < 1e-6
        assert error(solution.factor, H) < solution.worst_error < 3 * error(solution.factor, H)
    assert jmsf.factorize(BINOMIAL).error < 1e-14


def test_the_worst_error_has_no_exception_for_a_half_band_filter():
    a, b = -np.pi / 12 + 3e-8, np.pi / 3  # db2's lattice, with its double zero split a little
    h = np.outer([np.cos(a), np.sin(a)], [np.cos(b), np.sin(b)]).ravel()[[0, 1, 3, 2]] * [
        1,
        1,
        -1,
        1,
    ]
    zeros = np.roots(h)
    H = np.poly(np.where(abs(zeros) > 1, 1 / zeros.conj(), zeros)).real[:, None, None]
    solution = jmsf.factorize(product(h[:, None, None]))
    assert solution.error < 1e-10 < 1e-5 < error(solution.factor, H / np.linalg.norm(H))
    assert error(solution.factor, H / np.linalg.norm(H)) < solution.worst_error < 1e-2


def test_the_worst_error_allows_for_a_source_that_the_noise_hides():
    H = np.array([[[0.8, 0], [0.8, 1e-16]], [[0, 0.6], [0, 0.6]]])
    solution = jmsf.factorize(product(H))
    assert solution.rank == 1 and 0.5 < error(solution.factor, H) <= solution.worst_error


def test_the_two_errors_of_a_definite_problem_are_one():
    solution = jmsf.factorize(product(stable_batch(0, 5, 2, 3)))
    np.testing.assert_array_equal(solution.error, solution.worst_error)


@pytest.mark.parametrize("seed", range(12, 30))
def test_seasonal_averages_are_solved(seed):
    P, H = ordinary.seasonal_average(seed)
    assert error(jmsf.factorize(P).factor, H) < 1e-7


@pytest.mark.parametrize("terms", [[(1, 1), (1, 0.99), (12, 0.99)], [(1, 1), (365, 0.999)]])
def test_a_near_root_is_not_taken_for_a_second_unit_root(terms):
    H = ordinary.seasonal_terms(*terms)
    solution = jmsf.factorize(product(H))
    assert solution.zeros_on_circle == 1 and error(solution.factor, H) < 1e-7


def test_exact_rank_one():
    rng = np.random.default_rng(0)
    H = np.zeros((200, 2, 2, 2))
    H[..., 0] = rng.integers(1, 10, (200, 2, 2)) * rng.choice([-1, 1], (200, 2, 2))
    assert (jmsf.factorize(product(H), throw=False).rank == 1).all()


def test_a_tall_factor_with_a_zero_in_one_direction():
    square = multiply(np.array([np.eye(2), np.diag([1.0, 0])]), stable_batch(0, 1, 2, 1)[0])
    tall = multiply(np.array([[[1, 0], [0, 1], [1, 1.0]], [[0, 0], [0, 0], [0.5, -0.2]]]), square)
    solution = jmsf.factorize(product(tall))
    assert (solution.rank, solution.zeros_on_circle) == (2, 1)
    assert error(solution.factor[..., :2], tall) < 1e-12


@pytest.mark.parametrize(
    "P", [[2 - 2.0**-20, 1], product(daubechies(3)).astype(np.float32).astype(float), BINOMIAL]
)
def test_units_change_no_status(P):
    statuses = {int(jmsf.factorize(c * np.array(P), throw=False).status) for c in (1, 1.1, 2**-9)}
    assert len(statuses) == 1


def test_accidents_are_lifted_together_and_designed_filters_keep_their_zeros(searches):
    P = product(np.random.default_rng(0).normal(size=(3000, 4, 2, 2)))
    P[:2] = product(np.stack([daubechies(2), np.pad(HAAR, ((0, 2), (0, 0), (0, 0)))]) * np.eye(2))
    with jmsf.executor("numpy"):
        true = jmsf.factorize(P).factor
        hard = ~jmsf.factorize(P.astype(np.float32), jmsf.Auto(), throw=False).ok
        searches.clear()
        solution = jmsf.factorize(P.astype(np.float32))
    assert hard.sum() > 8 and len(searches) == 2
    assert solution.zeros_on_circle[:2].tolist() == [4, 2]
    assert error(solution.factor, true)[:2].max() < 1e-6
    assert (error(solution.factor, true) < solution.error)[hard].all()


def test_a_rare_member_of_lower_rank_keeps_its_rank():
    H = stable_batch(0, 40, 2, 2)
    H[7, :, 1] = H[7, :, 0]
    assert jmsf.factorize(product(H).astype(np.float32)).rank[7] == 1


def test_a_batch_changes_no_status_in_single_precision():
    cases = [c for c in map(near_miss, range(400)) if c.P.shape == (9, 1, 1) and c.P.dtype == "f4"]
    P = np.stack([case.P for case in cases])
    easy = product(stable_batch(0, 20 * len(P), 1, 8)).astype(np.float32)
    alone = [bool(jmsf.factorize(one, throw=False).ok) for one in P]
    batch = jmsf.factorize(np.concatenate([P, easy]), throw=False)
    assert batch.ok[: len(P)].tolist() == alone
    for case, factor, ok, estimate in zip(cases, batch.factor, alone, batch.error, strict=False):
        assert not ok or error(factor, case.factor) < 10 * estimate


@pytest.mark.parametrize(("r", "n", "complex_"), [(8, 10, False), (7, 37, True)])
def test_the_search_ends_within_its_budget(r, n, complex_, monkeypatch):
    spent, spend = [], timing._in_numpy
    monkeypatch.setattr(timing, "_in_numpy", lambda work: spent.append(spend(work)) or spent[-1])
    P, H = ordinary.ill_conditioned(0, r, n, 1e-4, complex_)
    solution = jmsf.factorize(P, throw=False)
    limit, *steps, refused = spent
    assert sum(steps) <= limit < sum(steps) + refused and limit < 2
    assert error(solution.factor, H) < 10 * solution.error and solution.residual < 1e-5


def test_a_search_that_is_cut_short_gives_a_status(monkeypatch):
    monkeypatch.setattr(problem, "_LONG_SEARCH", 3e5)
    solution = jmsf.factorize(product(SA4), throw=False)
    assert solution.status == Status.UNRESOLVED
    assert error(solution.factor, canonical(SA4)) < solution.error
