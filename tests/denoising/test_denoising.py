import jax
import numpy as np
import pytest
import pywt
import skimage

import jmsf


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape)


@pytest.mark.twin_in_ci
def test_subband_covariances_are_those_of_transformed_white_noise():
    bank = jmsf.bank("ghm", prefilter="interpolating")
    responses = jmsf.wavedec(np.eye(64), bank, "periodization", level=2)
    fine, coarse = jmsf.noise_covariances(bank, 2)
    for band, covariance in zip(responses, (coarse["a"], coarse["d"], fine["d"]), strict=True):
        np.testing.assert_allclose(band[:, 2:4].T @ band[:, 2:4], covariance, atol=1e-13)


@pytest.mark.parametrize("rule", ["hard", "soft"])
def test_scalar_thresholds_are_those_of_pywavelets(rule):
    coeffs = jmsf.wavedec(noise(64), "db2", level=1)
    found = jmsf.threshold(coeffs, "db2", 0.5, kind="scalar", rule=rule, value=2)
    np.testing.assert_allclose(found[1], pywt.threshold(np.asarray(coeffs[1]), 1, rule), atol=1e-13)
    np.testing.assert_array_equal(found[0], coeffs[0])


@pytest.mark.parametrize("rule", ["hard", "soft"])
@pytest.mark.twin_in_ci
def test_vector_thresholds_judge_blocks_by_their_true_covariance(rule):
    bank = jmsf.bank("cl", prefilter="interpolating")
    coeffs = jmsf.wavedec2(noise(16, 16), bank, "periodization", level=1)
    (covariances,) = jmsf.noise_covariances(bank, 1)
    inverse = np.linalg.inv(np.kron(covariances["d"], covariances["a"]))

    def blocks(band):
        return np.asarray(band).reshape(4, 2, 4, 2).swapaxes(1, 2).reshape(16, 4)

    given = blocks(coeffs[1][0])
    size = np.sqrt((given @ inverse * given).sum(axis=1, keepdims=True))
    gain = size > 2 if rule == "hard" else np.maximum(1 - 2 / size, 0)
    found = jmsf.threshold(coeffs, bank, 1, rule=rule, value=2)
    assert 0 < np.count_nonzero(gain) < 16
    np.testing.assert_allclose(blocks(found[1][0]), gain * given, atol=1e-13)


def test_sigma_is_estimated_despite_edges():
    steps = 100.0 * (np.arange(512)[:, None] > np.arange(512))
    assert jmsf.estimate_sigma(steps + 3 * noise(512, 512)) == pytest.approx(3, rel=0.05)
    assert jmsf.estimate_sigma(steps) == 0


def test_psnr_is_that_of_scikit_image():
    clean, noisy = noise(8, 9), noise(9, 8).T
    expected = skimage.metrics.peak_signal_noise_ratio(clean, noisy, data_range=255)
    assert jmsf.psnr(clean, noisy) == pytest.approx(expected)


@pytest.mark.parametrize("sigma", [10, 25])
@pytest.mark.filterwarnings("ignore")
@pytest.mark.twin_in_ci
def test_the_default_beats_bayes_shrink(sigma):
    clean = skimage.data.camera()[60:188, 180:308].astype(float)
    noisy = clean + sigma * noise(*clean.shape)
    settings = {"sigma": sigma, "wavelet": "db4", "rescale_sigma": False}
    peer = skimage.restoration.cycle_spin(
        noisy, skimage.restoration.denoise_wavelet, max_shifts=3, func_kw=settings
    )
    assert jmsf.psnr(clean, jmsf.denoise(noisy, sigma)) > jmsf.psnr(clean, peer) + 0.7


@pytest.mark.parametrize("method", ["wiener", "vector_hard"])
def test_a_signal_is_denoised_at_any_scale(method):
    clean = pywt.data.demo_signal("HeaviSine", 512)[:501]
    noisy = clean + 0.5 * noise(501)
    found = jmsf.denoise(noisy, method=method, level=3)
    assert np.std(found - clean) < 0.25
    np.testing.assert_allclose(jmsf.denoise(1e-20 * noisy, method=method, level=3) * 1e20, found)
    np.testing.assert_array_equal(jmsf.denoise(noisy, 0, method=method, level=3), noisy)


def test_colours_are_denoised_together():
    clean = skimage.data.astronaut()[80:120, 200:231].astype(np.float32)
    noisy = clean + 20 * noise(*clean.shape).astype(np.float32)
    together, apart = (jmsf.denoise(noisy, 20, level=3, axes=axes) for axes in (None, (0, 1)))
    assert together.dtype == np.float32
    assert jmsf.psnr(clean, together) > jmsf.psnr(clean, apart) + 1 > jmsf.psnr(clean, noisy) + 4


