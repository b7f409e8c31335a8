import jax
import numpy as np
import pytest
import scipy.signal

import jmsf
from experiments.benchmarks import workloads

from references import adjoint, error, gaussian, product, stable_batch, var_spectrum

A = np.array([[[0.5, 0.2], [-0.3, 0.4]], [[-0.3, 0.1], [0.05, -0.2]]])
COVARIANCE = np.array([[1, 0.3], [0.3, 2]])
S, TRANSFER = var_spectrum(A, COVARIANCE, 256)


def assert_model(solution, transfer, covariance):
    assert solution.ok.all()
    assert error(solution.transfer, transfer).max() < 1e-9
    np.testing.assert_allclose(solution.covariance, covariance, rtol=1e-9)


def simulate(rng, trials, samples):
    x = rng.normal(size=(samples + 100, trials, 2)) @ np.linalg.cholesky(COVARIANCE).T
    for t in range(2, len(x)):
        x[t] += x[t - 1] @ A[0].T + x[t - 2] @ A[1].T
    return x[100:].swapaxes(0, 1)


def periodogram(trials):
    X = np.fft.fft(trials, axis=1)[..., None]
    return (X @ adjoint(X)).mean(axis=0) / trials.shape[1]


@pytest.mark.parametrize("n_fft", [256, 255])
@pytest.mark.parametrize("scale", [1, 1e-26])
@pytest.mark.twin_in_ci
def test_a_var_process_on_both_grids(n_fft, scale):
    S, transfer = var_spectrum(A, scale * COVARIANCE, n_fft)
    half = n_fft // 2 + 1
    assert_model(jmsf.factorize_spectrum(S), transfer, scale * COVARIANCE)
    assert_model(jmsf.factorize_spectrum(S[:half], n_fft), transfer[:half], scale * COVARIANCE)


def test_a_complex_process_without_conjugate_symmetry():
    covariance = COVARIANCE + np.array([[0, 0.4j], [-0.4j, 0]])
    S, transfer = var_spectrum(A * np.exp([[0.3j, 1j], [2j, -0.5j]]), covariance, 256)
    assert_model(jmsf.factorize_spectrum(S), transfer, covariance)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, jax.vmap])
@pytest.mark.any_executor
def test_batches_under_transformations(transform):
    covariance = np.stack([COVARIANCE, COVARIANCE[::-1, ::-1]])
    S, transfer = var_spectrum(np.stack([A, A / 2]), covariance, 256)
    assert_model(transform(jmsf.factorize_spectrum)(S), transfer, covariance)


def test_every_one_of_many_resonant_processes_is_recovered():
    # In about one of a hundred, a channel's own spectrum has a notch that the grid cannot resolve.
    covariance = np.broadcast_to(np.eye(2) + 0.3, (1000, 2, 2))
    S, transfer = var_spectrum(-workloads.factors(1000, 2, 2)[:, 1:], covariance, 512)
    assert_model(jmsf.factorize_spectrum(S), transfer, covariance)


def test_many_channels():
    many = gaussian(np.random.default_rng(0), (2, 12, 12)) / 12
    S, transfer = var_spectrum(many, np.eye(12) + 0.1, 256)
    assert_model(jmsf.factorize_spectrum(S), transfer, np.eye(12) + 0.1)


def test_a_scalar_spectrum():
    transfer = np.fft.rfft([1, 0.5], 128)
    solution = jmsf.factorize_spectrum(3 * abs(transfer) ** 2, 128)
    np.testing.assert_allclose(solution.transfer, transfer, atol=1e-12)
    assert solution.covariance == pytest.approx(3)


def test_it_exports_for_cuda():
    solve = jax.jit(lambda S: jmsf.factorize_spectrum(S, throw=False))
    assert jax.export.export(solve, platforms=["cuda"])(S).out_avals[0].shape == S.shape


def test_an_estimated_spectrum_gives_the_model_to_within_its_noise():
    x = simulate(np.random.default_rng(0), 1, 100_000)[0].T
    estimate = scipy.signal.csd(x[None], x[:, None], detrend=False, return_onesided=False)[1]
    solution = jmsf.factorize_spectrum(estimate.transpose(2, 0, 1))
    assert error(solution.transfer, TRANSFER) < 0.15
    np.testing.assert_allclose(solution.covariance, COVARIANCE, atol=0.05)


def bad_spectra():
    trials = simulate(np.random.default_rng(1), 50, 256)
    resonant = np.array([np.diag([1.9, 0.5]), np.diag([-0.995, 0])])
    with_nan, skewed, negative = S.copy(), S.copy(), S.copy()
    with_nan[7], negative[9] = np.nan, -S[9]
    skewed[5, 0, 1] += 1
    return {
        "one-sided spectrum of real data": S[:129],
        r"channels \[0, 1\] are linearly dependent": S[:, [0, 0]][:, :, [0, 0]],
        "fewer trials": periodogram(trials[:1]),
        "DC bin": periodogram(trials - trials.mean(axis=1, keepdims=True)),
        "too coarse": var_spectrum(resonant, COVARIANCE, 256)[0],
        "channel 1 is zero": S * np.diag([1, 0]),
        "NaN or inf, first in frequency bin 7": with_nan,
        "not Hermitian in frequency bin 5": skewed,
        "indefinite: in frequency bin 9": negative,
    }


@pytest.mark.parametrize(("cause", "spectrum"), bad_spectra().items(), ids=range(9))
def test_what_cannot_be_factorized_is_named(cause, spectrum):
    with pytest.raises(jmsf.FactorizationError, match=cause):
        jmsf.factorize_spectrum(spectrum)
    assert not jmsf.factorize_spectrum(spectrum, throw=False).ok


def test_an_estimated_one_sided_spectrum_needs_n_fft_too():
    estimate = periodogram(simulate(np.random.default_rng(2), 50, 256))[:129]
    with pytest.raises(ValueError, match="pass n_fft"):
        jmsf.factorize_spectrum(estimate)


def test_a_wrong_n_fft_is_named():
    with pytest.raises(ValueError, match="129 rfft frequencies"):
        jmsf.factorize_spectrum(S, 256)
    with pytest.raises(ValueError, match="whether n_fft is odd"):
        jmsf.factorize_spectrum(var_spectrum(A, COVARIANCE, 257)[0][:129], 256)


def test_a_failure_leaves_the_rest_of_the_batch_unharmed():
    solution = jmsf.factorize_spectrum(np.stack([S * np.nan, S]), throw=False)
    assert solution.ok.tolist() == [False, True]
    assert error(solution.transfer[1], TRANSFER) < 1e-9


@pytest.mark.twin_in_ci
def test_a_polynomial_spectrum_gives_back_its_product_filter():
    H = stable_batch(0, 2, 2, 3)
    values = np.fft.fft(H, 16, axis=1)
    samples = values @ adjoint(values)
    np.testing.assert_allclose(jmsf.from_spectrum(samples, 3), product(H), atol=1e-13)
    np.testing.assert_allclose(jmsf.from_spectrum(samples[:, :9], 3, 16), product(H), atol=1e-13)
    with pytest.raises(ValueError, match="not of degree 2"):
        jmsf.from_spectrum(samples, 2, tolerance=1e-9)
