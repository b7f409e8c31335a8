import equinox as eqx
import jax
import numpy as np
import optax
import pytest
import pywt
import scipy.integrate

import jmsf
from jmsf import analysis, design
from jmsf.design import losses

from references import CL, alpert, cascade_exponent, paraunitarity_defect, product


@pytest.mark.parametrize(("taps", "gain"), [(4, 9.85), (8, 9.95)])
@pytest.mark.slow
@pytest.mark.first_case_in_ci
def test_designed_banks_code_better_than_sa4(taps, gain):
    bank = design.optimize_bank("sa4", losses.coding_gain(), taps, balanced=True, starts=2).bank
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
        ("db2", {"sum_rules": 3}, "at most 2 sum rules"),
        ("donovan3", {"symmetric": True, "taps": 5}, "even number of taps"),
        ("sa4", {"sum_rules": 5, "starts": 1}, "r = 2, 4 taps, 5 sum rules was found"),
        (
            "sa4",
            {"optimizer": optax.lookahead(optax.sgd(0.1), 3, 0.5), "starts": 1},
            "does not fit",
        ),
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


def scalar_moments(h, count):
    places = np.linspace(-1, 1, len(h))
    return np.abs(np.vander(places, count).T @ (h * (-1) ** np.arange(len(h))))


@pytest.mark.parametrize(("name", "rules", "least"), [("db3", None, 1.415), ("db5", 3, 2.26)])
def test_a_scalar_filter_gets_smoother_and_keeps_its_sum_rules(name, rules, least):
    bank = design.optimize_bank(name, losses.sobolev(), sum_rules=rules, starts=1).bank
    assert analysis.sobolev_exponent(bank) > max(least, analysis.sobolev_exponent(name) - 1e-9)
    assert cascade_exponent(bank.lowpass) == pytest.approx(
        analysis.sobolev_exponent(bank), abs=0.02
    )
    assert scalar_moments(np.ravel(bank.lowpass), rules or 2).max() < 1e-12
    assert paraunitarity_defect(bank.analysis) < 1e-12


@pytest.mark.parametrize(
    ("name", "options", "parities"),
    [
        ("ghm", {"taps": 6, "symmetric": True}, (1, 1)),
        ("cl", {"taps": 5, "symmetric": True}, (1, -1)),
        ("donovan3", {}, (0, 0, 0)),
    ],
)
@pytest.mark.slow
@pytest.mark.first_case_in_ci
def test_multiwavelets_get_smoother_and_keep_their_kind_of_symmetry(name, options, parities):
    bank = design.optimize_bank(
        name, losses.sobolev(), sum_rules=2, starts=1, steps=60, **options
    ).bank
    assert cascade_exponent(bank.lowpass) > analysis.sobolev_exponent(name) + 0.1
    assert analysis.symmetry(bank, tolerance=1e-12).scaling == parities
    assert analysis.approximation_order(bank, tolerance=1e-12) >= 2
    assert paraunitarity_defect(bank.analysis) < 1e-12


def test_a_start_need_not_meet_the_constraints():
    options = {"symmetric": True, "balanced": 2, "optimizer": optax.adam(0.01), "steps": 3}
    bank = design.optimize_bank("cardbal2", losses.stopband_energy(), 8, starts=1, **options).bank
    assert analysis.symmetry(bank, tolerance=1e-12)
    ramp = jmsf.wavedec(np.arange(400.0) / 400, bank, "smooth", 3)
    assert max(abs(band[20:-20]).max() for band in ramp[1:]) < 1e-12


@pytest.mark.parametrize("name", ["sa4", "cl3", "donovan3", "db10", "bih52s"])
def test_the_sobolev_loss_is_the_exponent(name):
    assert losses.sobolev()(name) == pytest.approx(-analysis.sobolev_exponent(name), abs=1e-8)


def test_the_slope_of_the_sobolev_loss():
    slope = jax.grad(lambda t: losses.sobolev()(jmsf.bank("sa4", t=t)))(6.0)
    ahead, behind = (analysis.sobolev_exponent(jmsf.bank("sa4", t=t)) for t in (6.0001, 5.9999))
    assert slope == pytest.approx((behind - ahead) / 2e-4, rel=1e-6)


