import numpy as np
import pytest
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
