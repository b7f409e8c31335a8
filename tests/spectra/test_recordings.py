import jax
import numpy as np
import pytest
import scipy.signal

import jmsf

from references import error, gaussian, var_spectrum

CHAIN = np.array([[[0.5, 0, 0], [0.4, 0.3, 0], [0, 0.6, -0.4]], np.diag([-0.3, -0.2, 0.1])])
NOISE = np.array([[1, 0.2, 0.1], [0.2, 2, -0.3], [0.1, -0.3, 1.5]])


def coupled(samples, seed=0):
    x = scipy.signal.lfilter(
        [1], [1, -0.55, 0.8], np.random.default_rng(seed).normal(size=(2, samples))
    )
    x[1, 1:] += 0.5 * x[0, :-1]
    return x - x.mean(axis=1, keepdims=True)


def welch(x, **options):
    x = x - x.mean(axis=1, keepdims=True)
    S = scipy.signal.csd(x[None], x[:, None], detrend=False, return_onesided=False, **options)[1]
    return S.transpose(2, 0, 1)


def filtered(band, kind):
    sections = scipy.signal.butter(4, band, kind, fs=1000, output="sos")
    return scipy.signal.sosfiltfilt(sections, coupled(8000))


RECORDINGS = {
    "band-passed": filtered([1, 40], "band"),
    "notched": filtered([48, 52], "bandstop"),
    "humming": coupled(8000)
    + np.array([[20], [14]]) * np.sin(0.314 * np.arange(8000) + np.array([[0], [0.4]])),
    "random walk": coupled(8000).cumsum(axis=1),
}


@pytest.mark.parametrize("complex_", [False, True])
def test_welchs_estimate_is_scipys(complex_):
    x = gaussian(np.random.default_rng(0), (3, 1001), complex_) + 5
    S = jmsf.cross_spectrum(x, 50, window="hamming", overlap=7, fs=250, density=True, n_fft=101)
    expected = welch(x, nperseg=50, window="hamming", noverlap=7, fs=250, nfft=101)
    assert error(S, expected) < 1e-13


