import functools

import numpy as np
import pytest
import scipy.signal
from riccati_cases import companion, exact_solution, fitted, random_system, relative_error

import jmsf
from jmsf import Status
from jmsf.statespace import factorize, from_arma

from references import adjoint, gaussian, product


def model_of(seed, n, m, r, complex_=False):
    rng = np.random.default_rng(seed)
    A, B = random_system(seed, n, m, complex_, radius=0.8)[:2]
    return A, B, gaussian(rng, (r, n), complex_), gaussian(rng, (r, m), complex_)


def spectrum_of(A, B, C, D, n_fft):
    z = np.exp(2j * np.pi * np.arange(n_fft) / n_fft)[:, None, None]
    G = D + C @ np.linalg.inv(z * np.eye(len(A)) - A) @ B
    return G @ adjoint(G)


@pytest.mark.parametrize(
    ("n", "m", "r", "complex_", "direct"),
    [(1, 1, 1, False, 1), (4, 3, 2, True, 1), (5, 3, 2, False, 0), (20, 6, 3, False, 1)],
)
def test_the_spectrum_and_kolmogorovs_formula(n, m, r, complex_, direct):
    A, B, C, D = model_of(n, n, m, r, complex_)
    model, S = factorize(A, B, C, direct * D), spectrum_of(A, B, C, direct * D, 1001)
    assert relative_error(model.spectrum(1001), S) < 1e-12
    logdet = np.linalg.slogdet(model.covariance)[1]
    assert logdet == pytest.approx(np.linalg.slogdet(S)[1].mean(), abs=1e-9)
    assert abs(np.linalg.eigvals(A - model.gain @ C)).max() < 1 and model.error < 1e-11
    taps = model.impulse_response(1001)
    assert relative_error(np.fft.fft(taps, axis=0), model.transfer(1001)) < 1e-12


@pytest.mark.parametrize(("r", "q", "complex_"), [(1, 6, False), (2, 3, True), (4, 5, False)])
def test_a_moving_average_has_the_polynomials_factor(r, q, complex_):
    H = gaussian(np.random.default_rng(r), (q + 1, r, r), complex_)
    shift = np.eye(q * r, k=r)
    model = factorize(shift, H[1:].reshape(-1, r), np.eye(r, q * r), H[0])
    factor = model.impulse_response(q + 2) @ np.linalg.cholesky(model.covariance)
    assert relative_error(factor[:-1], np.asarray(jmsf.factorize(product(H)).factor)) < 1e-11
    assert not factor[-1].any()


def test_a_scalar_arma_model_gets_its_zeros_reflected():
    ar, zeros = np.array([0.9, -0.5, 0.1]), np.array([2, -0.3, 1.1j, -1.1j])
    model = from_arma(ar, np.poly(zeros)[1:], 3)
    outside = abs(zeros) > 1
    invertible = np.poly(np.where(outside, 1 / zeros.conj(), zeros))
    response = scipy.signal.lfilter(invertible, np.r_[1, -ar], np.eye(30)[0])
    assert relative_error(model.impulse_response(30), response) < 1e-12
    assert model.covariance == pytest.approx(3 * abs(zeros[outside]).prod() ** 2, rel=1e-12)
    assert model.spectrum(8).shape == (8,) and np.isrealobj(model.spectrum(8))


@pytest.mark.parametrize(("p", "q"), [(2, 1), (0, 2), (1, 0), (0, 0)])
def test_a_batch_of_vector_arma_models(p, q):
    rng = np.random.default_rng(p)
    ar, ma = rng.normal(size=(3, p, 2, 2)) / 5, rng.normal(size=(q, 2, 2))
    noise = np.array([[2, 1], [1, 1]])
    identity = np.broadcast_to(np.eye(2), (3, 1, 2, 2))
    left = np.fft.fft(np.concatenate([identity, -ar], axis=1), 16, axis=1)
    G = np.linalg.inv(left) @ np.fft.fft(np.concatenate([identity[0], ma]), 16, axis=0)
    S = from_arma(ar, ma, noise).spectrum(16)
    assert relative_error(S, G[: len(S)] @ noise @ adjoint(G[: len(S)])) < 1e-12


@pytest.mark.twin_in_ci
def test_a_zero_on_the_circle_is_within_the_estimate():
    model = from_arma([0.5], [-1], 1)
    assert abs(model.impulse_response(2)[1] + 0.5) <= model.error < 1e-6


