"""Spectra that their samples do not determine: what is accepted, and with which error."""

import numpy as np
import pytest
import scipy.signal
from spectrum_cases import TAPERS, estimate, exact_pair, geweke, trials

import jmsf

from references import error, var_spectrum


def test_no_exact_pair_is_accepted_with_a_large_or_understated_error():
    pairs = [pair for pair in map(exact_pair, range(150)) if len(pair[0]) == 256]
    S, T, covariance, G = map(np.stack, zip(*pairs, strict=True))
    model = jmsf.factorize_spectrum(S, throw=False)
    for found, true in (model.transfer, T), (model.covariance[:, None], covariance[:, None]):
        assert (error(found, true) <= 10 * model.error + 1e-7)[model.ok].all()
    found, errors = map(np.asarray, jmsf.granger(S, throw=False, return_error=True))
    misses = abs(found - G).max(axis=1)
    accepted = ~np.isnan(misses).any(axis=(1, 2))
    assert 0.3 < accepted.mean() < 0.7
    assert (misses <= np.minimum(0.1, 2 * errors + 1e-7))[accepted].all()


@pytest.mark.parametrize("tapers", TAPERS)
@pytest.mark.parametrize("kind", ["two sines", "weak"])
def test_an_unpadded_estimate_gives_the_causality_of_the_padded_one(kind, tapers):
    x = trials(kind, 100)
    found, errors = jmsf.granger(estimate(x, TAPERS[tapers]), return_error=True)
    misses = abs(found - jmsf.granger(estimate(x, TAPERS[tapers], 4))[::4]).max(axis=0)
    assert (misses <= np.minimum(0.03, 10 * errors)).all()


@pytest.mark.any_executor
def test_a_refusal_names_a_remedy_that_works():
    x = trials("strong", 100) + 20 * np.sin(
        0.6333 * np.arange(500) + trials("pink", 100)[:, :1, :1]
    )
    with pytest.raises(jmsf.FactorizationError, match=r"Channels 0 and 1.*pad its segments"):
        jmsf.granger(estimate(x, TAPERS["Hann"]))
    assert jmsf.granger(estimate(x, TAPERS["Hann"], 2), return_error=True)[1].max() < 1e-3
    assert np.isfinite(jmsf.granger(estimate(x, TAPERS["Hann"]), tolerance=1)).all()


@pytest.mark.any_executor
def test_conditional_causality_has_errors_too():
    x = np.concatenate([trials("weak", 300), trials("weak", 300, seed=1)[:, :1]], axis=1)
    found, errors = jmsf.granger(estimate(x, TAPERS["Hann"]), None, True, return_error=True)
    padded, small = jmsf.granger(estimate(x, TAPERS["Hann"], 4), None, True, return_error=True)
    assert (abs(found - padded[::4]).max(axis=0) <= errors).all()
    assert small.max() < 1e-5 < errors.max() < 0.1


@pytest.mark.any_executor
@pytest.mark.parametrize("options", [{}, {"nfft": 1024}, {"detrend": False}, {"nperseg": 255}])
def test_scipys_one_sided_scaling_is_named(options):
    x = scipy.signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(2, 50_000)))
    options = {"detrend": False, **options} if "nperseg" in options else options
    S = scipy.signal.csd(x[None], x[:, None], **options)[1].transpose(2, 0, 1)
    n_fft = options.get("nfft", options.get("nperseg", 256))
    with pytest.raises(jmsf.FactorizationError, match="SciPy's one-sided scaling"):
        jmsf.factorize_spectrum(S, n_fft)
    S[1 : (n_fft + 1) // 2] /= 2
    np.testing.assert_allclose(jmsf.factorize_spectrum(S, n_fft).covariance, np.eye(2), atol=0.05)


def test_the_causality_of_a_complex_process():
    A = np.array([[[0.5j, 0.3], [0.4 - 0.2j, -0.3]]])
    covariance = np.array([[1, 0.3 + 0.5j], [0.3 - 0.5j, 2]])
    S, T = var_spectrum(A, covariance, 128)
    np.testing.assert_allclose(jmsf.granger(S), geweke(T, covariance), atol=1e-11)
    third = np.zeros((128, 3, 3), complex)
    third[:, :2, :2], third[:, 2, 2] = S, 1
    conditional = jmsf.granger(third, conditional=True)[:, :2, :2]
    np.testing.assert_allclose(conditional, geweke(T, covariance), atol=1e-9)