def test_memory_does_not_grow_with_the_shifts():
    def memory(shifts):
        run = jax.jit(lambda y: jmsf.denoise(y, 1.0, level=1, shifts=shifts))
        return run.lower(noise(4096)).compile().memory_analysis().temp_size_in_bytes

    assert 0 < memory(256) <= memory(4)


@pytest.mark.parametrize(
    ("y", "options", "cause"),
    [
        ([1, np.nan, 2], {}, r"NaN or inf, first at index \(1,\)"),
        ([1j, 2], {}, "complex"),
        ([1, 2], {"sigma": -1}, "not negative"),
        ([1, 2], {"method": "median"}, "Unknown method"),
        ([1, 2], {"level": 4}, "Too many levels"),
    ],
)
def test_bad_input_is_named(y, options, cause):
    with pytest.raises(ValueError, match=cause):
        jmsf.denoise(y, **options)


def awkward_noise():
    row, column = np.mgrid[-64:64, -64:64]
    spiked = noise(4096).astype(np.float32)
    spiked[7] = 1e6
    return {
        **{str(shape): noise(*shape) for shape in [(17, 17, 17), (64, 64, 5), (33, 33), (2, 501)]},
        "grey as colours": np.repeat(100 + noise(64, 64, 1), 3, axis=2),
        "masked": (np.hypot(row, column) < 25) * (100 + noise(128, 128)),
        "spiked": spiked,
        "whole numbers": np.round(100 + noise(64, 64)).astype(np.uint8),
    }


@pytest.mark.parametrize("name", awkward_noise())
@pytest.mark.twin_in_ci
def test_sigma_of_awkward_arrays(name):
    assert jmsf.estimate_sigma(awkward_noise()[name]) == pytest.approx(1, rel=0.15)


def test_finding_no_noise_is_reported():
    with pytest.warns(UserWarning, match="No noise was found"):
        np.testing.assert_array_equal(jmsf.denoise(np.ones(501), level=3), 1)


@pytest.mark.parametrize(("name", "shape"), [("donovan3", (48, 48, 48)), ("sa4", (2000, 32))])
@pytest.mark.twin_in_ci
def test_the_default_threshold_keeps_hardly_any_noise(name, shape):
    axes = None if len(shape) == 3 else -1
    coeffs = jmsf.wavedecn(noise(*shape), name, "periodization", 1, axes)
    kept = np.array(list(jmsf.threshold(coeffs, name, 1)[1].values())) != 0
    assert kept.mean() < 1e-3


def test_a_bank_that_does_not_reconstruct_is_named():
    bank = jmsf.bank("db2")
    scaled = jmsf.FilterBank(bank.lowpass * 2**0.5, bank.highpass * 2**0.5)
    with pytest.raises(ValueError, match=r"does not reconstruct.*scaled by sqrt\(2\)"):
        jmsf.denoise(noise(64), bank=scaled)
    with pytest.warns(UserWarning, match="does not reconstruct"):
        jmsf.denoise(noise(64), bank="sa4_approximate", method="vector_hard", level=1)


@pytest.mark.any_executor
def test_the_columns_of_a_narrow_array_are_signals():
    t = np.arange(512)[:, None]
    noisy = np.sin(t / [40, 17]) + [0.1, 0.3] * np.random.default_rng(0).normal(size=(512, 2))
    apart = np.stack([jmsf.denoise(column) for column in noisy.T])
    np.testing.assert_allclose(jmsf.denoise(noisy), apart.T, atol=1e-12)
    np.testing.assert_allclose(jmsf.denoise(noisy.T), apart, atol=1e-12)


@pytest.mark.any_executor
@pytest.mark.parametrize("peak", [0.5, 2, 30])
def test_counts_keep_their_mean_and_lose_their_noise(peak):
    row, column = np.mgrid[:128, :128]
    rate = peak * (0.2 + 0.8 * (np.hypot(row - 60, column - 70) < 35))
    counts = np.random.default_rng(0).poisson(rate)
    found = jmsf.denoise(counts, counts=True)
    assert found.mean() == pytest.approx(counts.mean(), rel=0.02)
    assert jmsf.psnr(rate, found, peak=peak) > jmsf.psnr(rate, counts, peak=peak) + 10
    assert jmsf.psnr(rate, found, peak=peak) > jmsf.psnr(rate, jmsf.denoise(counts), peak=peak)
    np.testing.assert_allclose(jmsf.denoise(counts * 0.3, counts=0.3), found * 0.3, atol=1e-12)


@pytest.mark.any_executor
@pytest.mark.parametrize(
    ("value", "options", "cause"),
    [
        (-1, {}, "negative"),
        (0.5, {}, "whole"),
        (1, {"sigma": 1}, "no sigma"),
        (1, {"counts": -2}, "one count"),
    ],
)
def test_what_cannot_be_counts_is_named(value, options, cause):
    with pytest.raises(ValueError, match=cause):
        jmsf.denoise(np.full(64, value), **{"counts": True, **options})
