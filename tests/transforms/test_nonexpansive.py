import jax
import numpy as np
import pytest
import pywt

import jmsf


def signal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


@pytest.mark.parametrize(("name", "shape"), [("sa4", (64,)), ("cl3", (16, 32)), ("jopt4", (32,))])
def test_a_dyadic_size_keeps_the_count_and_the_energy(name, shape):
    x = signal(*shape)
    coeffs = jmsf.wavedecn(x, name, "nonexpansive", 3)
    bands = jax.tree.leaves(coeffs)
    assert sum(band.size for band in bands) == x.size
    assert sum((band**2).sum() for band in bands) == pytest.approx((x**2).sum(), rel=1e-12)
    np.testing.assert_allclose(jmsf.waverecn(coeffs, name), x, atol=1e-12)
    constant = jmsf.wavedecn(np.ones(shape), name, "nonexpansive", 3)
    assert max(abs(band).max() for band in jax.tree.leaves(constant[1:])) < 1e-13


def test_it_is_half_of_the_transform_of_the_mirrored_signal():
    x = signal(48)
    doubled = jmsf.wavedec(np.r_[x, x[::-1]], "sa4", "periodization", 2)
    for band, whole in zip(jmsf.wavedec(x, "sa4", "nonexpansive", 2), doubled, strict=True):
        np.testing.assert_allclose(band, whole[: len(whole) // 2], atol=1e-14)


@pytest.mark.parametrize(
    ("name", "shape"), [("sa4", (101,)), ("cl3", (7, 13)), ("bior3.5", (11,)), ("sa4", (1101, 515))]
)
@pytest.mark.twin_in_ci
def test_other_sizes_are_padded_to_whole_blocks_only(name, shape):
    x, r = signal(*shape), jmsf.bank(name).r
    coeffs = jmsf.wavedecn(x, name, "nonexpansive", 2)
    assert coeffs[2]["d" * x.ndim].shape == tuple(-(-n // (2 * r)) * r for n in shape)
    np.testing.assert_allclose(jmsf.waverecn(coeffs, name), x, atol=1e-12)


@pytest.mark.parametrize("name", ["bior4.4", "bior2.2", "rbio6.8"])
def test_an_odd_length_mirrors_about_the_end_samples_as_jpeg_2000_does(name):
    x = signal(24)
    doubled = pywt.dwt(np.r_[x, x[-2:0:-1]], name, "periodization")
    for band, whole in zip(jmsf.dwt(x, name, "nonexpansive"), doubled, strict=True):
        np.testing.assert_allclose(band, whole[:12], atol=1e-14)


FIVE_THREE = jmsf.FilterBank(  # with the highpass filter on the even samples
    *np.array(
        [[0, -1, 2, 6, 2, -1], [0, -2, 4, -2, 0, 0], [0, 0, 2, 4, 2, 0], [-1, -2, 6, -2, -1, 0]]
    )
    / 32**0.5
)
ODD = {
    "9/7": jmsf.bank("bior4.4"),
    "5/3": FIVE_THREE,
    "cl": jmsf.bank("cl"),
    "bih52s": jmsf.bank("bih52s"),
}


@pytest.mark.parametrize("name", ODD)
def test_an_odd_length_keeps_the_count_the_signal_and_constants(name):
    x = signal(16, 32)
    coeffs = jmsf.wavedec2(x, ODD[name], "nonexpansive", 3)
    assert sum(band.size for band in jax.tree.leaves(coeffs)) == x.size
    np.testing.assert_allclose(jmsf.waverec2(coeffs, ODD[name]), x, atol=1e-10)
    constant = jmsf.wavedec2(np.ones_like(x), ODD[name], "nonexpansive", 3)
    assert max(abs(band).max() for band in jax.tree.leaves(constant[1:])) < 1e-10


@pytest.mark.any_executor
@pytest.mark.parametrize("name", ODD)
def test_an_odd_length_takes_any_size(name):
    for length in range(1, 20):
        x, bank = signal(length), ODD[name]
        coeffs = jmsf.wavedec(x, bank, "nonexpansive", 1 + (length > 2))
        np.testing.assert_allclose(jmsf.waverec(coeffs, bank), x, atol=1e-10)


@pytest.mark.any_executor
@pytest.mark.parametrize(
    ("name", "shape"), [("bior4.4", (1101, 515)), ("cl", (21,)), ("sa4", (21,))]
)
def test_a_traced_bank_gives_the_same_bands(name, shape):
    @jax.jit
    def there_and_back(x, bank):
        coeffs = jmsf.wavedecn(x, bank, "nonexpansive", 2)
        return coeffs[0], jmsf.waverecn(coeffs, bank)

    approximation, again = there_and_back(x := signal(*shape), jmsf.bank(name))
    np.testing.assert_allclose(again, x, atol=1e-10)
    with jmsf.executor("numpy"):
        expected = jmsf.wavedecn(x, name, "nonexpansive", 2)[0]
    np.testing.assert_allclose(approximation, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("bank", "cause"),
    [
        ("ghm", "one square matrix"),
        ("db2", "all symmetric or antisymmetric"),
        (jmsf.bank("cl", prefilter="none"), "a prefilter that keeps this"),
        (jmsf.bank("sa4", prefilter="none"), "a prefilter that keeps this"),
    ],
    ids=range(4),
)
def test_any_other_bank_is_refused(bank, cause):
    with pytest.raises(ValueError, match=cause):
        jmsf.wavedec(signal(16), bank, "nonexpansive")


@pytest.mark.twin_in_ci
def test_a_traced_bank_is_checked_too():
    def first_band(bank):
        return jmsf.wavedec(signal(16), bank, "nonexpansive", 1)[0].sum()

    slope = jax.jit(jax.grad(lambda t: first_band(jmsf.bank("sa4", t=t))))(3.0)
    ahead, behind = (first_band(jmsf.bank("sa4", t=t)) for t in (3.0001, 2.9999))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-4, rtol=1e-6)
    with pytest.raises(Exception, match="all symmetric or antisymmetric"):
        jax.jit(first_band)(jmsf.bank("db2")).block_until_ready()