def test_localization_is_that_of_the_sampled_functions():
    t, *values = analysis.function_values("jopt4", 13)
    energy = np.hstack(values) ** 2 * t[1]
    found = analysis.time_frequency("jopt4")
    np.testing.assert_allclose(found.duration**2, (t - 1.5) ** 2 @ energy, rtol=1e-6)
    slopes = np.diff(np.hstack(values), axis=0) ** 2 / t[1]
    np.testing.assert_allclose(found.bandwidth**2, slopes.sum(axis=0), rtol=1e-3)
    assert np.isinf(analysis.time_frequency("db2").area).all()


@pytest.mark.parametrize(
    ("name", "exponent", "balancing"),
    [("smooth4", 2.3, 1), ("smooth6", 3.15, 1), ("smooth8", 4.15, 1), ("smoothbal6", 2.7, 2)],
)
def test_the_catalogs_records(name, exponent, balancing):
    assert analysis.sobolev_exponent(name) > exponent
    assert cascade_exponent(jmsf.bank(name).lowpass) > exponent - 0.06
    assert analysis.balancing_order(name) == balancing


@pytest.mark.parametrize(("name", "taps"), [("cl", 6), ("db6", None)])
def test_a_lattice_starts_at_its_bank_and_is_orthogonal_for_any_parameters(name, taps):
    lattice, bank = design.Lattice(name, taps), jmsf.bank(name)
    first = (lattice().taps - bank.taps) // 2
    np.testing.assert_allclose(lattice().analysis[first:][: bank.taps], bank.analysis, atol=1e-10)
    rng = np.random.default_rng(0)
    wild = jax.tree.map(lambda leaf: 1e6 * rng.normal(size=leaf.shape), lattice)
    assert paraunitarity_defect(eqx.filter_jit(lambda module: module())(wild).analysis) < 1e-14


@pytest.mark.parametrize("lowpass", [CL, jmsf.bank("bat2").lowpass, alpert(3)], ids=range(3))
@pytest.mark.slow
def test_a_bank_from_a_product_filter_is_as_good_as_the_original(lowpass):
    original, P = jmsf.complete(lowpass), product(np.asarray(lowpass))
    found = design.bank_from_product_filter(P)
    np.testing.assert_allclose(product(np.asarray(found.lowpass))[: len(P)], P, atol=1e-12)
    assert analysis.approximation_order(found) == analysis.approximation_order(original)
    assert analysis.sobolev_exponent(found) > analysis.sobolev_exponent(original) - 0.01


@pytest.mark.slow
def test_a_singular_product_filter_gives_a_bank_at_least_as_good():
    P = product(np.asarray(jmsf.bank("donovan3").lowpass))
    found = design.bank_from_product_filter(P)
    np.testing.assert_allclose(product(np.asarray(found.lowpass)), P, atol=1e-12)
    assert analysis.approximation_order(found) >= 2 and analysis.sobolev_exponent(found) > 1.49


@pytest.mark.parametrize("name", ["db38", "coif17"])
def test_the_orders_of_long_filters(name):
    true = pywt.Wavelet(name).vanishing_moments_psi
    assert analysis.approximation_order(name) == analysis.vanishing_moments(name) == true


def test_the_exponent_of_a_long_filter_follows_its_shorter_relatives():
    # Each further moment adds a little over 1 - log2(3) / 2.
    gained = analysis.sobolev_exponent("db38") - analysis.sobolev_exponent("db30")
    assert gained / 8 == pytest.approx(0.2075, abs=0.015)


def test_rounding_scatter_is_not_reflected():
    h = jmsf.bank("db20").lowpass
    with pytest.raises(ValueError, match="scatter"):
        design.reflect_zeros(h, [jmsf.determinant_zeros(h)[-1]])


@pytest.mark.slow
@pytest.mark.parametrize("r", [5, pytest.param(6, marks=pytest.mark.exhaustive)])
def test_legendres_product_filter_gives_its_full_order(r):
    bank = design.bank_from_product_filter(product(alpert(r)))
    assert analysis.approximation_order(bank) == r


@pytest.mark.slow
def test_it_warns_of_zeros_that_allow_a_higher_order():
    family = design.HalfBand("ghm", 4, sum_rules=2)
    with pytest.warns(UserWarning, match="up to 2, but the highest that was found is 1"):
        design.bank_from_product_filter(family(family.start + 0.01))
