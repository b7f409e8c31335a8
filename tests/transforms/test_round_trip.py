"""A sample of what `python -m experiments.round_trips` runs in full."""

import itertools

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


def test_coefficients_remember_an_overriding_prefilter():
    x = np.arange(24.0)
    coeffs = jmsf.wavedec(x, "ghm", level=1, prefilter="repeated_row")
    np.testing.assert_allclose(jmsf.waverec(coeffs, "ghm"), x, atol=1e-12)
