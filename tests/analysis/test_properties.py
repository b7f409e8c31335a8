import jax
import numpy as np
import pytest
import pywt
import scipy.linalg

import jmsf
from jmsf import analysis

from references import SA4

# Approximation order, Sobolev exponent and Table 7's gain, from an implementation apart from ours.
INDEPENDENT = {
    "sa4": (1, 0.991933, 3.732234),
    "ghm": (2, 1.5, 4.410846),
    "cl": (2, 1.054583, 2.055113),
    "cl3": (3, 1.440765, None),
    "integer_haar": (2, 0.5, 1.831508),
    "bih52s": (2, 0.827948, 3.692334),
    "bih32s": (4, 2.5, 1.008725),
    "bih54n": (4, -0.605041, 2.417679),
    "bih34n": (4, 2.5, 1.512266),
    "bighm2": (1, 0.5, 2.431502),
    "bighm6": (3, 2.5, 3.272514),
    "bat2": (2, 1.631033, None),
    "bat3": (3, 1.478658, None),
    "cardbal2": (2, 1.52615, None),
    "cardbal3": (3, 1.334523, None),
    "cardbal4": (4, 1.797985, None),
    "donovan3": (2, 1.5, None),
    "haar": (1, 0.5, None),
    "db2": (2, 1.0, None),
}


@pytest.mark.parametrize("name", INDEPENDENT)
def test_order_smoothness_and_gain(name):
    order, exponent, gain = INDEPENDENT[name]
    assert analysis.approximation_order(name) == order
    assert analysis.sobolev_exponent(name) == pytest.approx(exponent, abs=2e-6)
    if gain is not None:
        assert analysis.table7_coding_gain(name) == pytest.approx(gain, abs=2e-6)


@pytest.mark.twin_in_ci
def test_the_rotated_sa4_is_rough():
    rough = jmsf.complete(SA4 * [1, -1])
    assert analysis.sobolev_exponent(rough) == pytest.approx(0.2485, abs=1e-4)


@pytest.mark.parametrize(("name", "gain"), [("sa4", 9.756), ("db4", 9.653)])
def test_five_level_coding_gain(name, gain):
    assert analysis.coding_gain(name) == pytest.approx(gain, abs=5e-4)


@pytest.mark.twin_in_ci
def test_coding_gain_agrees_with_the_covariance_of_pywavelets_subbands():
    wavelet, size = pywt.Wavelet("bior4.4"), 512
    covariance = scipy.linalg.toeplitz(0.95 ** np.arange(size))
    bands = pywt.wavedec(np.eye(size), wavelet, "periodization", level=2)
    expected = 0
    for index, band in enumerate(bands):
        middle, impulse = band.shape[1] // 2, [0 * other[0] for other in bands]
        impulse[index][middle] = 1
        energy = (pywt.waverec(impulse, wavelet, "periodization") ** 2).sum()
        variance = band[:, middle] @ covariance @ band[:, middle]
        expected -= 10 * np.log10(variance * energy) * band.shape[1] / size
    assert analysis.coding_gain(wavelet, level=2) == pytest.approx(expected, abs=1e-9)


@pytest.mark.twin_in_ci
def test_coding_gain_is_differentiable():
    def gain(t):
        return analysis.coding_gain(jmsf.bank("sa4", t=t), level=2)

    np.testing.assert_allclose(jax.grad(gain)(5.0), (gain(5.0001) - gain(4.9999)) / 2e-4, 1e-6)


@pytest.mark.parametrize(
    ("name", "prefilter", "order"),
    [("sa4", "haar", 1), ("sa4", "none", 0), ("bat2", "none", 2), ("cardbal4", "none", 4)],
)
def test_balancing_order(name, prefilter, order):
    assert analysis.balancing_order(jmsf.bank(name, prefilter=prefilter)) == order


def test_good_multifilter_properties():
    assert min(analysis.gmp_order("sa4")) == 1
    assert min(analysis.gmp_order("ghm")) == 0
    assert analysis.gmp_order("db3")[1:] == (3, 3)


def test_symmetry():
    assert analysis.symmetry("sa4") == ((1, -1), (1, -1))
    assert analysis.symmetry("ghm") == ((1, 1), (1, -1))
    assert not analysis.symmetry("db2")


def test_defects():
    assert analysis.orthogonality_defect("sa4_approximate") == pytest.approx(0.0117, abs=1e-4)
    assert (
        analysis.reconstruction_defect("bih52s") < 1e-14 < analysis.orthogonality_defect("bih52s")
    )


def test_function_values_match_closed_forms():
    t, scaling, _ = analysis.function_values("alpert2", level=4)
    legendre = np.stack([1 + 0 * t, np.sqrt(3) * (2 * t - 1)], axis=1)
    np.testing.assert_allclose(scaling[:-1], legendre[:-1], atol=1e-13)
    at_integers = analysis.function_values("db2", level=1).scaling[::2, 0]
    np.testing.assert_allclose(at_integers, [0, 0.5 + 0.75**0.5, 0.5 - 0.75**0.5, 0], atol=1e-13)


def test_the_functions_of_ghm_are_orthonormal():
    t, scaling, wavelets = analysis.function_values("ghm", level=10)
    both = np.hstack([scaling, wavelets])
    np.testing.assert_allclose(both.T @ both * t[1], np.eye(4), atol=1e-3)


@pytest.mark.twin_in_ci
def test_responses_are_power_complementary():
    lowpass, highpass = analysis.frequency_response("sa4", np.linspace(0, np.pi, 9))
    np.testing.assert_allclose((abs(lowpass) ** 2 + abs(highpass) ** 2).sum(axis=1), 4)
    np.testing.assert_allclose(highpass[0], 0, atol=1e-15)


def test_coding_gain_takes_each_signals_own_autocorrelation():
    lags, bank = np.arange(100), jmsf.bank("sa4", t=np.array([[6.0], [8.0]]))
    R = 7 * np.array([[0.95], [-0.5], [0.3]]) ** lags
    found = analysis.coding_gain(bank, 3, autocorrelation=R)
    for k, correlation in enumerate(R[:, 1] / 7):
        np.testing.assert_allclose(
            found[:, k], analysis.coding_gain(bank, 3, correlation=correlation)[:, 0]
        )
    # Haar's two bands have the variances R_0 + R_1 and R_0 - R_1.
    assert analysis.coding_gain("haar", 1, autocorrelation=[5, 3]) == pytest.approx(
        10 * np.log10(5 / 4)
    )
    with pytest.warns(UserWarning, match="has 1 lags, but level 2 needs 4"):
        assert analysis.coding_gain("haar", 2, autocorrelation=[3]) == pytest.approx(0, abs=1e-12)
    for wrong, cause in (R[0, :9], "that of no signal"), (R[0, ::-1], "start at lag 0"):
        with pytest.raises(ValueError, match=cause):
            analysis.coding_gain("db4", autocorrelation=wrong)
