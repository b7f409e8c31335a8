import jax
import numpy as np
import pytest
import scipy.integrate

import jmsf
from jmsf import analysis, design
from jmsf.design import losses

from references import paraunitarity_defect


@pytest.mark.parametrize(("taps", "gain"), [(4, 9.85), (8, 9.95)])
def test_designed_banks_code_better_than_sa4(taps, gain):
    bank = design.optimize_bank("sa4", losses.coding_gain(), taps, balanced=True, starts=4).bank
    assert bank.taps == taps
    assert analysis.coding_gain(bank) > gain
    assert paraunitarity_defect(bank.analysis) < 1e-12
    assert analysis.balancing_order(bank) >= 1


def test_symmetry_is_kept_and_the_result_works_as_any_bank():
    loss = losses.stopband_energy()
    result = design.optimize_bank("sa4", loss, 6, symmetric=True, starts=2, steps=40)
    assert result.loss < loss("sa4")
    assert analysis.symmetry(result.bank)
    x = np.arange(20.0)
    np.testing.assert_allclose(
        jmsf.waverec(jmsf.wavedec(x, result.bank, level=1), result.bank), x, atol=1e-12
    )


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("bih52s", {}, "must be orthogonal"),
        ("sa4", {"taps": 5}, "must be even"),
        ("db2", {"symmetric": True}, "symmetric=True needs"),
    ],
)
def test_bad_starts_are_named(name, options, cause):
    with pytest.raises(ValueError, match=cause):
        design.optimize_bank(name, losses.coding_gain(), **options)


@pytest.mark.parametrize(
    ("loss", "meets", "misses"),
    [
        (losses.symmetry(), "sa4", "ghm"),
        (losses.sum_rules(3), "cl3", "cl"),
        (losses.balancing(2), "bat2", "bat1"),
        (losses.gmp(), "sa4", "ghm"),
        (losses.distance("cl3"), "cl3", "sa4"),
    ],
)
def test_a_loss_vanishes_where_its_property_holds(loss, meets, misses):
    assert jax.jit(loss)(jmsf.bank(meets)) < 1e-20
    assert jax.jit(loss)(jmsf.bank(misses)) > 1e-6


def test_stopband_energy_is_the_integral_of_the_response():
    integral = scipy.integrate.quad(lambda omega: (1 + np.cos(omega)) / np.pi, 2, np.pi)[0]
    assert losses.stopband_energy(2)("haar") == pytest.approx(integral)


def test_smoothness_tends_to_the_sobolev_exponent():
    assert losses.smoothness(8)("sa4") == pytest.approx(-0.99, abs=0.15)


def test_the_gain_of_a_bare_scalar_lowpass_filter_is_that_of_its_bank():
    bank, loss = jmsf.bank("db2"), losses.coding_gain(2)
    np.testing.assert_allclose(loss(bank.lowpass), loss(bank))


def test_losses_compose():
    first, second = losses.distance("sa4"), losses.symmetry()
    assert sum([2 * first, second])("ghm") == 2 * first("ghm") + second("ghm")