def seasonal(*terms):
    return functools.reduce(np.convolve, (np.r_[1, np.zeros(s - 1), -c] for s, c in terms), [1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("ar", "ma"),
    [
        ([(1, 1), (12, 1)], [(1, 0.4), (12, 0.6)]),  # Box and Jenkins's airline model
        ([(12, 0.8)], []),
        ([(1, 0.5)], [(12, 1)]),
    ],
)
def test_seasonal_models_whose_states_get_no_noise_of_their_own(ar, ma, dtype):
    left, right = np.array(seasonal(*ar), dtype), np.array(seasonal(*ma), dtype)
    model = from_arma(-left[1:], right[1:], dtype(2))
    true = scipy.signal.lfilter(right.astype(float), left, np.eye(40)[0])
    assert relative_error(model.impulse_response(40), true) <= model.error
    assert model.error < 50 * np.finfo(dtype).eps ** 0.5


def test_the_local_level_model_has_its_closed_form():
    ratio = 0.3
    model = factorize(1, [[ratio**0.5, 0]], 1, [[0, 1]])
    variance = (ratio + (ratio**2 + 4 * ratio) ** 0.5) / 2
    assert model.gain[0, 0] == pytest.approx(variance / (variance + 1), rel=1e-13)


def test_single_precision_stays_single():
    given = model_of(0, 4, 3, 2)
    model = factorize(*(x.astype(np.float32) for x in given))
    assert model.spectrum(5).dtype == np.complex64 and model.error.dtype == np.float32
    true = np.asarray(factorize(*given).covariance)
    assert relative_error(model.covariance, true) <= model.error < 1e-3


@pytest.mark.twin_in_ci
def test_an_empty_batch():
    model = factorize(np.zeros((0, 3, 3)), *model_of(0, 3, 2, 2)[1:])
    assert model.spectrum(4).shape == model.impulse_response(4).shape == (0, 4, 2, 2)


@pytest.mark.parametrize(
    ("call", "status", "cause"),
    [
        (lambda **k: factorize(1.01, 1, 1, 1, **k), Status.UNSTABLE, "unstable"),
        (lambda **k: factorize(*model_of(0, 3, 1, 2), **k), Status.SINGULAR, "fewer inputs"),
        (lambda **k: from_arma([0.5], [], -1, **k), Status.INDEFINITE, "indefinite"),
        (lambda **k: from_arma([np.nan], [], 1, **k), Status.NOT_FINITE, "NaN"),
        (lambda **k: from_arma([], [], [[1, 0], [1, 1]], **k), Status.NOT_HERMITIAN, "Hermitian"),
    ],
)
def test_a_failure_names_its_cause(call, status, cause):
    model = call(throw=False)
    assert model.status == status and np.isnan(model.covariance).all()
    with pytest.raises(jmsf.FactorizationError, match=cause):
        call()


@pytest.mark.any_executor
def test_bad_arguments():
    with pytest.raises(ValueError, match=r"pass ar\[None\]"):
        from_arma(np.eye(2) / 2, [], np.eye(2))
    with pytest.raises(ValueError, match="entries of the result"):
        from_arma([0.5], [], 1).transfer(10**10)


SEASON = np.r_[1, np.zeros(11), -1]
AUTOREGRESSIONS = {
    "a triple unit root": np.poly([1] * 3),
    "a fivefold one, rounded": np.poly([1] * 5 + [0.7]),
    "seasonal unit roots": np.convolve([1, -1], np.convolve(SEASON, SEASON)),
    "a repeated pole": np.poly([0.9] * 7),
    "in single precision": np.poly([0.9] * 4).astype("f"),
    "fitted": np.r_[1, -fitted(12, 1, 0.2).ravel()],
}


@pytest.mark.parametrize("name", AUTOREGRESSIONS)
def test_a_model_that_is_far_from_normal_is_unstable_only_with_a_pole_outside(name):
    a = AUTOREGRESSIONS[name]
    model = from_arma(-a[1:], np.array([-0.4], a.dtype), 1)
    assert abs(model.covariance - 1) <= max(model.error, 1e-14) < 1e-3
    explosive = np.convolve(a, np.array([1, 1.01], a.dtype))
    assert from_arma(-explosive[1:], [], 1, throw=False).status == Status.UNSTABLE


@pytest.mark.parametrize("order", [6, 8])
def test_one_channel_of_a_fitted_model_has_a_true_and_useful_estimate(order):
    A, Q = companion(fitted(order, 2, 0.15, seed=order))
    B, C, D = Q[:, :2], A[:1], np.eye(1, 2)
    model = factorize(A, B, C, D)
    X = exact_solution(A.T, C.T, Q, D @ D.T, None, B @ D.T)
    assert abs(model.covariance / (C @ X @ C.T + 1) - 1) < model.error < 1e-4