def test_tapers_and_trials():
    x = np.random.default_rng(0).normal(size=(5, 2, 3, 100)).astype(np.float32)
    S = jmsf.cross_spectrum(x, 100, bandwidth=30, fs=500, trial_axis=0)
    tapers = scipy.signal.windows.dpss(100, 3, 5)
    X = np.fft.fft((x - x.mean(axis=(0, 3), keepdims=True))[..., None, :] * tapers, 400)
    assert S.dtype == np.complex64
    assert error(S, np.einsum("trakf,trbkf->rfab", X, X.conj()) / 25).max() < 1e-5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"segment": 200}, "only 100 samples"),
        ({"overlap": 10}, "less than the segment"),
        ({"n_fft": 10}, "at least 20"),
        ({"bandwidth": 0.1}, "from 0.2"),
        ({"trial_axis": 0}, "before the channels"),
        ({"fs": 0}, "positive"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        jmsf.cross_spectrum(np.ones((2, 100)), **{"segment": 10, **options})


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_hard_recording_is_right_when_padded_and_never_wrong_when_not(name):
    x = RECORDINGS[name]
    dense = np.asarray(jmsf.cross_spectrum(x, n_fft=2**14))
    kolmogorov, true = np.linalg.slogdet(dense)[1].mean(), jmsf.factorize_spectrum(dense)
    padded = jmsf.factorize_spectrum(jmsf.cross_spectrum(x))
    assert np.linalg.slogdet(padded.covariance)[1] == pytest.approx(kolmogorov, abs=1e-4)
    assert error(padded.transfer, np.asarray(true.transfer[::16])) < 1e-4

    twice = jmsf.factorize_spectrum(welch(x, nfft=512))
    assert error(twice.transfer, np.asarray(true.transfer[::32])) < 10 * (twice.error + true.error)

    raw = jmsf.factorize_spectrum(welch(x), throw=False)
    if raw.ok:
        assert np.linalg.slogdet(raw.covariance)[1] == pytest.approx(kolmogorov, abs=0.2)
        assert error(raw.transfer, np.asarray(true.transfer[::64])) < 10 * raw.error
    else:
        with pytest.raises(jmsf.FactorizationError, match="pad its segments"):
            jmsf.factorize_spectrum(welch(x))


def test_ordinary_unpadded_estimates_succeed():
    estimates = [welch(coupled(samples, seed)) for samples in (2000, 30_000) for seed in range(10)]
    assert jmsf.factorize_spectrum(np.stack(estimates)).ok.all()


def test_part_of_a_circle_is_refused():
    S = welch(coupled(50_000), nperseg=512)
    bands = np.stack([S[first : first + 256] for first in (0, 1, 20, 100)])
    assert not jmsf.factorize_spectrum(bands, throw=False).ok.any()


def test_a_moving_average_is_refined_as_far_as_it_needs():
    h = np.array([[1, 0.3, 0], np.poly([0.9, -0.5]), np.poly([0.999, 0.2])])
    transfer = np.fft.rfft(h, 15)[..., None, None]
    solution = jax.jit(lambda S: jmsf.factorize_spectrum(S, 15))(abs(transfer) ** 2)
    assert error(solution.transfer, transfer).max() < 1e-7


def test_pairwise_causality_in_closed_form():
    S, T = var_spectrum(CHAIN[:, :2, :2] + 0.1, NOISE[:2, :2], 128)
    F = jmsf.granger(S)
    for i, j in ((0, 1), (1, 0)):
        foreign = (NOISE[j, j] - NOISE[i, j] ** 2 / NOISE[i, i]) * abs(T[:, i, j]) ** 2
        np.testing.assert_allclose(F[:, i, j], -np.log(1 - foreign / S[:, i, i].real), atol=1e-11)
    assert not F[:, [0, 1], [0, 1]].any()
    np.testing.assert_allclose(jmsf.granger(S[:65], 128), F[:65], atol=1e-12)


def innovation_variances(S):
    """By a long autoregression."""
    lags, r = np.fft.ifft(S, axis=0).real, S.shape[-1]
    T = lags[np.arange(80) - np.arange(80)[:, None]].swapaxes(1, 2).reshape(80 * r, -1)
    return np.diagonal(np.linalg.inv(np.linalg.inv(T)[:r, :r]))


def test_conditional_causality_sees_through_a_chain():
    S, _ = var_spectrum(CHAIN, NOISE, 256)
    pairwise, conditional = jmsf.granger(S), jmsf.granger(S, conditional=True)
    assert pairwise[:, 2, 0].mean() > 0.01
    assert conditional[:, 2, 0].max() < 1e-12
    for source in range(3):
        rest = np.delete(np.arange(3), source)
        expected = np.log(innovation_variances(S[:, rest][:, :, rest]) / np.diagonal(NOISE)[rest])
        np.testing.assert_allclose(conditional[:, rest, source].mean(axis=0), expected, atol=1e-10)


def test_a_failed_pair_is_named_and_spoils_no_other(monkeypatch):
    monkeypatch.setattr("jmsf.spectra.granger._ENTRIES_PER_CHUNK", 2000)
    S, _ = var_spectrum(CHAIN, NOISE, 256)
    batch = np.stack([S, S[:, [0, 1, 1]][:, :, [0, 1, 1]]])
    with pytest.raises(jmsf.FactorizationError, match=r"index 1: Channels 1 and 2.*\[1, 2\]"):
        jmsf.granger(batch)
    F = np.asarray(jmsf.granger(batch, throw=False))
    assert np.argwhere(np.isnan(F).any(axis=1)).tolist() == [[1, 1, 2], [1, 2, 1]]
    np.testing.assert_allclose(F[1, :, 1, 0], jmsf.granger(S)[:, 1, 0], atol=1e-12)


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.any_executor
@pytest.mark.slow
@pytest.mark.first_case_in_ci
def test_gradients_from_a_recording_agree_with_differences(conditional):
    rng = np.random.default_rng(0)
    x, direction = rng.normal(size=(2, 3, 200))
    weights = rng.normal(size=(32, 3, 3))

    def loss(x):
        return (weights * jmsf.granger(jmsf.cross_spectrum(x, 8), None, conditional)).sum()

    expected = (loss(x + 1e-4 * direction) - loss(x - 1e-4 * direction)) / 2e-4
    assert (jax.grad(loss)(x) * direction).sum() == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.any_executor
def test_the_forward_derivative_of_a_complex_spectrum_in_closed_form():
    z = np.exp(-2j * np.pi * np.arange(16) / 16)[:, None, None]

    def model(a):
        return np.eye(2) + z * a * np.array([[0.8j, 0.3], [0, -0.5]]), a * NOISE[:2, :2] + 0j

    def found(a):
        T, covariance = model(a)
        solution = jmsf.factorize_spectrum(T @ covariance @ T.conj().swapaxes(1, 2))
        return solution.transfer, solution.covariance

    for slope, true in zip(*(jax.jvp(f, (1.0,), (1.0,))[1] for f in (found, model)), strict=True):
        np.testing.assert_allclose(slope, true, atol=1e-7)


@pytest.mark.twin_in_ci
def test_the_plot_puts_each_pair_in_its_place():
    F = jmsf.granger(var_spectrum(CHAIN, NOISE, 256)[0])
    panel = jmsf.plot.spectra(F, fs=200, labels=["a", "b", "c"]).axes[3]
    assert panel.get_title() == "a to b"
    np.testing.assert_allclose(
        panel.lines[0].get_xydata(), np.c_[np.linspace(0, 100, 129), F[:129, 1, 0]]
    )
