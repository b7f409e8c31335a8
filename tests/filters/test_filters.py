import re

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.signal

import jmsf
from experiments.benchmarks import workloads
from jmsf import Status
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers import regularized

from references import (
    alpert,
    autocorrelation,
    canonical,
    cepstral_factor,
    circle_norm,
    daubechies,
    error,
    gaussian,
    least_distance,
    product,
    stable_batch,
)

FILTERS = workloads.fir_filters(95) | {"deep": scipy.signal.firwin(95, 0.3, window=("kaiser", 18))}


def magnitude(h):
    return np.abs(np.fft.fft(h, 8192))


def linear_program_design(taps=17):
    omega = np.linspace(0, np.pi, 15 * taps)
    power = np.c_[np.ones_like(omega), 2 * np.cos(np.outer(omega, np.arange(1, taps)))]
    passed, stopped = power[omega <= 0.12 * np.pi], power[omega >= 0.24 * np.pi]
    limits = [(passed, 0, 1.26), (-passed, 0, -0.79), (stopped, -1, 0), (-power, 0, 0)]
    A = np.vstack([np.c_[rows, np.full(len(rows), slack)] for rows, slack, _ in limits])
    b = np.concatenate([np.full(len(rows), bound) for rows, _, bound in limits])
    return scipy.optimize.linprog(np.eye(taps + 1)[-1], A, b, bounds=(None, None)).x[:-1]


@pytest.mark.parametrize("name", FILTERS)
def test_an_fir_filter_from_itself_and_from_its_product_filter(name):
    h = FILTERS[name]
    minimal = np.asarray(jmsf.minimum_phase(h))
    assert np.abs(magnitude(minimal) - magnitude(h)).max() < 1e-13
    assert np.abs(np.roots(minimal)).max() < 1 + 1e-5

    P = autocorrelation(h)
    solution = jmsf.factorize(P, throw=False)
    assert solution.ok or (solution.status == Status.UNRESOLVED and "Hamming" not in name)
    assert np.abs(autocorrelation(solution.factor) - P).max() < 1e-13 * P[0]
    assert np.abs(np.roots(solution.factor)).max() < 1 + 1e-6
    assert np.abs(solution.factor - minimal).max() <= 3 * solution.error * np.abs(minimal).max()


def test_hundreds_of_double_zeros_and_complex_coefficients():
    comb = np.convolve(np.ones(150), np.r_[1, np.zeros(149), -1])
    true = np.convolve(comb, [2, 0.5j]) * np.exp(0.3j * np.arange(301))
    solution = jmsf.factorize(autocorrelation(true))
    assert solution.zeros_on_circle == 299
    assert np.abs(solution.factor - true).max() < 1e-11


@pytest.mark.twin_in_ci
def test_an_unresolved_matrix_problem_still_reproduces_its_product_filter():
    P = product(alpert(9))
    solution = jmsf.factorize(P, throw=False)
    assert solution.status == Status.UNRESOLVED
    assert np.abs(product(np.asarray(solution.factor)) - P).max() < 1e-13
    assert np.abs(jmsf.determinant_zeros(solution.factor)).max() < 1


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.twin_in_ci
def test_the_hosts_methods_for_long_scalars(complex_, monkeypatch):
    true = stable_batch(0, 1, 1, 50, complex_)[0]
    true /= np.linalg.norm(true)
    monkeypatch.setattr(regularized, "MAX_DENSE_UNKNOWNS", 0)
    for fewest in (0, 10**6):  # by the recursion, and then by the cepstrum
        monkeypatch.setattr(regularized, "_FEWEST_RECURSIVE_TAPS", fewest)
        found = regularized.factorize_lifted(product(true), 0, Noise.of(None, float), 0)
        assert error(found.factor, true) < 1e-13
        assert (found.steps > 1) == (fewest == 0)


def test_a_room_response():
    h = workloads.room_response(2048)
    solution = jmsf.factorize(autocorrelation(h))
    assert solution.residual < 1e-13
    assert np.abs(solution.factor - jmsf.minimum_phase(h)).max() < solution.error * np.abs(h).max()


@pytest.mark.twin_in_ci
def test_a_very_long_complementary_polynomial():
    P = workloads.complementary(100_000)
    solution = jmsf.factorize(P, jmsf.Auto())
    g = np.asarray(solution.factor)
    assert np.abs(scipy.signal.correlate(g, g)[100_000:] - P).max() < 1e-14
    assert np.abs(g - cepstral_factor(g, 2**21)).max() < 1e-14
    assert jmsf.residual(P, g) < 1e-14


@pytest.mark.parametrize(("r", "n", "complex_"), [(1, 6, False), (2, 2, True), (4, 3, False)])
def test_the_nearest_product_filter_is_nearest_and_has_a_factor(r, n, complex_):
    rng = np.random.default_rng(r)
    Q = product(gaussian(rng, (3, n + 1, r, r), complex_))
    Q[1:, 1:] += gaussian(rng, (2, n, r, r), complex_) * np.array([1, 30])[:, None, None, None]
    P = np.asarray(jmsf.nearest_product_filter(Q))
    np.testing.assert_array_equal(P[0], Q[0])
    for found, given in zip(P[1:], Q[1:], strict=True):
        assert circle_norm(found - given) == pytest.approx(least_distance(given), rel=1e-3)
    assert jmsf.factorize(P).residual.max() < 1e-12


