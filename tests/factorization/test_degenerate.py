import jax
import numpy as np
import pytest
import scipy.signal

import jmsf
from experiments.paper.printed import TABLE_2
from jmsf.factorization import host

from references import (
    CL,
    GHM,
    HAAR,
    SA4,
    alpert,
    canonical,
    daubechies,
    degenerate_factor,
    error,
    multiply,
    product,
    stable_batch,
    stable_factor,
    zero_factor,
)

ROUNDING = 1e-15


def near_circle(radius):
    rng = np.random.default_rng(0)
    zero = zero_factor(rng, 2, radius * np.exp(1j), complex_=False)
    return canonical(multiply(stable_factor(rng, 2, 1), zero))


KNOWN = {
    "sa4": (canonical(SA4), 1e-13),
    "haar": (HAAR, 1e-12),
    "ghm": (canonical(GHM), 1e-12),
    **{f"alpert{r}": (canonical(alpert(r)), 1e-12) for r in range(2, 7)},
    "alpert7": (canonical(alpert(7)), 1e-9),
    **{f"db{k}": (daubechies(k), 1e-12 if k <= 10 else 1e-9) for k in range(2, 21)},
    **{f"radius{radius}": (near_circle(radius), 1e-9) for radius in (0.999, 0.99999)},
    **{f"seed{seed}": (degenerate_factor(seed), 1e-9) for seed in range(16)},
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_factors_are_recovered_and_the_estimate_is_honest(name):
    true, tolerance = KNOWN[name]
    solution = jmsf.factorize(product(true))
    assert error(solution.factor, true) < tolerance
    assert error(solution.factor, true) <= 10 * solution.error + ROUNDING
    assert solution.error < 100 * tolerance
    assert (solution.zeros_on_circle == 0) == name.startswith("radius")


@pytest.mark.parametrize("solver", [jmsf.Bauer(81), jmsf.Doubling()], ids=repr)
@pytest.mark.parametrize("name", ["sa4", "ghm", "db4", "db10", "radius0.999", "radius0.99999"])
def test_plain_solvers_admit_their_error(solver, name):
    true = KNOWN[name][0]
    solution = jmsf.factorize(product(true), solver, throw=False)
    assert np.nan_to_num(error(solution.factor, true), nan=1) <= 10 * solution.error + ROUNDING


def test_sa4_from_the_printed_table_and_in_single_precision():
    assert error(jmsf.factorize(TABLE_2).factor, canonical(SA4)) < 1e-11
    single = jmsf.factorize(TABLE_2.astype(np.float32)).factor
    assert single.dtype == np.float32
    assert error(single, canonical(SA4)) < 1e-4


@pytest.mark.parametrize("rows", [[1e-13, 1e-13], [1e13, 1e13], [1, 1e-6]])
def test_scaling_only_scales_the_answer(rows):
    rows = np.array(rows)[:, None]
    assert error(jmsf.factorize(product(rows * SA4)).factor / rows, canonical(SA4)) < 1e-13


def test_cl_gets_its_minimum_phase_factor():
    factor = np.asarray(jmsf.factorize(product(CL)).factor)
    assert error(product(factor), product(CL)) < 1e-14
    # By Szego's formula, only the minimum-phase factor has log |det C_0| as its mean log modulus.
    determinant = np.polysub(*(np.polymul(factor[:, 0, j], factor[:, 1, 1 - j]) for j in (0, 1)))
    modulus = np.abs(np.polyval(determinant, np.exp(2j * np.pi * (np.arange(2**16) + 0.5) / 2**16)))
    assert np.log(determinant[0]) == pytest.approx(np.log(modulus).mean(), abs=1e-3)


def test_a_lifted_equiripple_filter():
    P = scipy.signal.remez(101, [0, 0.2, 0.25, 0.5], [1, 0])[50:]
    series = np.polynomial.Chebyshev(np.concatenate([P[:1], 2 * P[1:]]))
    extrema = np.clip(series.deriv().roots().real, -1, 1)
    P[0] -= series(np.append(extrema, -1)).min()
    factor = np.asarray(jmsf.factorize(P).factor)
    assert np.abs(np.correlate(factor, factor, "full")[50:] - P).max() < 1e-10 * P[0]
    assert np.abs(np.roots(factor)).max() < 1 + 1e-6


@pytest.mark.twin_in_ci
def test_circle_zeros():
    zeros = jmsf.circle_zeros(TABLE_2)
    np.testing.assert_allclose([z.angle / np.pi for z in zeros], [-0.5, 0, 0.5, 1], atol=1e-12)
    assert [z.multiplicity for z in zeros] == [1, 2, 1, 2]
    assert [z.chains for z in jmsf.circle_zeros(product(daubechies(7)))] == [(7,)]
    assert [z.chains for z in jmsf.circle_zeros(product(HAAR * np.eye(2)))] == [(1, 1)]
    assert jmsf.circle_zeros([5, 2]) == []
    with pytest.raises(ValueError, match="indefinite"):
        jmsf.circle_zeros([1, 1])


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, jax.vmap])
def test_in_a_mixed_batch_only_degenerate_problems_go_to_the_host(transform, monkeypatch):
    calls, resolve = [], host.resolve
    monkeypatch.setattr(host, "resolve", lambda *given: calls.append(1) or resolve(*given))
    true = stable_batch(0, 5, 2, 3)
    true[1], true[3] = canonical(SA4), canonical(GHM)
    solution = transform(jmsf.factorize)(product(true))
    assert error(solution.factor, true).max() < 1e-13
    assert (solution.zeros_on_circle > 0).tolist() == [False, True, False, True, False]
    assert len(calls) == 2


