"""Seasonal models, filtered recordings in single precision, and nearly coherent channels."""

import jax
import numpy as np
import pytest
import scipy.signal
from ordinary_problems import coherent_channels, seasonal_spectrum, seasonal_terms

import jmsf

from references import adjoint, error

pytestmark = pytest.mark.any_executor


def test_seasonal_spectra_are_right_or_flagged():
    solved = 0
    with jmsf.executor("numpy"):
        for S, T in map(seasonal_spectrum, range(160)):
            model = jmsf.factorize_spectrum(S, throw=False)
            solved += model.ok
            assert not model.ok or error(model.transfer, T) <= 10 * model.error
    assert solved > 120


@pytest.mark.parametrize(("period", "n_fft"), [(12, 32), (12, 48), (7, 20), (52, 128)])
def test_a_seasonal_moving_average_is_still_exact(period, n_fft):
    T = np.fft.fft(seasonal_terms((period, 0.6), (1, 0.4)), n_fft, axis=0)
    with jmsf.executor("numpy"):
        model = jmsf.factorize_spectrum(abs(T) ** 2)
    assert error(model.transfer, T) < model.error < 1e-6


@pytest.mark.parametrize("n_fft", [100, 250, 1000])
def test_the_causality_of_a_seasonal_model_is_right_or_flagged(n_fft):
    A = np.zeros((13, 2, 2))
    A[0], A[12] = np.eye(2), -np.array([[0.5, 0], [0.4, 0.3]])
    T = np.linalg.inv(np.fft.fft(A, n_fft, axis=0))
    F, estimate = jmsf.granger(T @ adjoint(T), throw=False, return_error=True)
    miss = abs(F[:, 1, 0] - np.log1p(abs(T[:, 1, 0] / T[:, 1, 1]) ** 2)).max()
    assert np.isnan(miss) if n_fft == 100 else miss <= 10 * estimate[1, 0]


@pytest.mark.parametrize(("order", "band"), [(4, [1, 40]), (8, [8, 30]), (2, [0.5, 100])])
@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_band_passed_recording_in_single_precision(order, band, transform):
    x = scipy.signal.lfilter([1], [1, -0.9, 0.5], np.random.default_rng(0).normal(size=(3, 15000)))
    x[1, 1:] += 0.7 * x[0, :-1]
    x[2] = 0.1 * x[2] + x[1]
    sections = scipy.signal.butter(order, band, "band", fs=250, output="sos")
    x = scipy.signal.sosfiltfilt(sections, x).astype(np.float32)
    S, true = jmsf.cross_spectrum(x), jmsf.granger(jmsf.cross_spectrum(x.astype(float)))
    passband = slice(int(band[0] * 4.1) + 1, int(band[1] * 4))
    assert abs(transform(jmsf.granger)(S) - true)[passband].max() < 0.02


@pytest.mark.parametrize("executor", ["numpy", "xla"])
@pytest.mark.twin_in_ci
def test_an_empty_batch(executor):
    with jmsf.executor(executor):
        for conditional in False, True:
            assert jmsf.granger(np.zeros((0, 8, 3, 3)), None, conditional).shape == (0, 8, 3, 3)


@pytest.mark.slow
def test_the_gradient_for_coherent_channels_is_accurate_or_refused():
    function, c, _, true = coherent_channels(0, gap=1e-6)
    assert jax.grad(function)(c) == pytest.approx(float(true), rel=1e-4)
    function, c, *_ = coherent_channels(0, gap=3e-8)
    with pytest.raises(jmsf.FactorizationError, match="too nearly coherent"):
        jax.grad(function)(c)
    assert np.isnan(jax.grad(function)(c, throw=False))
