import jax
import numpy as np
import pytest

import jmsf
from experiments.paper.printed import TABLE_2, TABLE_3
from jmsf.factorization import banded_cholesky, banded_toeplitz, bauer_rows, dense_toeplitz

from references import SA4, adjoint, canonical, error, product, stable_batch

P = product(stable_batch(0, 2, 3, 2, complex_=True))


def test_size_81_gives_table_3():
    solution = jmsf.factorize(TABLE_2, jmsf.Bauer(81))
    np.testing.assert_allclose(solution.factor, TABLE_3, atol=1e-8)
    assert solution.status == jmsf.Status.TRUNCATED
    assert not solution.ok
    assert solution.residual == pytest.approx(7.89e-5, rel=1e-2)


def test_rows_of_a_double_zero_follow_the_closed_form():
    sizes = np.arange(1, 201)
    np.testing.assert_allclose(bauer_rows([2, 1], 200)[:, 0], np.sqrt(1 + 1 / sizes), rtol=1e-13)


@pytest.mark.parametrize("size", [1, 7])
def test_the_rows_are_what_the_solver_returns(size):
    found = jmsf.factorize(P, jmsf.Bauer(size)).factor
    np.testing.assert_allclose(found, bauer_rows(P, 7)[:, size - 1], atol=1e-13)


def test_memory_does_not_depend_on_the_size():
    def memory(size):
        solve = jax.jit(lambda P: jmsf.factorize(P, jmsf.Bauer(size), throw=False))
        return solve.lower(TABLE_2).compile().memory_analysis().temp_size_in_bytes

    assert 0 < memory(1_000_000) <= memory(1_000)


def test_toeplitz_blocks():
    blocks = np.asarray(dense_toeplitz(P, 5)).reshape(2, 5, 3, 5, 3)
    np.testing.assert_array_equal(blocks[:, 1, :, 3], P[:, 2])
    np.testing.assert_array_equal(blocks[:, 3, :, 2], adjoint(P[:, 1]))
    assert not blocks[:, 0, :, 3].any()


def test_banded_cholesky_matches_lapack():
    dense = np.linalg.cholesky(dense_toeplitz(P, 5)).reshape(2, 5, 3, 5, 3)
    band = banded_cholesky(banded_toeplitz(P, 5))
    for row, lag in np.ndindex(5, 3):
        expected = dense[:, row, :, row - lag] if lag <= row else 0
        np.testing.assert_allclose(band[:, row, lag], expected, atol=1e-13)


def test_a_breakdown_names_its_row():
    with pytest.raises(ValueError, match="block row 1"):
        bauer_rows([1, 2], 4)


def test_a_last_place_in_a_degenerate_product_filter_causes_no_breakdown():
    P = TABLE_2.copy()
    P[0] -= 2 * np.finfo(float).eps * np.eye(2)
    with pytest.raises(ValueError, match="not positive definite"):
        banded_cholesky(banded_toeplitz(P, 15_400))
    for factor in (jmsf.factorize(P, jmsf.Bauer(15_400)).factor, bauer_rows(P, 15_400)[-1]):
        assert error(factor, canonical(SA4)) < 5e-4