@pytest.mark.parametrize("digits", [6, 7, 10])
def test_declared_noise_recovers_what_the_digits_allow(digits):
    solution = jmsf.factorize(TABLE_2.round(digits), noise=10.0**-digits)
    assert solution.zeros_on_circle == 6
    assert error(solution.factor, canonical(SA4)) < min(10.0**-digits, solution.error)


@pytest.mark.parametrize("digits", [3, 4, 5])
def test_too_few_digits_give_no_answer(digits):
    assert not jmsf.factorize(TABLE_2.round(digits), noise=10.0**-digits, throw=False).ok


def test_negative_only_at_the_noise_level_is_accepted():
    np.testing.assert_allclose(jmsf.factorize([2, 1 + 1e-15]).factor, [1, 1], atol=1e-14)
    with pytest.raises(ValueError, match=r"indefinite.*set noise to 1e-06"):
        jmsf.factorize([2, 1 + 1e-6])
    np.testing.assert_allclose(jmsf.factorize([2, 1 + 1e-6], noise=1e-6).factor, 1, atol=1e-5)


def test_a_structure_that_rounding_decides_is_right_or_flagged():
    true = canonical(alpert(8))
    solution = jmsf.factorize(product(true), throw=False)
    assert error(solution.factor, true) <= (1e-9 if solution.ok else 10 * solution.error)


@pytest.mark.twin_in_ci
def test_a_batch_with_zeros_of_order_four_needs_few_searches(monkeypatch):
    searches, search = [], host.resolve
    monkeypatch.setattr(host, "resolve", lambda *given: searches.append(1) or search(*given))
    flat = np.poly([-1] * 4)[:, None, None]
    true = np.stack([multiply(flat, H) for H in stable_batch(0, 200, 1, 3)])
    with jmsf.executor("numpy"):
        assert error(jmsf.factorize(product(true)).factor, true).max() < 1e-12
    assert len(searches) < 5


def test_an_unresolved_structure_says_so():
    true = canonical(alpert(10))
    solution = jmsf.factorize(product(true), throw=False)
    assert solution.status == jmsf.Status.UNRESOLVED
    assert error(solution.factor, true) <= 10 * solution.error
    with pytest.raises(jmsf.FactorizationError, match="could not be resolved"):
        jmsf.factorize(product(true))


@pytest.mark.parametrize("square", [stable_batch(1, 1, 2, 3)[0], canonical(SA4)])
def test_a_duplicated_channel_gives_a_zero_column(square):
    true = np.pad(square[:, [0, 1, 0]], ((0, 0), (0, 0), (0, 1)))
    solution = jmsf.factorize(product(true))
    assert solution.rank == 2
    assert error(solution.factor, true) < 1e-12


def test_a_filtered_copy_of_a_channel_has_rank_one():
    true = np.array([[[1, 0], [2, 0]], [[0.5, 0], [-1, 0]], [[0, 0], [0.3, 0]]])
    solution = jmsf.factorize(product(true))
    assert solution.rank == 1
    assert error(solution.factor, true) < 1e-12


def test_zero_has_rank_zero():
    solution = jmsf.factorize(np.zeros((4, 2, 2)))
    assert solution.rank == 0
    assert not solution.factor.any()
