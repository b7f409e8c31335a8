"""What a call costs the process, and what it needs of the caller."""

import pickle

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jmsf
import jmsf.numpy
from jmsf import analysis, design
from jmsf.design import losses

from references import SA4, product

X = np.random.default_rng(0).normal(size=64)


@pytest.mark.parametrize("on_mesh", [False, True])
def test_another_noise_compiles_nothing_and_is_heeded(on_mesh, compilations):
    P = np.array([[2.0, 1 + 1e-8], [5, 2]])[..., None, None]
    if on_mesh:
        P = jax.device_put(
            P, NamedSharding(jax.make_mesh((1,), ("batch",)), PartitionSpec("batch"))
        )
    with jmsf.executor("xla"):
        strict = jmsf.factorize(P, noise=1e-12, throw=False)
        compilations.clear()
        lenient = jmsf.factorize(P, noise=1e-7, throw=False)
    assert not compilations
    assert np.asarray(strict.status).tolist() == [jmsf.Status.INDEFINITE, 0]
    assert np.asarray(lenient.status).tolist() == [0, 0]


@pytest.mark.parametrize("front", [jmsf, jmsf.numpy])
def test_another_bank_compiles_no_new_inverse(front, compilations):
    inverse = jax.jit(lambda coeffs, bank: jmsf.waverec(coeffs, bank))
    first, second = (jmsf.bank("sa4", t=t) for t in (5.5, 6.5))
    inverse(front.wavedec(X, first, level=1), first)
    coeffs = front.wavedec(X, second, level=1)
    compilations.clear()
    np.testing.assert_allclose(inverse(coeffs, second), X, atol=1e-13)
    assert not compilations


def test_shared_code_never_mistakes_one_banks_coefficients_for_anothers():
    first, second, third = (jmsf.bank("sa4", t=t) for t in (4.25, 5.25, 6.25))
    inverse = jax.jit(lambda coeffs: jmsf.waverec(coeffs, first))
    inverse(jmsf.wavedec(X, first, level=1))
    with pytest.raises(ValueError, match="other filters"):
        inverse(jmsf.wavedec(X, second, level=1))
    negated = jax.jit(lambda coeffs: jax.tree.map(jax.numpy.negative, coeffs))
    for bank in (second, third):
        found = jmsf.waverec(negated(jmsf.wavedec(X, bank, level=1)), bank)
        np.testing.assert_allclose(found, -X, atol=1e-13)


def test_shared_code_restores_the_right_prefilter():
    inverse = jax.jit(lambda coeffs, bank: jmsf.waverec(coeffs, bank))
    for size in (2, 3):
        own = jmsf.Prefilter(size * np.eye(2)[None], np.eye(2)[None] / size)
        coeffs = jmsf.wavedec(X, "sa4", level=1, prefilter=own)
        np.testing.assert_allclose(inverse(coeffs, jmsf.bank("sa4")), X, atol=1e-13)


def test_valid_input_passes_under_the_checks_for_nan_and_inf():
    rank_one = np.array([5.0, 2])[:, None, None] * np.ones((2, 2))
    slope = jax.grad(lambda P: jmsf.factorize(P, jmsf.Doubling()).factor[0])
    with jax.debug_nans(True), jax.debug_infs(True), jmsf.executor("xla"):
        assert jmsf.factorize(rank_one).rank == 1
        np.testing.assert_allclose(slope(np.array([5.0, 2])), [1 / 3, -1 / 3])


@pytest.mark.parametrize("module", [losses, jmsf.numpy.design.losses])
def test_losses_can_be_pickled(module):
    own = {"distance": ["ghm"], "rate_distortion": [X], "Loss": [analysis.coding_gain, 1]}
    made = [getattr(module, name)(*own.get(name, [])) for name in module.__all__]
    for loss in made:
        assert pickle.loads(pickle.dumps(loss)).sum_rules == loss.sum_rules
    mixed = 1 + 2 * module.distance("ghm") + module.stopband_energy(edge=2) * 3
    again = pickle.loads(pickle.dumps(mixed))
    assert again(SA4) == mixed(SA4) and type(again(SA4)) is type(mixed(SA4))


@pytest.mark.parametrize(
    ("function", "argument"),
    [
        (jmsf.circle_zeros, product(SA4)),
        (jmsf.determinant_zeros, SA4),
        (jmsf.plot.zeros, SA4),
        (design.bank_from_product_filter, product(SA4)),
        (lambda H: design.reflect_zeros(H, [0]), SA4),
        (lambda level: jmsf.wavedec(X, "sa4", level=level), 2),
        *(
            (getattr(analysis, name), jmsf.bank("sa4"))
            for name in ("summarize", "symmetry", "sobolev_exponent", "approximation_order")
        ),
    ],
)
def test_a_function_that_needs_values_says_so_when_it_is_traced(function, argument):
    with pytest.raises(ValueError, match="needs concrete values"):
        jax.jit(function)(argument)


def test_blas_gets_its_threads_back_whichever_threads_call(run_python):
    script = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np, scipy.linalg, threadpoolctl, jmsf
def counts():
    libraries = threadpoolctl.threadpool_info()
    return {one["num_threads"] for one in libraries if one["user_api"] == "blas"}
before, P = counts(), np.tile(np.float32([5, 2])[:, None, None], (4096, 1, 1, 1))
with ThreadPoolExecutor(3) as pool:
    list(pool.map(jmsf.factorize, [P] * 40))
    assert counts() == before
    for limit in (1, 3):
        with threadpoolctl.threadpool_limits(limit):
            list(pool.map(jmsf.factorize, [P] * 6))
            assert counts() == {limit}
assert counts() == before
"""
    run_python("-c", script)


def test_importing_jmsf_does_not_import_pytorch(run_python):
    run_python("-c", "import sys, jmsf.numpy, jmsf.cli.main; assert 'torch' not in sys.modules")


def test_a_gradient_leaks_no_tracer():
    with jax.checking_leaks():
        slope = jax.grad(lambda P: jmsf.factorize(P).factor[0])(np.array([5.0, 2]))
    np.testing.assert_allclose(slope, [1 / 3, -1 / 3])
