import numpy as np
import pytest
import scipy.signal

import jmsf

FS = 250
T = np.arange(9001) / FS
NOISE = np.random.default_rng(0).normal(size=(2, 2, len(T)))


@pytest.mark.parametrize("kind", ["linear", "constant"])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
@pytest.mark.twin_in_ci
def test_each_trial_is_detrended_as_by_scipy(kind, unit):
    x = NOISE + unit * np.array([3, -1])[:, None, None] * T
    found = jmsf.cross_spectrum(x, 32, trial_axis=0, detrend=kind)
    expected = jmsf.cross_spectrum(scipy.signal.detrend(x, type=kind), 32, trial_axis=0)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.twin_in_ci
def test_hum_and_its_harmonics_go_and_the_rest_stays(dtype):
    phases = 2 * np.pi * 50.02 * T + np.array([[0], [1]])
    x = (NOISE + 10 * np.sin(phases) + 2 * np.cos(2 * phases)).astype(dtype)
    found, true = jmsf.cross_spectrum(x, 64, fs=FS, line=50), jmsf.cross_spectrum(NOISE, 64)
    assert found.real.dtype == x.real.dtype
    miss = abs(np.asarray(found) - true).max(axis=(0, 2, 3))
    assert miss.max() < 0.35 and miss[:35].max() < 0.01


def test_bad_arguments():
    with pytest.raises(ValueError, match="below half of fs"):
        jmsf.cross_spectrum(NOISE, line=50)
    with pytest.raises(ValueError, match="detrend must be"):
        jmsf.cross_spectrum(NOISE, detrend="cubic")
