import numpy as np
import pytest

import jmsf
from experiments.paper import printed
from jmsf import design

from references import SA4, T, up_to_row_signs


@pytest.fixture(scope="module")
def rows():
    return jmsf.factorization.bauer_rows(printed.TABLE_2, 16_000)


def test_averaging_at_size_21_gives_table_5_and_its_row_of_table_4(rows):
    lowpass = design.approximate_sa4(rows[20])
    np.testing.assert_allclose(lowpass, printed.TABLE_5_LOWPASS, atol=1e-10)
    assert design.filter_errors(lowpass, SA4) == pytest.approx(printed.TABLE_4[0][2:], rel=1e-4)
    bank = jmsf.bank("sa4_approximate")
    np.testing.assert_allclose(bank.highpass, printed.TABLE_5_HIGHPASS, atol=1e-10)


@pytest.mark.filterwarnings("ignore:The factor at index")  # of the first few sizes
def test_the_closed_form_angle_reaches_the_papers_accuracy(rows):
    assert design.filter_errors(design.apply_angle(rows[15_399]), SA4).mae < 1.3e-4
    assert design.filter_errors(design.exact_sa4(rows), SA4).mae.min() < 2e-7
    np.testing.assert_allclose(jmsf.bank("sa4_exact").lowpass, SA4, atol=1e-5)


@pytest.mark.twin_in_ci
def test_the_product_filter_alone_gives_table_1():
    factor = jmsf.factorize(printed.TABLE_2).factor
    assert design.closed_form_angle(factor) == pytest.approx(np.arctan(T), abs=1e-12)
    bank = jmsf.complete(design.apply_angle(factor))
    np.testing.assert_allclose(bank.lowpass, printed.TABLE_1_LOWPASS, atol=1e-12, rtol=0)
    highpass = up_to_row_signs(bank.highpass, printed.TABLE_1_HIGHPASS)
    np.testing.assert_allclose(highpass, printed.TABLE_1_HIGHPASS, atol=1e-12, rtol=0)


def test_the_closed_forms_refuse_other_shapes():
    with pytest.raises(ValueError, match="optimize_postfactor"):
        design.closed_form_angle(SA4[:3])
