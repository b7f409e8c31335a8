import jax
import numpy as np
import pytest
import pywt
import scipy.stats

import jmsf
from experiments.paper.printed import TABLE_5_HIGHPASS, TABLE_5_LOWPASS
from jmsf.banks.catalog import CATALOG

from references import GHM, lattices, multiply, paraunitarity_defect, sa4_family, up_to_row_signs

ORTHOGONAL = [name for name, own in CATALOG.items() if own.kind == "orthogonal" and own.r <= 5]


def random_lowpass(seed):
    rng = np.random.default_rng(seed)
    r, stages = 1 + seed % 4, seed % 6
    factors = [scipy.stats.ortho_group.rvs(2 * r, random_state=rng)[None, :r]]
    for _ in range(stages):
        span = np.linalg.qr(rng.normal(size=(2 * r, rng.integers(1, 2 * r))))[0]
        factors.append(np.stack([np.eye(2 * r) - span @ span.T, span @ span.T]))
    return multiply(*factors).reshape(-1, r, 2, r).swapaxes(1, 2).reshape(-1, r, r)


@pytest.mark.parametrize("name", ORTHOGONAL)
@pytest.mark.twin_in_ci
def test_each_orthogonal_bank_is_completed_with_its_symmetry(name):
    bank = jmsf.complete(jmsf.bank(name).lowpass)
    assert paraunitarity_defect(bank.analysis) < 1e-12
    if all((symmetry := jmsf.analysis.symmetry(bank)).scaling):
        assert all(symmetry.wavelets)


@pytest.mark.parametrize("seed", range(48))
def test_random_paraunitary_filters_are_completed(seed):
    lowpass = random_lowpass(seed)
    bank = jmsf.complete(lowpass)
    np.testing.assert_array_equal(bank.lowpass, lowpass)
    assert paraunitarity_defect(bank.analysis) < 1e-12


def test_a_nearly_orthogonal_filter_needs_a_tolerance():
    with pytest.raises(ValueError, match=r"defect is 0\.0117"):
        jmsf.complete(TABLE_5_LOWPASS)
    highpass = jmsf.complete(TABLE_5_LOWPASS, tolerance=0.02).highpass
    found = up_to_row_signs(highpass, TABLE_5_HIGHPASS)
    np.testing.assert_allclose(found, TABLE_5_HIGHPASS, atol=5e-3)


@pytest.mark.parametrize(
    ("name", "decimals"), [("db20", 8), ("db38", 5), ("coif5", 8), ("sym20", 17), ("dmey", 17)]
)
def test_a_scalar_table_gets_its_alternating_flip(name, decimals):
    lowpass = np.round(pywt.Wavelet(name).rec_lo, decimals)
    highpass = jmsf.complete(lowpass, tolerance=0.01).highpass.ravel()
    flip = lowpass[::-1] * (-1) ** np.arange(len(lowpass))
    assert np.array_equal(highpass, flip) or np.array_equal(highpass, -flip)


@pytest.mark.parametrize("padding", [(0, 1), (1, 0), (2, 1), (1, 1)])
@pytest.mark.twin_in_ci
def test_a_padded_scalar_filter_is_completed(padding):
    bank = jmsf.complete(np.pad(pywt.Wavelet("db3").rec_lo, padding))
    assert paraunitarity_defect(bank.analysis) < 1e-15


@pytest.mark.parametrize("decimals", [5, 8, 11])
@pytest.mark.parametrize("name", ["ghm", "cl", "cl3", "bat2", "bat3", "alpert4", "smooth6"])
def test_a_rounded_matrix_table_gets_its_own_wavelets(name, decimals):
    true, rounding = jmsf.bank(name), 10.0**-decimals
    bank = jmsf.complete(np.round(true.lowpass, decimals), tolerance=10 * rounding)
    assert bank.taps == true.taps and paraunitarity_defect(bank.analysis) < 3 * rounding
    found, wanted = (np.hstack(list(np.asarray(x.highpass))) for x in (bank, true))
    np.testing.assert_allclose(found.T @ found, wanted.T @ wanted, atol=300 * rounding)


def test_the_papers_best_filter_is_refused_with_a_tolerance_that_admits_it():
    with pytest.raises(ValueError, match=r"tolerance=") as refusal:
        jmsf.complete(lowpass := jmsf.bank("sa4_exact").lowpass)
    assert "product filter" not in str(refusal.value)
    tolerance = float(str(refusal.value).split("tolerance=")[1].rstrip("."))
    assert paraunitarity_defect(jmsf.complete(lowpass, tolerance=tolerance).analysis) < tolerance


@pytest.mark.parametrize(("r", "stages"), [(3, 2), (1, 3), (2, 0), (2, 7), (5, 1)])
@pytest.mark.twin_in_ci
def test_each_member_of_a_batch_gets_the_bank_that_it_gets_alone(r, stages):
    lowpass = lattices(6, r, stages).reshape(2, 3, -1, r, r)
    banks = jmsf.complete(lowpass)
    assert banks.highpass.shape == lowpass.shape and banks.prefilter.pre.shape == (2, 3, 1, r, r)
    for index in np.ndindex(2, 3):
        assert paraunitarity_defect(banks[index].analysis) < 1e-12
        with jmsf.executor("numpy"):
            alone = jmsf.complete(lowpass[index])
        np.testing.assert_allclose(banks[index].highpass, alone.highpass, atol=1e-7)


