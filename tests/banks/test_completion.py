import numpy as np
import pytest
import pywt
import scipy.stats

import jmsf
from experiments.paper.printed import TABLE_5_HIGHPASS, TABLE_5_LOWPASS
from jmsf.banks.catalog import CATALOG

from references import multiply, paraunitarity_defect, up_to_row_signs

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
