import mpmath
import numpy as np
import pytest
from numpy.polynomial import legendre

import jmsf

from references import paraunitarity_defect

pytestmark = pytest.mark.any_executor


def on_right_half(r):
    """Legendre's first 2 r polynomials on [0, 1] in the first r on [1/2, 1], by exact integrals."""

    def monomials(k):  # of the polynomial of degree k on [0, 1], in integers
        return [
            (-1) ** (k + i) * mpmath.binomial(k, i) * mpmath.binomial(k + i, i)
            for i in range(k + 1)
        ]

    moments = mpmath.matrix(2 * r, r)  # of y^i against the polynomial j
    stretched = mpmath.matrix(2 * r, 2 * r)  # of the polynomial k at (1 + y) / 2
    for k in range(2 * r):
        for j in range(min(k + 1, r)):
            scale = mpmath.sqrt(2 * j + 1) * mpmath.factorial(k) ** 2
            moments[k, j] = scale / mpmath.factorial(k - j) / mpmath.factorial(k + j + 1)
        for power, weight in enumerate(monomials(k)):
            for i in range(power + 1):
                stretched[k, i] += (
                    weight * mpmath.binomial(power, i) / 2**power * mpmath.sqrt(k + 0.5)
                )
    return stretched * moments


@pytest.mark.parametrize("r", [1, 3, 8, 17])
def test_the_filters_are_those_of_long_arithmetic(r):
    with mpmath.workdps(40 + 4 * r):
        right = on_right_half(r)
        both = mpmath.matrix(2 * r, 2 * r)
        for k, j in np.ndindex(2 * r, r):
            both[j, k], both[r + j, k] = (-1) ** (k + j) * right[k, j], right[k, j]
        Q, R = (np.array(M.tolist(), float) for M in mpmath.qr(both))
    expected = (Q * np.sign(np.diagonal(R))).T
    np.testing.assert_allclose(np.hstack(jmsf.bank(f"alpert{r}").analysis), expected, atol=1e-15)


def test_the_wavelets_for_three_polynomials_are_alperts_table():
    x = np.linspace(0, 1, 5)  # the right half of his interval, which is twice as long as ours
    table = [
        (1 - 24 * x + 30 * x**2) * 0.5**0.5 / 3,
        (3 - 16 * x + 15 * x**2) * 1.5**0.5 / 2,
        (4 - 15 * x + 12 * x**2) * 2.5**0.5 / 3,
    ]
    series = np.asarray(jmsf.bank("alpert3").highpass[1]) * np.sqrt([1, 3, 5])
    np.testing.assert_allclose(legendre.legval(2 * x - 1, series.T), table, atol=1e-14)


def test_the_largest_is_orthogonal_and_each_wavelet_has_one_more_vanishing_moment():
    bank, r = jmsf.bank("alpert64"), 64
    assert paraunitarity_defect(bank.analysis) < 1e-14
    y, weights = legendre.leggauss(2 * r)
    basis = legendre.legvander(y, r - 1) * np.sqrt(np.arange(r) + 0.5)
    moments = sum(
        taps @ (basis.T * weights) @ legendre.legvander((y + side) / 2, 2 * r - 1)
        for taps, side in zip(np.asarray(bank.highpass), (-1, 1), strict=True)
    )
    # NumPy's quadrature rule is itself off by 2e-13 here.
    assert abs(np.tril(moments, r - 1)).max() < 1e-12 < np.diagonal(moments, r)[:8].min()


@pytest.mark.parametrize("r", [4, 17])
def test_legendre_coefficients_of_a_polynomial_leave_no_details(r):
    y, weights = legendre.leggauss(r)
    values = ((np.arange(8)[:, None] + (y + 1) / 2) / 8) ** (r - 1)
    cells = (values * weights) @ legendre.legvander(y, r - 1) * np.sqrt(np.arange(r) + 0.5)
    coeffs = jmsf.wavedec(cells.ravel(), f"alpert{r}", "periodization", 3, prefilter="none")
    assert max(abs(band).max() for band in coeffs[1:]) < 1e-14


@pytest.mark.any_executor
@pytest.mark.parametrize("r", [17, 18, 21, 32, 64])
def test_the_approximation_order_is_r_in_any_basis(r):
    assert jmsf.analysis.approximation_order(f"alpert{r}") == r
    turn = np.linalg.qr(np.random.default_rng(r).normal(size=(r, r)))[0]
    low, high = np.split(np.asarray(jmsf.bank(f"alpert{r}").analysis), 2, axis=1)
    assert (
        jmsf.analysis.approximation_order(jmsf.FilterBank(turn @ low @ turn.T, high @ turn.T)) == r
    )


@pytest.mark.any_executor
def test_piecewise_polynomials_are_rough_however_many_there_are():
    assert jmsf.analysis.sobolev_exponent("alpert18") == pytest.approx(0.5, abs=1e-6)
