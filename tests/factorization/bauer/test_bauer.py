import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.signal

import jmsf
from experiments.paper.printed import TABLE_2, TABLE_3
from jmsf.factorization import (
    banded_cholesky,
    banded_toeplitz,
    bauer_rows,
    definiteness,
    dense_toeplitz,
)
from jmsf.factorization.bauer import solver

from references import SA4, adjoint, canonical, error, gaussian, product, sa4_family, stable_batch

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


@pytest.mark.parametrize(
    ("count", "r", "n", "size"), [(70, 1, 0, 3), (5, 2, 4, 3), (1, 6, 1, 9), (2, 17, 1, 4)]
)
def test_the_solver_gives_the_last_row_of_the_dense_factor(count, r, n, size):
    P = product(gaussian(np.random.default_rng(0), (count, n + 1, r, r), True))
    last = np.linalg.cholesky(dense_toeplitz(P, size))[:, -r:].reshape(count, r, size, r)
    expected = np.pad(last[:, :, ::-1].swapaxes(1, 2), [(0, 0), (0, n), (0, 0), (0, 0)])[:, : n + 1]
    assert error(jmsf.factorize(P, jmsf.Bauer(size)).factor, expected).max() < 1e-11


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_only_an_indefinite_member_of_a_truncated_batch_is_examined_alone(dtype, monkeypatch):
    examined, examine = [], definiteness.examine
    monkeypatch.setattr(definiteness, "examine", lambda *x: examined.append(x) or examine(*x))
    rough = product(gaussian(np.random.default_rng(0), (40, 4, 2, 2)))
    P = np.concatenate([rough, product(sa4_family(np.linspace(3, 12, 40)))]).astype(dtype)
    status = jmsf.factorize(P, jmsf.Bauer(3)).status
    assert (np.asarray(status) == jmsf.Status.TRUNCATED).all() and not examined

    P[57, 0] *= 1 - np.finfo(dtype).eps ** 0.6  # which so short a matrix does not notice
    assert jmsf.factorize(P, jmsf.Bauer(3), throw=False).status[57] == jmsf.Status.TRUNCATED
    with pytest.raises(jmsf.FactorizationError, match=r"index 57: P is indefinite.*1 of 80"):
        jmsf.factorize(P, jmsf.Bauer(3))
    assert len(examined) == 2  # to find it, and to describe it


def test_so_is_one_whose_matrix_fails_only_after_its_blocks_have_decoupled():
    P = np.array([np.eye(2), [[0, 1.5], [0, 0]]])
    with pytest.raises(jmsf.FactorizationError, match="indefinite"):
        jmsf.factorize(P, jmsf.Bauer(1))


@pytest.mark.parametrize("samples", [1, 16, 45])
def test_the_sensitivity_is_the_energy_of_the_inverses_response(samples):
    H = np.array([2, 1j, 0.5])
    response = scipy.signal.lfilter([1], H, np.eye(samples)[0])
    found = solver._inverse_energy(H.conj()[None, :, None], samples)
    np.testing.assert_allclose(found, (abs(response) ** 2).sum(), rtol=1e-14)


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


@pytest.mark.twin_in_ci
def test_banded_cholesky_matches_lapack():
    dense = np.linalg.cholesky(dense_toeplitz(P, 5)).reshape(2, 5, 3, 5, 3)
    band = banded_cholesky(banded_toeplitz(P, 5))
    for row, lag in np.ndindex(5, 3):
        expected = dense[:, row, :, row - lag] if lag <= row else 0
        np.testing.assert_allclose(band[:, row, lag], expected, atol=1e-13)


def test_a_breakdown_names_its_row():
    with pytest.raises(ValueError, match="block row 1"):
        bauer_rows([1, 2], 4)


@pytest.mark.twin_in_ci
def test_a_last_place_in_a_degenerate_product_filter_causes_no_breakdown():
    P = TABLE_2.copy()
    P[0] -= 2 * np.finfo(float).eps * np.eye(2)
    with pytest.raises(ValueError, match=r"not positive definite.*Bauer"):
        banded_cholesky(banded_toeplitz(P, 15_400))
    for factor in (jmsf.factorize(P, jmsf.Bauer(15_400)).factor, bauer_rows(P, 15_400)[-1]):
        assert error(factor, canonical(SA4)) < 5e-4


def numbers_printed_by(example, capsys):
    runpy.run_path(str(Path(__file__).parents[3] / "experiments" / "examples" / example))
    return list(map(float, re.findall(r"\d\.\de-\d+|\d+\.\d+", capsys.readouterr().out)))


@pytest.mark.any_executor
@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_pipeline_ends_in_banks_that_denoise(capsys):
    miss, before, after, worst, least, _, _ = numbers_printed_by("paper_pipeline.py", capsys)
    assert miss < 1e-5 and after > before + 5 and worst < 1e-5 and least > before + 1


@pytest.mark.any_executor
@pytest.mark.slow
def test_the_likelihood_leads_to_the_true_moving_average(capsys):
    fitted, true, miss = numbers_printed_by("moving_average_likelihood.py", capsys)
    assert true - 0.01 < fitted < true and miss < 0.05
