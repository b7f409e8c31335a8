import jax
import numpy as np
import pytest
import pywt
import scipy.signal
from known_filters import mean_log_magnitude, ricker, sample
from numpy.polynomial.polynomial import polypow

import jmsf
from jmsf.filters import reflecting

from references import CL, canonical, daubechies, error, gaussian, multiply, product, riccati_factor


@pytest.mark.parametrize("complex_", [False, True])
def test_minimum_phase_of_matrices(complex_):
    H = gaussian(np.random.default_rng(0), (2, 6, 3, 3), complex_)
    H[1] = multiply(H[1, :4], *[np.stack([np.diag([1, 1, 0]), np.diag([0, 0, 1])])] * 2)
    true = np.stack([riccati_factor(P) for P in product(H)])
    assert error(jmsf.minimum_phase(H), true).max() < 1e-10


def test_minimum_phase_keeps_multiple_zeros_on_the_circle():
    symlet = jmsf.minimum_phase(pywt.Wavelet("sym8").rec_lo)
    assert error(symlet[:, None, None], daubechies(8)) < 1e-9
    for wavelet in map(pywt.Wavelet, ["db30", "db37"]):
        np.testing.assert_allclose(jmsf.minimum_phase(wavelet.dec_lo), wavelet.rec_lo, atol=1e-8)
    assert error(jmsf.minimum_phase(CL), np.asarray(jmsf.factorize(product(CL)).factor)) < 1e-10


def test_minimum_phase_of_awkward_filters():
    np.testing.assert_allclose(jmsf.minimum_phase([0, 0, -1, 2, 0]), [2, -1, 0, 0, 0], atol=1e-15)
    np.testing.assert_allclose(jmsf.minimum_phase([-3]), [3])
    assert not jmsf.minimum_phase(np.zeros(4)).any()
    assert jmsf.minimum_phase(np.float32([1, 2])).dtype == np.float32
    copied = np.array([1, 2])[:, None, None] * np.ones((2, 2))
    np.testing.assert_allclose(jmsf.minimum_phase(copied)[:, :, 0], [[8**0.5] * 2, [2**0.5] * 2])
    with pytest.raises(ValueError, match="NaN"):
        jmsf.minimum_phase([1, np.nan])


@pytest.mark.any_executor
def test_minimum_phase_under_transformations():
    H = np.array([[1.0, 2], [1, 1]])
    found = jax.jit(jax.vmap(jmsf.minimum_phase))(H)
    np.testing.assert_allclose(found, [[2, 1], [1, 1]], atol=1e-14)
    np.testing.assert_allclose(jax.jacfwd(jmsf.minimum_phase)(H[0]), [[0, 1], [1, 0]], atol=1e-14)


@pytest.mark.any_executor
@pytest.mark.parametrize("seed", range(48))
def test_jensens_equality(seed):
    _, h, true = sample(seed)
    g = np.asarray(jmsf.minimum_phase(h.astype(float)))
    np.testing.assert_array_equal(jmsf.minimum_phase(h), g.astype(h.dtype))
    before, after = (abs(np.fft.fft(f.astype(float), 4096)) for f in (h, g))
    assert abs(after - before).max() < 1e-11 * before.max()
    if true is not None:
        assert abs(g - true).max() < 1e-9 * abs(true).max()
    elif (before > 1e-14 * before.max()).mean() > 0.99:
        assert np.log(g[0]) == pytest.approx(mean_log_magnitude(h), abs=1e-3)


@pytest.mark.any_executor
@pytest.mark.parametrize(
    ("base", "outside"),
    [
        ([1], polypow([1, 2], 20, 99)),
        (polypow([1, 1], 20, 99), [1, 2]),
        (polypow([1, 1], 20, 99), [10, 11]),
        (np.convolve(polypow([1, 1], 12), [11, 10]), [10, 11]),
        (polypow([1, 1, 1, 1], 6), [20, 21]),
        (polypow([1, 1j], 10), [10, 11j]),
    ],
)
def test_a_zero_outside_is_found_beside_a_multiple_zero_on_the_circle(base, outside):
    true = np.convolve(base, np.conj(outside[::-1]))
    found = jmsf.minimum_phase(np.convolve(base, outside))
    assert abs(found - true * abs(true[0]) / true[0]).max() < 1e-11 * abs(true).max()


@pytest.mark.any_executor
def test_the_same_for_a_matrix():
    def embedded(h):
        H = np.zeros((len(h), 2, 2))
        H[:, 0, 0], H[0, 1, 1] = h / abs(h).max(), 1
        return np.array([[1, 0.3], [-0.5, 1]]) @ H

    h, g = (np.convolve(polypow([1, 1], 8), pair) for pair in ([10, 11], [11, 10]))
    assert error(jmsf.minimum_phase(embedded(h)), canonical(embedded(g))) < 1e-9


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
@pytest.mark.any_executor
def test_a_wavelet_with_negligible_tails_keeps_its_stopband(transform):
    G = abs(np.fft.rfft(transform(jmsf.minimum_phase)(ricker(64)), 4096))
    assert G[-256:].max() < 1e-13 * G.max()


@pytest.mark.any_executor
def test_a_long_filter_with_close_pairs_of_zeros():
    h = scipy.signal.firwin(1001, 0.3, window="hann")
    assert np.log(jmsf.minimum_phase(h)[0]) == pytest.approx(mean_log_magnitude(h), abs=1e-3)


@pytest.mark.twin_in_ci
def test_a_large_batch_in_single_precision_is_the_double_answer_rounded():
    H = np.random.default_rng(0).normal(size=(300, 6, 1, 1)).astype(np.float32)
    H[0, :, 0, 0] = scipy.signal.firwin(6, 0.3)
    with jax.enable_x64(False):
        found = np.asarray(jmsf.minimum_phase(H))
    assert found.dtype == np.float32
    assert error(found, np.asarray(jmsf.minimum_phase(H.astype(float)))).max() < 1e-7


@pytest.mark.any_executor
@pytest.mark.parametrize("wrong", [[1, 2], [2, 0.99]], ids=["phase", "magnitude"])
def test_an_answer_with_the_wrong_phase_or_magnitude_is_refused(wrong, monkeypatch):
    G = np.array(wrong)[:, None, None] / 2
    monkeypatch.setattr(reflecting, "_of_scalar", lambda _: [(G, G)])
    with pytest.raises(jmsf.FactorizationError, match="keeps this magnitude"):
        jmsf.minimum_phase([1, 2])


@pytest.mark.any_executor
def test_an_answer_that_loses_a_stopband_is_refused(monkeypatch):
    monkeypatch.setattr(
        reflecting, "_root_finders", lambda _: []
    )  # which leaves the product filter
    with pytest.raises(jmsf.FactorizationError, match="keeps this magnitude"):
        jmsf.minimum_phase(ricker(30))
