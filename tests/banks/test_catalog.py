import jax
import numpy as np
import pytest
import pywt

import jmsf
from experiments.paper.printed import TABLE_1_HIGHPASS, TABLE_1_LOWPASS
from jmsf.banks.catalog import CATALOG

from references import CL, GHM, alpert, daubechies, paraunitarity_defect, product

NAMES = [name for name in jmsf.bank_names() if CATALOG[name].r in (1, 2, 3, 4, 7, 64)]


def test_sa4_is_table_1():
    bank = jmsf.bank("sa4")
    np.testing.assert_allclose(bank.lowpass, TABLE_1_LOWPASS, atol=1e-15)
    np.testing.assert_allclose(bank.highpass, TABLE_1_HIGHPASS, atol=1e-15)


@pytest.mark.parametrize(("name", "true"), [("ghm", GHM), ("cl", CL), ("alpert2", alpert(2))])
def test_closed_forms(name, true):
    np.testing.assert_allclose(jmsf.bank(name).lowpass, true, atol=1e-15)


@pytest.mark.parametrize("name", NAMES)
def test_each_bank_is_what_the_listing_says(name):
    bank, entry = jmsf.bank(name), CATALOG[name]
    assert (bank.r, bank.taps, bank.prefilter.name) == (entry.r, entry.taps, entry.prefilter)
    if entry.kind != "nearly orthogonal":
        assert jmsf.analysis.reconstruction_defect(bank) < 1e-12
    assert (paraunitarity_defect(bank.analysis) < 1e-12) == (entry.kind == "orthogonal")


@pytest.mark.parametrize("order", [1, 4, 20])
def test_daubechies_filters(order):
    bank = jmsf.bank(f"db{order}")
    np.testing.assert_allclose(bank.lowpass, daubechies(order), atol=1e-12)
    np.testing.assert_allclose(bank.highpass.ravel(), pywt.Wavelet(f"db{order}").rec_hi, atol=1e-9)


@pytest.mark.parametrize("t", [0.0, -2.5, 6.0])
def test_every_member_of_the_sa4_family_is_orthogonal(t):
    bank = jmsf.bank("sa4", t=t)
    assert paraunitarity_defect(bank.analysis) < 1e-15
    assert bank.lowpass[0, 0, 1] == pytest.approx(t * bank.lowpass[0, 0, 0])


def test_the_parameter_of_sa4_is_differentiable():
    slope = jax.grad(lambda t: jmsf.bank("sa4", t=t).lowpass[0, 0, 0])(2.0)
    assert slope == pytest.approx(-4 / 25 / np.sqrt(2))


def test_a_pywavelets_wavelet_is_a_bank():
    assert jmsf.bank(pywt.Wavelet("coif1")).dual_lowpass is None
    assert jmsf.analysis.reconstruction_defect(pywt.Wavelet("bior2.2")) < 1e-15


def test_names_ignore_case_and_unknown_ones_get_suggestions():
    assert jmsf.bank("SA4-Exact").name == "sa4_exact"
    with pytest.raises(ValueError, match="Did you mean ghm"):
        jmsf.bank("gmh")
    with pytest.raises(ValueError, match="Unknown prefilter for sa4"):
        jmsf.bank("sa4", prefilter="hardin_roach")


@pytest.mark.parametrize("name", [name for name in NAMES if CATALOG[name].r > 1])
def test_the_default_prefilter_lets_no_constant_into_the_details(name):
    bank = jmsf.bank(name)
    vector = np.asarray(bank.prefilter.pre).sum(axis=(0, 2))
    leak = np.abs(np.asarray(bank.highpass).sum(axis=0) @ vector).max()
    assert leak < (1e-3 if CATALOG[name].kind == "nearly orthogonal" else 1e-9)


def test_a_balancing_rotation_is_derived_for_any_bank():
    pre = np.asarray(jmsf.bank("ghm", prefilter="balance").prefilter.pre)
    np.testing.assert_allclose(product(pre)[0], np.eye(2), atol=1e-15)
    np.testing.assert_allclose(pre[0].sum(axis=1), np.sqrt([4 / 3, 2 / 3]))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jmsf.bank(GHM), "jmsf.complete"),
        (lambda: jmsf.bank("ghm", t=2), "parameter t"),
        (lambda: jmsf.FilterBank(GHM, [1, -1]), "differ in r"),
        (lambda: jmsf.FilterBank(GHM, GHM * np.nan), "NaN"),
        (lambda: jmsf.FilterBank(GHM, 1j * GHM), "real"),
        (lambda: jmsf.FilterBank(GHM, GHM, GHM), "both dual"),
        (lambda: jmsf.Prefilter(np.eye(2), np.eye(2)), "shapes"),
    ],
)
def test_bad_banks_are_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
