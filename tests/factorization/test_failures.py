import jax
import numpy as np
import pytest

import jmsf
from experiments.paper.printed import TABLE_2
from jmsf import Status

from references import error, product, stable_batch

H = stable_batch(0, 6, 2, 3)


def spoiled():
    P = product(H)
    P[1, 2, 0, 1] = np.nan
    P[2, 0, 0, 1] += 0.1
    P[4, 1] *= 20
    return P


@pytest.mark.parametrize(
    ("P", "cause"),
    [
        (np.ones((3, 2)), r"shape \(3, 2\)"),
        (np.ones((2, 2, 5)), "moveaxis"),
        (np.ones((0, 2, 2)), "shape"),
        (3.0, "shape"),
        ([2, np.nan, 0], "NaN or inf"),
        ([np.inf, 1, 0], "NaN or inf"),
        (spoiled()[2], "not Hermitian"),
        ([1, 2, 1], "two-sided"),
        ([1, 0.6, 0], r"indefinite.*frequency 3\.14159"),
        ([1, 0, 0.6], r"indefinite.*frequency 1\.5708"),
        ([-1, 0, 0], "indefinite"),
        ([0, 1, 0.5], "indefinite"),
    ],
)
def test_bad_input_names_its_cause(P, cause):
    with pytest.raises(ValueError, match=cause):
        jmsf.factorize(P)


@pytest.mark.parametrize("solver", [jmsf.Bauer(2), jmsf.Doubling(), jmsf.Schur(), jmsf.Wilson()])
def test_every_solver_refuses_an_indefinite_problem(solver):
    with pytest.raises(jmsf.FactorizationError, match="indefinite"):
        jmsf.factorize([1, 0.501], solver)


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="solver must be"):
        jmsf.factorize([2, 1], "bauer")
    with pytest.raises(ValueError, match="noise must be"):
        jmsf.factorize([2, 1], noise=-1)
    with pytest.raises(ValueError, match="size must be"):
        jmsf.Bauer(0)


def test_a_failure_names_its_index():
    with pytest.raises(jmsf.FactorizationError, match=r"index \(0, 1\).*3 of 6") as caught:
        jmsf.factorize(spoiled().reshape(2, 3, 4, 2, 2))
    assert caught.value.index == (0, 1)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
@pytest.mark.any_executor
def test_a_failure_raises_under_transformations(transform):
    with pytest.raises(Exception, match=r"index 1: P contains NaN"):
        jax.block_until_ready(transform(jmsf.factorize)(spoiled()))


def test_without_throw_failures_are_flagged_and_the_rest_is_unharmed():
    solution = jmsf.factorize(spoiled(), throw=False)
    failures = {1: Status.NOT_FINITE, 2: Status.NOT_HERMITIAN, 4: Status.INDEFINITE}
    assert solution.status.tolist() == [failures.get(i, Status.SUCCESS) for i in range(6)]
    assert error(solution.factor, H)[np.asarray(solution.ok)].max() < 1e-13
    assert np.isinf(solution.error[~solution.ok]).all()


@pytest.mark.twin_in_ci
def test_a_failure_among_large_blocks_harms_no_other_problem():
    true = stable_batch(1, 4, 12, 4)
    P = product(true)
    P[1, 1] *= 20
    P[2, 0] *= -1
    solution = jmsf.factorize(P, jmsf.Schur(), throw=False)
    assert solution.ok.tolist() == [True, False, False, True]
    assert error(solution.factor, true)[[0, 3]].max() < 1e-13


@pytest.mark.parametrize("solver", [jmsf.Doubling(), jmsf.Schur(), jmsf.Wilson()], ids=repr)
def test_a_stalled_iteration_is_not_reported_as_converged(solver):
    assert jmsf.factorize(TABLE_2, solver, throw=False).status == Status.STALLED
    with pytest.raises(jmsf.FactorizationError, match="stalled"):
        jmsf.factorize(TABLE_2, solver)


@pytest.mark.parametrize("solver", [jmsf.Doubling(max_steps=1), jmsf.Schur(max_steps=4)], ids=repr)
def test_running_out_of_steps_is_a_failure(solver):
    assert jmsf.factorize([1.81, 0.9], solver, throw=False).status == Status.STALLED
