"""A sample of what `python -m experiments.round_trips` runs in full."""

import itertools

import jax
import numpy as np
import pytest

import jmsf
from experiments.round_trips import MODES, perfect_banks, round_trip_error

SHAPES_AND_MODES = itertools.cycle(itertools.product([(7,), (128,), (1001,)], MODES))
CASES = [
    pytest.param(bank, *next(SHAPES_AND_MODES), id=f"{bank.name}-{bank.prefilter.name}")
    for bank in perfect_banks(["sa4", "ghm", "cl", "bih52s", "bighm6", "donovan3", "db2"])
]


@pytest.mark.parametrize(("bank", "shape", "mode"), CASES)
def test_signals_come_back(bank, shape, mode):
    assert round_trip_error(bank, shape, mode) < 1e-11


@pytest.mark.parametrize(
    ("name", "shape", "mode"),
    [
        ("sa4", (511, 255), "symmetric"),
        ("sa4", (1101, 515), "periodization"),  # large enough to be cut into strips
        ("cl", (1101, 515), "symmetric"),
        ("ghm", (1, 2), "zero"),
        ("donovan3", (1,), "periodization"),
    ],
)
def test_any_size_comes_back(name, shape, mode):
    assert round_trip_error(jmsf.bank(name), shape, mode) < 1e-11


def test_approximate_sa4_loses_its_defect_at_one_level():
    x = np.random.default_rng(0).normal(size=64)
    coeffs = jmsf.wavedec(x, "sa4_approximate", "periodization", level=1)
    gain = np.asarray(jmsf.waverec(coeffs, "sa4_approximate")) @ x / (x @ x)
    assert 1 - gain == pytest.approx(0.0117, abs=2e-4)


@pytest.mark.twin_in_ci
def test_coefficients_remember_an_overriding_prefilter():
    x = np.arange(24.0)
    coeffs = jmsf.wavedec(x, "ghm", level=1, prefilter="repeated_row")
    np.testing.assert_allclose(jmsf.waverec(coeffs, "ghm"), x, atol=1e-12)


def test_coefficients_remember_the_banks_own_prefilter_and_filters():
    x = np.random.default_rng(0).normal(size=64)
    coeffs = jmsf.wavedec(x, jmsf.bank("ghm", prefilter="interpolating"), level=2)
    for restore in (jmsf.waverec, jax.jit(jmsf.waverec)):
        np.testing.assert_allclose(restore(coeffs, jmsf.bank("ghm")), x, atol=1e-12)
    with pytest.raises(ValueError, match="Pass the prefilter 'interpolating'"):
        jmsf.waverec(coeffs, "ghm", prefilter="minimal")
    for first, second in (("db4", "sym4"), ("sa4", jmsf.bank("sa4", t=3))):
        with pytest.raises(ValueError, match="has other filters"):
            jmsf.waverec(jmsf.wavedec(x, first, level=2), second)
    np.testing.assert_allclose(jmsf.waverec(jmsf.wavedec(x, "haar", level=2), "db1"), x, atol=1e-12)


def test_a_large_batch_comes_back_through_its_groups():
    x = np.random.default_rng(0).normal(size=(201, 3001))
    coeffs = jmsf.wavedec(x, "sa4", "smooth", 2)
    np.testing.assert_allclose(
        coeffs[0][-1], jmsf.wavedec(x[-1], "sa4", "smooth", 2)[0], atol=1e-13
    )
    np.testing.assert_allclose(jmsf.waverec(coeffs, "sa4"), x, atol=1e-12)
