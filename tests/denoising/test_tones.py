import numpy as np
import pytest
import scipy.signal

import jmsf


@pytest.mark.parametrize(
    ("pitch", "samples", "sigma"), [(1200, 48_000, 0.1), (311, 9001, 0.02), (2500, 1000, 0.01)]
)
def test_harmonics_are_not_taken_for_noise(pitch, samples, sigma):
    phases = 2 * np.pi * pitch * np.arange(samples) / 16_000
    x = sum(np.sin(k * phases) / k for k in range(1, 7000 // pitch + 1))
    y = x + sigma * np.random.default_rng(0).normal(size=samples)
    assert jmsf.estimate_sigma(y) == pytest.approx(sigma, rel=0.2)
    assert np.std(jmsf.denoise(y, shifts=4) - x) < 1.05 * sigma


def test_nor_are_those_of_a_sweep_or_a_vibrato():
    t, noise = np.arange(4000) / 8000, 0.03 * np.random.default_rng(0).normal(size=4000)
    phases = 2 * np.pi * 700 * t + 3 * np.sin(2 * np.pi * 6 * t)
    for x in (scipy.signal.chirp(t, 100, 0.5, 3600), sum(np.sin(k * phases) for k in range(1, 6))):
        assert np.std(jmsf.denoise(x + noise, shifts=4) - x) < 1.05 * 0.03


@pytest.mark.filterwarnings("ignore:No noise was found")
@pytest.mark.twin_in_ci
def test_a_tone_whose_details_vanish_now_and_then_is_no_silence():
    x = np.sin(2 * np.pi * 3200 * np.arange(4000) / 8000)
    np.testing.assert_allclose(jmsf.denoise(x, shifts=4), x, atol=1e-9)


def test_silence_does_not_lower_the_estimate():
    y = (
        np.random.default_rng(0).normal(size=(20_000, 2))
        * (np.arange(20_000) % 5000 < 1500)[:, None]
    )
    np.testing.assert_allclose(jmsf.estimate_sigma(y, axes=0), 1, rtol=0.1)