def test_the_nearest_product_filter_in_closed_form():
    Q = np.array([[1, 1], [2, 1], [-1, 0], [0, 0]], np.float32)[..., None, None]
    for P in (jmsf.nearest_product_filter(Q), jax.jit(jmsf.nearest_product_filter)(Q)):
        assert P.dtype == np.float32
        np.testing.assert_allclose(
            P[..., 0, 0], [[4 / 3, 2 / 3], [2, 1], [0, 0], [0, 0]], atol=1e-3
        )
    assert jmsf.factorize(P).ok.all()
    degenerate = product(canonical(daubechies(10)))
    np.testing.assert_array_equal(jmsf.nearest_product_filter(degenerate), degenerate)


@pytest.mark.parametrize("quiet", [1e-4, 1e-12])
@pytest.mark.twin_in_ci
def test_unrelated_groups_of_channels_are_moved_apart(quiet):
    rng = np.random.default_rng(0)
    pair, valid = product(gaussian(rng, (3, 2, 2))), np.array([1, 0.4, 0])
    pair[1:] *= 3
    Q = np.zeros((3, 4, 4))
    Q[:, ::2, ::2], Q[:, 1, 1], Q[:, 3, 3] = quiet * pair, quiet * valid, [1, 0.6, 0.05]
    P = np.asarray(jmsf.nearest_product_filter(Q))
    np.testing.assert_array_equal(P[:, 1], Q[:, 1])
    assert circle_norm(P[:, ::2, ::2] / quiet - pair) == pytest.approx(
        least_distance(pair), rel=1e-3
    )
    assert jmsf.factorize(P).ok


@pytest.mark.any_executor
def test_the_nearest_product_filter_under_jit_in_extreme_units():
    scales = np.float32([1e-24, 1, 1e20])[:, None]
    with jax.enable_x64(False):
        P = jax.jit(jmsf.nearest_product_filter)(
            (scales * np.float32([1, 0.6, 0.05]))[..., None, None]
        )
    np.testing.assert_allclose(P[..., 0, 0] / scales, [[1.02, 0.58, 0.07]] * 3, atol=1e-4)


def test_advice_on_a_design_from_a_grid_works():
    P = linear_program_design()
    with pytest.raises(jmsf.FactorizationError, match="nearest_product_filter") as caught:
        jmsf.factorize(P)
    nearest = jmsf.nearest_product_filter(P)
    assert np.abs(nearest - P).max() < 1e-4 * P[0]
    assert jmsf.factorize(nearest).residual < 1e-13
    noise = float(re.search(r"set noise to ([\d.e-]+\d)", str(caught.value))[1])
    assert (
        jmsf.factorize(P, noise=noise, throw="throw=False" not in str(caught.value)).residual < 0.01
    )


@pytest.mark.parametrize("noise", [1e-12, 3e-5, 1e-3, 0.1])
def test_any_noise_gives_an_answer_or_our_own_error(noise):
    rng = np.random.default_rng(0)
    filters = workloads.fir_filters(17).values()
    P = np.stack([linear_program_design(), *map(autocorrelation, filters)][::3])
    P += noise * P[:, :1] * rng.uniform(-1, 1, P.shape)
    solution = jmsf.factorize(P[..., None, None], noise=noise, throw=False)
    answered = np.asarray(solution.status <= Status.UNRESOLVED)
    assert answered.sum() >= 5
    assert (solution.residual[answered] < 100 * noise).all()


@pytest.mark.parametrize("noise", [None, 1e-8])
def test_a_channel_of_pure_rounding_is_dead(noise):
    P = np.array([[[5, 1e-17], [1e-17, -1e-16]], [[2, 0], [-2e-17, 1e-17]]])
    solution = jmsf.factorize(P, noise=noise)
    np.testing.assert_allclose(solution.factor, [[[2, 0], [0, 0]], [[1, 0], [0, 0]]], atol=1e-14)
    assert solution.rank == 1


def test_the_nearest_half_band_filter_is_the_quadratic_programs():
    Q, lags = np.array([1.01, 0.62, 0.02, -0.2, 0, 0.1, 0, -0.05]), np.arange(1, 8, 2)
    cosines = 2 * np.cos(np.outer(np.linspace(0, np.pi, 4001), lags))
    definite = scipy.optimize.LinearConstraint(cosines, -1)
    best = scipy.optimize.minimize(
        lambda p: ((p - Q[lags]) ** 2).sum(), 0 * lags, constraints=definite, tol=1e-14
    )
    P = np.asarray(jmsf.nearest_product_filter(Q, half_band=True))
    assert P[::2].tolist() == [1, 0, 0, 0] and jmsf.complete(jmsf.factorize(P).factor).taps == 8
    assert np.linalg.norm(P[lags] - Q[lags]) == pytest.approx(best.fun**0.5, rel=1e-3)


@pytest.mark.parametrize("excess", [1e-7, 1e-3, 10])
def test_a_repaired_half_band_matrix_filter_completes(excess):
    Q = np.array(jmsf.product_filter(jmsf.bank("ghm").lowpass))
    Q[1::2] *= 1 + excess
    P = jmsf.nearest_product_filter(Q, half_band=True)
    assert jmsf.complete(jmsf.factorize(P).factor).r == 2
    assert np.linalg.norm(P - Q) <= 1.001 * np.linalg.norm(Q[1::2]) * excess / (1 + excess) + 1e-7
