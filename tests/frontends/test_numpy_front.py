"""`jmsf.numpy` has every name of `jmsf`, and needs no set-up."""

import importlib
import inspect
import pickle

import jax
import jedi
import numpy as np
import pytest
import pywt

import jmsf
import jmsf.numpy as jmsf_numpy

from references import SA4, canonical, error, product

PARTS = ["", ".factorization", ".analysis", ".design", ".design.losses", ".io", ".plot"]


@pytest.fixture(autouse=True)
def _without_x64():
    with jax.enable_x64(False):
        yield
        assert not jax.enable_x64.value


def assert_own_doubles(result):
    assert jax.tree.leaves(result)
    for leaf in jax.tree.leaves(result):
        assert type(leaf) is np.ndarray and leaf.flags.writeable
        assert leaf.dtype in (float, complex, np.int32, bool)


@pytest.mark.parametrize("part", PARTS)
def test_it_has_the_same_names_and_arguments(part):
    ours, theirs = (importlib.import_module(name + part) for name in ("jmsf.numpy", "jmsf"))
    assert ours.__all__ == theirs.__all__
    for name in ours.__all__:
        mine, other = getattr(ours, name), getattr(theirs, name)
        if inspect.ismodule(other):
            assert mine.__name__ == other.__name__.replace("jmsf", "jmsf.numpy")
        elif inspect.isfunction(other):
            assert inspect.signature(mine) == inspect.signature(other)
            assert mine is not other or name == "executor"
            assert pickle.loads(pickle.dumps((mine, other))) == (mine, other)


def test_editors_complete_its_names_and_arguments():
    project = jedi.Project(jmsf.__path__[0] + "/..")

    def script(line):
        return jedi.Script(f"import jmsf.numpy as jmsf\n{line}", project=project)

    assert set(jmsf.__all__) <= {found.name for found in script("jmsf.").complete()}
    assert [found.name for found in script("jmsf.design.losses.sob").complete()] == ["sobolev"]
    assert script("jmsf.factorize(").get_signatures()[0].params[1].name == "solver"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("executor", ["numpy", "xla"])
def test_a_factor_has_double_precision(executor):
    with jmsf_numpy.executor(executor):
        solution = jmsf_numpy.factorize(jmsf_numpy.product_filter(jmsf_numpy.bank("sa4").lowpass))
    assert_own_doubles((solution, solution.ok))
    assert isinstance(solution, jmsf.Solution) and error(solution.factor, canonical(SA4)) < 1e-13
    assert jmsf_numpy.factorize(np.array([5, 2], np.float32)).factor.dtype == np.float32


@pytest.mark.filterwarnings("error")
def test_objects_and_their_methods_keep_double_precision(tmp_path):
    design, known = jmsf_numpy.design, jmsf_numpy.bank("sa4")
    bank = jmsf_numpy.FilterBank(known.lowpass, known.highpass, name="mine")
    assert isinstance(bank, jmsf_numpy.FilterBank) and isinstance(bank, jmsf.FilterBank)
    jmsf_numpy.io.save_bank(tmp_path / "bank.json", bank)
    banks = bank, jmsf_numpy.io.load_bank(tmp_path / "bank.json"), design.Lattice(bank, 6)()
    assert all(jmsf_numpy.analysis.orthogonality_defect(one) < 1e-14 for one in banks)
    loss = design.losses.distance(SA4) + 2 * design.losses.sum_rules()
    turn = design.Postfactor(0.1)
    assert_own_doubles((banks, bank.analysis, turn, turn(SA4), turn.matrix))
    assert_own_doubles(jmsf_numpy.Prefilter(np.eye(2)[None], np.eye(2)[None]))
    assert isinstance(loss(bank), float) and loss(bank) < 1e-28
    H = jmsf_numpy.factorize(product(SA4)).factor
    found = design.optimize_postfactor(H, design.losses.distance("sa4"), starts=2)
    assert_own_doubles((found, found.angle))
    assert np.abs(found.lowpass - SA4).max() < 1e-10


@jmsf.executor("xla")
def test_calls_in_both_precisions_can_take_turns():
    for front, dtype in ((jmsf, np.float32), (jmsf_numpy, np.float64), (jmsf, np.float32)):
        x = np.arange(90, dtype=dtype)
        np.testing.assert_allclose(front.idwt(*front.dwt(x, "db2"), "db2"), x, atol=1e-4)


def test_editing_a_result_changes_neither_the_input_nor_the_catalog():
    x = np.ones(8)
    jmsf_numpy.wavedec(x, "haar", level=0)[0][:] = 0
    jmsf_numpy.bank("haar").lowpass[:] = 0
    assert x.all() and jmsf_numpy.bank("haar").lowpass.all()


@pytest.mark.parametrize(("suffix", "shape"), [("", (100,)), ("2", (30, 44)), ("n", (12, 14, 16))])
def test_pywavelets_takes_its_bands(suffix, shape):
    x = np.random.default_rng(0).normal(size=shape)
    coeffs = getattr(jmsf_numpy, "wavedec" + suffix)(x, "db2", level=2)
    theirs = getattr(pywt, "wavedec" + suffix)(x, "db2", level=2)
    assert isinstance(coeffs, jmsf_numpy.Coefficients)
    np.testing.assert_allclose(getattr(pywt, "waverec" + suffix)(coeffs, "db2"), x, atol=1e-13)
    packed = [pywt.coeffs_to_array(bands)[0] for bands in (coeffs, theirs)]
    np.testing.assert_allclose(*packed, atol=1e-13)
    shrunk = [jax.tree.map(lambda band: pywt.threshold(band, 1), c) for c in (coeffs, theirs)]
    ours = getattr(jmsf_numpy, "waverec" + suffix)(shrunk[0], "db2")
    np.testing.assert_allclose(
        ours, getattr(pywt, "waverec" + suffix)(shrunk[1], "db2"), atol=1e-13
    )


def test_its_coefficients_remember_their_origin():
    coeffs = jmsf_numpy.threshold(jmsf_numpy.wavedec(np.ones(37), "sa4", "per", 2), "sa4", 1)
    np.testing.assert_allclose(jmsf_numpy.waverec(coeffs.copy(), "sa4"), np.ones(37), atol=1e-14)
    with pytest.raises(ValueError, match="do not fit the bank"):
        jmsf_numpy.waverec(pickle.loads(pickle.dumps(coeffs)), "ghm")


def test_a_subclass_of_a_fronts_class_is_refused():
    with pytest.raises(TypeError, match=r"Subclass jmsf\.FilterBank"):
        type("Mine", (jmsf.numpy.FilterBank,), {})
