import numpy as np
import pytest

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


def test_silence_does_not_lower_the_estimate():
    y = (
        np.random.default_rng(0).normal(size=(20_000, 2))
        * (np.arange(20_000) % 5000 < 1500)[:, None]
    )
    np.testing.assert_allclose(jmsf.estimate_sigma(y, axes=0), 1, rtol=0.1)
