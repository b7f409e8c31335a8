import numpy as np
import pytest

import jmsf
from experiments.paper.printed import TABLE_2
from jmsf.polynomial import circle

from references import GHM, SA4, adjoint, gaussian, product

H = gaussian(np.random.default_rng(0), (2, 4, 3, 3), complex_=True)


def test_the_product_filter_of_sa4_is_table_2():
    np.testing.assert_allclose(jmsf.product_filter(SA4), TABLE_2, atol=1e-15)


@pytest.mark.twin_in_ci
def test_a_product_filter_is_the_factor_times_its_adjoint_on_the_circle():
    omega = 2 * np.pi * np.arange(16) / 16
    values = np.fft.fft(H, 16, axis=1)
    np.testing.assert_allclose(jmsf.evaluate(H, omega), values, atol=1e-13)
    found = jmsf.evaluate_product(jmsf.product_filter(H), omega)
    np.testing.assert_allclose(found, values @ adjoint(values), atol=1e-12)


def test_a_scalar_polynomial_stays_one_dimensional():
    np.testing.assert_array_equal(jmsf.product_filter([1, 2, 3]), [14, 8, 3])


def test_the_residual_is_relative_and_per_problem():
    scales = np.array([1, 1.1])[:, None, None, None]
    np.testing.assert_allclose(jmsf.residual(product(H), H * scales), [0, 0.21], atol=1e-14)


def test_half_band_check():
    batch = np.stack([TABLE_2, product(GHM), 1.01 * TABLE_2])
    assert jmsf.is_half_band(batch).tolist() == [True, True, False]


def test_autocovariances_of_a_moving_average_give_its_product_filter():
    C = H[0]
    R = [sum(C[j + k] @ adjoint(C[j]) for j in range(4 - k)) for k in range(4)]
    np.testing.assert_allclose(jmsf.from_autocovariance(R), product(C), atol=1e-13)


def test_two_sided_coefficients():
    both = np.concatenate([adjoint(TABLE_2[:0:-1]), TABLE_2])
    np.testing.assert_array_equal(jmsf.from_two_sided(both), TABLE_2)
    with pytest.raises(ValueError, match="odd number"):
        jmsf.from_two_sided([1, 1])
    with pytest.raises(ValueError, match="not the adjoint"):
        jmsf.from_two_sided([1, 2, 3])


def test_determinant_zeros_of_a_triangular_factor_are_those_of_its_diagonal():
    triangular = np.array([[[1, 0], [5, 1]], [[-0.5, 0], [7, 3]]])
    np.testing.assert_allclose(jmsf.determinant_zeros(triangular), [0.5, -3], atol=1e-13)


@pytest.mark.parametrize("shape", [(4, 2), (2, 4)])
def test_a_filter_need_not_be_square(shape):
    H = np.random.default_rng(0).normal(size=(6, *shape))
    P = np.array([sum(H[j] @ H[j + k].T for j in range(6 - k)) for k in range(6)])
    np.testing.assert_allclose(jmsf.product_filter(H), P, atol=1e-13)
    assert jmsf.residual(P, H) < 1e-14


@pytest.mark.parametrize("depth", [0, 1e-9])
def test_the_least_value_of_a_long_filter_is_found_between_the_grids_points(depth):
    h = np.convolve(np.random.default_rng(0).normal(size=300), [1, -2 * np.cos(1.234567), 1])
    P = np.correlate(h, h, "full")[301:] / (h @ h) + depth * np.eye(302)[0]
    assert circle.least_value(P[:, None]) == pytest.approx(depth, abs=1e-14)
