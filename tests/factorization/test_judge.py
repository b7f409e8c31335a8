"""The promise: an ok factor that is off by more than 1e-6 is within ten times its estimate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.special
from near_misses import near_miss, sharing_its_zeros

import jmsf
from jmsf import Status
from jmsf.factorization import resolve
from jmsf.factorization.solvers.structured import solver as structured

from references import (
    autocorrelation,
    canonical,
    daubechies,
    error,
    mixed_conditioning,
    multiply,
    product,
)


def assert_honest(solution, true):
    assert not solution.ok or error(solution.factor, true) <= max(1e-6, 10 * solution.error)


def scalar(*zeros, dtype=float):
    """A factor with these zeros, and its product filter to the last place."""
    H = np.poly(zeros).real[:, None, None]
    return H, product(H.astype(np.longdouble)).astype(dtype)


@pytest.mark.any_executor
@pytest.mark.parametrize("first", range(0, 120, 30))
@pytest.mark.first_case_in_ci
def test_part_of_the_sweep(first):
    cases = [case for case in map(near_miss, range(first, first + 30)) if case.P.size < 100]
    solved = 0
    for case in cases:
        solution = jmsf.factorize(case.P, throw=False)
        solved += solution.ok
        assert_honest(solution, case.factor)
        assert_honest(
            jmsf.factorize(case.P, jmsf.Structured(case.claimed), throw=False), case.factor
        )
    assert solved > 0.6 * len(cases)


@pytest.mark.any_executor
def test_zeros_whose_conditions_hardly_hold():
    case = near_miss(2319)
    assert_honest(jmsf.factorize(case.P), case.factor)


@pytest.mark.any_executor
def test_twelve_merging_zeros_are_often_found_and_never_wrong():
    # The last bits decide whether one copy is resolved, and they differ between processors.
    case, rng = near_miss(733), np.random.default_rng(0)
    copies = case.P + np.spacing(case.P) * rng.integers(-1, 2, (10, *case.P.shape))
    solutions = [jmsf.factorize(P, throw=False) for P in copies]
    for solution in solutions:
        assert_honest(solution, case.factor)
    assert sum(bool(solution.ok) for solution in solutions) >= 4


@pytest.mark.any_executor
def test_a_search_that_ends_on_the_negative_factor_turns_it_back(monkeypatch):
    (H, P), strategy = scalar(-1, 0.5), resolve.STRATEGIES[1]

    def negated(problem):
        return [candidate._replace(start=-candidate.start) for candidate in strategy(problem)]

    monkeypatch.setattr(resolve, "STRATEGIES", [negated])
    np.testing.assert_allclose(jmsf.factorize(P).factor, H, atol=1e-14)


@pytest.mark.parametrize("solver", [None, jmsf.Structured([(np.pi, 2)])], ids=["default", "given"])
@pytest.mark.parametrize(
    ("zeros", "dtype"),
    [([2**-12 - 1] * 3, float), ([-0.9997] * 3, float), ([-0.97] * 3, np.float32)],
)
def test_a_structure_that_fits_by_accident_shows_in_the_estimate(zeros, dtype, solver):
    H, P = scalar(*zeros, dtype=dtype)
    solution = jmsf.factorize(P, solver)
    assert solution.zeros_on_circle == 2
    assert 1e-5 < error(solution.factor, H) < solution.error < 10 * error(solution.factor, H)


@pytest.mark.any_executor
def test_only_a_half_band_filter_is_excused_a_doubt_above_the_floor():
    H = daubechies(20)
    assert jmsf.factorize(product(H)).error < 1e-10
    assert jmsf.factorize(autocorrelation(scipy.signal.firwin(61, 0.3))).error > 1e-6
    damped = H * (1 - 1e-6) ** np.arange(len(H))[:, None, None]
    solution = jmsf.factorize(product(damped))
    assert solution.zeros_on_circle == 20
    assert 1e-6 < error(solution.factor, damped) < 3 * solution.error


@pytest.mark.any_executor
def test_a_batch_changes_no_status():
    near = [[-1, -1, d - 1, 0.3] for d in (1e-5, 1e-6)] + [
        [d - 1] * 3 + [0.3] for d in (6e-4, 1e-3)
    ]
    true, P = map(np.stack, zip(*(scalar(*zeros) for zeros in near), strict=True))
    batch = jmsf.factorize(np.concatenate([P, sharing_its_zeros(P[0], 150)]), throw=False)
    assert batch.ok[len(P) :].all()
    for index in range(len(P)):
        alone = jmsf.factorize(P[index], throw=False)
        np.testing.assert_array_equal(alone.factor, batch.factor[index])
        assert (alone.status, alone.error) == (batch.status[index], batch.error[index])
        assert_honest(alone, true[index])


@pytest.mark.any_executor
def test_structured_refuses_a_factor_with_another_zero_outside(monkeypatch):
    (H, P), (reflected, _) = scalar(-1, 0.5), scalar(-1, 2)
    solver, guess = jmsf.Structured([(np.pi, 1)]), structured.first_guess
    assert error(jmsf.factorize(P, solver).factor, H) < 1e-14

    def wrong_guess(*given):
        start, zeros, close = guess(*given)
        return reflected.reshape(start.shape) / np.linalg.norm(reflected), zeros, close & False

    monkeypatch.setattr(structured, "first_guess", wrong_guess)
    assert jmsf.factorize(P, solver, throw=False).status == Status.MISMATCH


@pytest.mark.any_executor
def test_structured_does_not_take_one_real_zero_for_a_pair():
    true = mixed_conditioning(0, 600, 1, 6)
    P, pair = product(true).astype(np.float32), jmsf.Structured([(1, 1)])
    solution = jmsf.factorize(P.astype(float), pair, noise=6e-8, throw=False)
    assert solution.ok.any()
    assert (error(solution.factor, true) <= 10 * solution.error)[solution.ok].all()


@pytest.mark.any_executor
def test_the_search_refuses_a_factor_with_another_zero_outside(monkeypatch):
    (H, P), (reflected, _) = scalar(-1, 0.5), scalar(-1, 2)
    strategies = list(resolve.STRATEGIES)

    def misleading(problem):
        candidate = next(strategies[1](problem))
        yield candidate._replace(start=reflected.reshape(1, 1, -1, 1) / np.linalg.norm(reflected))

    monkeypatch.setattr(resolve, "STRATEGIES", [misleading, *strategies])
    assert error(jmsf.factorize(P).factor, H) < 1e-14


@pytest.mark.any_executor
def test_a_bug_in_a_strategy_does_not_pass_for_a_wrong_structure(monkeypatch):
    monkeypatch.setattr(resolve, "STRATEGIES", [lambda problem: [np.ones(2) + np.ones(3)]])
    with pytest.raises(ValueError, match="broadcast"):
        jmsf.factorize([2, 1], throw=False)


def one_source(seed, r, taps, complex_=False):
    rng = np.random.default_rng(seed)
    H = np.zeros((taps, r, r), complex if complex_ else float)
    H[0, :, 0] = abs(rng.normal(size=r)) + 0.3
    for _ in range(taps - 1):
        u = rng.normal(size=r) + (1j * rng.normal(size=r) if complex_ else 0)
        H[1:] -= rng.uniform(0.1, 0.7) * np.outer(u, u.conj()) / np.vdot(u, u) @ H[:-1]
    return H


@pytest.mark.parametrize(("r", "taps", "complex_"), [(8, 7, False), (12, 4, True), (3, 12, False)])
def test_one_source_on_many_channels(r, taps, complex_):
    true = np.stack([one_source(seed, r, taps, complex_) for seed in range(3)])
    solution = jmsf.factorize(product(true))
    assert (solution.rank == 1).all()
    assert error(solution.factor, true).max() < 1e-13
    assert solution.error.max() < 1e-11


@pytest.mark.any_executor
@pytest.mark.parametrize(("r", "taps", "complex_"), [(12, 4, True), (16, 3, True), (20, 3, False)])
def test_the_rounding_of_a_channel_basis_does_not_pass_for_a_lost_source(r, taps, complex_):
    true = np.stack([one_source(seed, r, taps, complex_) for seed in range(40)])
    solution = jmsf.factorize(product(true))
    assert solution.residual.max() < 4e-15 and solution.error.max() < 1e-11


@pytest.mark.any_executor
def test_one_source_with_a_zero_on_the_circle():
    true = multiply(one_source(0, 4, 3), np.array([1, 2, 1])[:, None, None] * np.eye(4))
    solution = jmsf.factorize(product(true))
    assert (solution.rank, solution.zeros_on_circle) == (1, 2)
    assert error(solution.factor, true) < 1e-13


@pytest.mark.any_executor
def test_a_source_that_single_precision_hides_shows_in_the_estimate():
    true = canonical(np.array([[[1, 0], [0.5, 3e-4]], [[0.4, 0], [0.2, 1e-4]]]))
    solution = jmsf.factorize(product(true).astype(np.float32))
    assert solution.rank == 1
    assert 1e-4 < error(solution.factor, true) < 3 * solution.error


@pytest.mark.parametrize("margin", [2e-9, 0])
@pytest.mark.parametrize(
    "square", [jmsf.product_filter, lambda h: scipy.signal.fftconvolve(h.conj(), h[::-1])[32:]]
)
def test_the_complement_of_a_complex_polynomial_of_magnitude_near_one(square, margin):
    k = np.arange(-16, 17)
    h = np.exp(0.3j) * 1j**k * scipy.special.jv(k, 5)
    h = h / abs(np.fft.fft(h, 10**5)).max() / (1 + margin)
    g = jmsf.factorize((np.arange(len(h)) == 0) - square(h)).factor
    assert abs(abs(np.fft.fft(g, 999)) ** 2 + abs(np.fft.fft(h, 999)) ** 2 - 1).max() < 3e-14


@pytest.mark.any_executor
def test_only_lost_digits_excuse_a_dip_or_an_asymmetry():
    for P in ([np.pi, np.pi / 2 + 1e-7], [2, 1 + 1e-7], [np.pi + 1e-7j, 1]):
        assert jmsf.factorize(P, throw=False).status in (Status.INDEFINITE, Status.NOT_HERMITIAN)


@pytest.mark.any_executor
@pytest.mark.parametrize(("taps", "dip"), [(20, 1e-6), (60, 3e-6), (150, 1e-5)])
def test_a_filter_that_dips_below_zero_by_its_declared_noise(taps, dip):
    edges = [0, 0.1, 0.1 + 1 / taps, 0.5]
    P = scipy.signal.remez(2 * taps - 1, edges, [1, 0], weight=[1, 30])[taps - 1 :].copy()
    P[0] -= np.fft.hfft(P, 2**22).min()
    true = jmsf.factorize(P + 1e-9 * (np.arange(taps) == 0)).factor[:, None, None]
    P[0] *= 1 - dip
    solution = jmsf.factorize(P[:, None, None], noise=dip)
    assert error(solution.factor, np.asarray(true)) < solution.error < 0.4
    assert solution.zeros_on_circle > 0


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_has_its_own_noise(dtype):
    h = np.array([1, 0.9, 0.3])
    P = jnp.asarray(autocorrelation(h), dtype)
    for solution in (jmsf.factorize(P), jmsf.factorize(np.asarray(P)), jax.jit(jmsf.factorize)(P)):
        assert solution.factor.dtype == np.float32
        assert abs(solution.factor - h).max() < solution.error < 100 * jnp.finfo(dtype).eps
    rounded = jnp.asarray(product(daubechies(2)), dtype)
    assert (
        jmsf.factorize(rounded).zeros_on_circle == jmsf.circle_zeros(rounded)[0].multiplicity == 2
    )


@pytest.mark.any_executor
@pytest.mark.parametrize("seed", [475, 586])
def test_a_pattern_that_fits_but_is_refused_is_tried_again_from_another_start(seed):
    case = near_miss(seed)
    assert error(jmsf.factorize(case.P).factor, case.factor) < 1e-3