@pytest.mark.parametrize("name", ["sa4", "cl", "haar", "db2", "db7", "sym4"])
def test_a_symmetric_or_scalar_filter_gets_its_published_wavelets_with_a_fixed_sign(name):
    true = jmsf.bank(name)
    highpass = np.asarray(jmsf.complete(true.lowpass).highpass)
    np.testing.assert_allclose(up_to_row_signs(highpass, true.highpass), true.highpass, atol=1e-11)
    for row in highpass.swapaxes(0, 1).reshape(true.r, -1):
        assert row[abs(row) > abs(highpass).max() / 10][0] > 0


@pytest.mark.parametrize(("padding", "taps"), [((0, 1), 7), ((1, 0), 8), ((2, 1), 9)])
def test_a_scalar_filter_of_odd_length_gains_a_tap_only_if_it_needs_one(padding, taps):
    assert jmsf.complete(np.pad(pywt.Wavelet("db3").rec_lo, padding)).taps == taps


def test_single_precision_is_kept_and_completed_to_its_rounding():
    banks = jmsf.complete(lattices(20, 3, 2).astype(np.float32))
    assert banks.highpass.dtype == banks.prefilter.pre.dtype == np.float32
    assert max(paraunitarity_defect(np.asarray(x, float)) for x in banks.analysis) < 3e-6


@pytest.mark.any_executor
def test_the_refusal_of_a_batch_says_which_member_failed():
    lowpass = sa4_family(np.linspace(5, 9, 6)).reshape(2, 3, 4, 2, 2)
    lowpass[1, 1] *= 1.01
    with pytest.raises(ValueError, match=r"1 of the filters, first at index \(1, 1\).*0\.0201"):
        jmsf.complete(lowpass)
    assert jmsf.complete(lowpass[:0]).highpass.shape == (0, 3, 4, 2, 2)


@pytest.mark.any_executor
@pytest.mark.slow
def test_under_a_trace_a_failed_member_is_nan_and_harms_no_other():
    good = sa4_family(np.linspace(5, 9, 4))
    lowpass = good * np.array([1, 1.01, np.nan, 1])[:, None, None, None]

    def total(lowpass):
        banks = jax.vmap(jmsf.complete)(lowpass)
        return (banks.highpass[::3] ** 3).sum(), banks

    (_, banks), slopes = jax.jit(jax.value_and_grad(total, has_aux=True))(lowpass)
    assert all(np.isnan(leaf[1:3]).all() for leaf in jax.tree.leaves(banks))
    np.testing.assert_allclose(banks.highpass[::3], jmsf.complete(good[::3]).highpass, atol=1e-13)
    assert np.isfinite(slopes[::3]).all() and abs(slopes[::3]).max() > 0.1
    signals = np.random.default_rng(0).normal(size=(4, 32))
    rebuilt = jmsf.waverec(jmsf.wavedec(signals, banks, "nonexpansive", 2), banks)
    np.testing.assert_allclose(rebuilt[::3], signals[::3], atol=1e-12)


@pytest.mark.any_executor
@pytest.mark.slow
@pytest.mark.parametrize("names", [("sa4", "ghm"), ("cl",), ("db3",)])
def test_gradients_agree_with_finite_differences(names):
    lowpass = np.stack([jmsf.bank(name).lowpass for name in names])
    rng = np.random.default_rng(0)
    weights = [rng.normal(size=x.shape) for x in jax.tree.leaves(jmsf.complete(lowpass))]

    def loss(lowpass):
        leaves = jax.tree.leaves(jmsf.complete(lowpass, tolerance=1e-3))
        return sum((leaf * weight).sum() for leaf, weight in zip(leaves, weights, strict=True))

    slopes = jax.jit(jax.grad(loss))(lowpass)
    for _ in range(3):  # turning the rows and the columns keeps a filter orthogonal
        skew = [A - A.mT for A in rng.normal(size=(2, *lowpass.shape[-2:]))]
        change = skew[0] @ lowpass + lowpass @ skew[1] + lowpass * rng.normal()
        with jmsf.executor("numpy"):
            difference = (loss(lowpass + 1e-7 * change) - loss(lowpass - 1e-7 * change)) / 2e-7
        assert (slopes * change).sum() == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.parametrize("name", ["alpert3", "sa4", "cl", "alpert4", "db2"])
def test_the_symmetric_prefilter_balances_a_bank_and_keeps_its_parities(name):
    bank = jmsf.complete(jmsf.bank(name).lowpass, prefilter="symmetric")
    assert bank.prefilter.name == "symmetric" and jmsf.analysis.balancing_order(bank) >= 1
    pre = np.asarray(bank.prefilter.pre[0])
    np.testing.assert_allclose(pre @ pre.T, np.eye(bank.r), atol=1e-13)
    np.testing.assert_allclose(pre[:, ::-1], pre * (-1) ** np.arange(bank.r)[:, None], atol=1e-12)


@pytest.mark.any_executor
def test_the_symmetric_prefilter_is_named_only_where_it_helps():
    signal, bank = np.cos(np.arange(48.0) ** 2), jmsf.complete(jmsf.bank("alpert3").lowpass)
    with pytest.raises(ValueError, match='prefilter="symmetric"'):
        jmsf.wavedec(signal, bank, "nonexpansive", 1)
    coeffs = jmsf.wavedec(signal, bank, "nonexpansive", 2, prefilter="symmetric")
    np.testing.assert_allclose(jmsf.waverec(coeffs, bank), signal, atol=1e-13)
    for lopsided in ("db3", jmsf.complete(GHM)):
        with pytest.raises(ValueError, match=r"is not such a bank\.$"):
            jmsf.wavedec(signal, lopsided, "nonexpansive", 1)
    with pytest.raises(ValueError, match="even or odd about one centre"):
        jmsf.complete(lattices(1, 2, 2)[0], prefilter="symmetric")
