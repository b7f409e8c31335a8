"""Postfactors for batches, under JAX's transformations, and for other banks than SA4."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import jmsf
from jmsf import analysis, design
from jmsf.design import losses, postfactor_search

from references import CL, GHM, SA4, canonical, error, product, sa4_family

FAMILY = sa4_family(np.linspace(2, 20, 6))
TURNED = FAMILY @ scipy.stats.ortho_group.rvs(2, 6, random_state=0)[:, None]


def recipe():
    return losses.symmetry() + losses.sum_rules() + 0.1 * losses.smoothness()


def lowpass_of(H):
    return design.optimize_postfactor(H, recipe()).lowpass


@pytest.mark.parametrize(
    "function",
    [lowpass_of, jax.jit(jax.vmap(lowpass_of)), lambda H: lowpass_of(H.reshape(2, 3, 4, 2, 2))],
)
@pytest.mark.first_case_in_ci
def test_each_factor_of_a_batch_is_recovered(function):
    assert error(function(TURNED).reshape(FAMILY.shape), FAMILY).max() < 1e-11


def test_a_large_batch_goes_in_blocks_and_an_empty_one_stays_empty(monkeypatch):
    monkeypatch.setattr(postfactor_search, "_HOST_CHUNK", 2)
    found = design.optimize_postfactor(TURNED[:5], losses.sum_rules())
    assert error(found.lowpass, FAMILY[:5]).max() < 1e-11
    assert found.angle.shape == found.misfit.shape == (5,) and found.history.shape[1] < 50
    assert design.optimize_postfactor(TURNED[:0], losses.sum_rules()).loss.shape == (0,)


def test_single_precision_stays_single():
    found = lowpass_of(TURNED.astype(np.float32))
    assert found.dtype == np.float32 and error(found, FAMILY).max() < 1e-4


def test_it_compiles_once_for_a_loss_and_a_shape(compilations):
    lowpass_of(TURNED[0])
    first = len(compilations)
    assert error(lowpass_of(TURNED[1]), FAMILY[1]) < 1e-11
    assert 0 < first == len(compilations)


def test_a_loss_may_read_what_changes_between_calls_or_is_traced():
    def loss(lowpass):
        return ((lowpass - sign * SA4) ** 2).sum()

    for sign in (1, -1):
        assert error(design.optimize_postfactor(SA4, loss, starts=4).lowpass, sign * SA4) < 1e-11
    towards = lambda H, C: design.optimize_postfactor(H, losses.distance(C), starts=4).lowpass  # noqa: E731
    assert error(jax.vmap(towards)(TURNED, -FAMILY), -FAMILY).max() < 1e-11


def test_an_optax_optimizer_takes_a_batch_too():
    found = design.optimize_postfactor(
        TURNED, losses.sum_rules(), optimizer=optax.lbfgs(), steps=30
    )
    assert error(found.lowpass, FAMILY).max() < 1e-7


def test_the_gradient_is_that_of_procrustes_closed_form():
    rng = np.random.default_rng(0)
    H, target, weights = rng.normal(size=(3, 4, 3, 3))

    def closed_form(H, target):
        left, _, right = jnp.linalg.svd(jnp.einsum("kab,kac->bc", H, target))
        return (H @ left @ right * weights).sum()

    def by_descent(H, target):
        return (design.optimize_postfactor(H, losses.distance(target)).lowpass * weights).sum()

    found, wanted = (jax.grad(f, (0, 1))(H, target) for f in (by_descent, closed_form))
    np.testing.assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "options"),
    [
        (recipe(), {"average": True}),
        (losses.stopband_energy(), {}),
        (losses.balancing(2) + losses.gmp() + losses.sum_rules(2), {"delays": 1}),
    ],
)
@pytest.mark.filterwarnings("ignore:The best postfactor")
@pytest.mark.first_case_in_ci
def test_a_gradient_flows_back_to_the_product_filter(loss, options):
    rng = np.random.default_rng(1)
    P = product(SA4 + 0.02 * rng.normal(size=SA4.shape))
    P[0] += 0.05 * np.eye(2)
    change = product(rng.normal(size=SA4.shape))

    def total(step):
        H = jmsf.factorize(P + step * change).factor
        return jnp.sin(design.optimize_postfactor(H, loss, **options).lowpass).sum()

    assert jax.grad(total)(0.0) == pytest.approx(float(total(1e-6) - total(-1e-6)) / 2e-6, rel=1e-5)


def test_averaging_is_as_good_as_the_papers_closed_form():
    sizes = np.geomspace(81, 15_400, 40).astype(int)
    H = np.asarray(jmsf.factorization.bauer_rows(product(SA4), 15_400))[sizes - 1]
    with warnings.catch_warnings(action="error"):
        found = design.optimize_postfactor(H, recipe(), average=True).lowpass
        assert (error(found, SA4) < 1.1 * error(design.exact_sa4(H), SA4)).all()


@pytest.mark.parametrize("name", ["coding_gain", "gmp", "balancing", "stopband_energy"])
def test_a_loss_judges_the_bank_that_the_user_will_get(name):
    loss = jax.jit(getattr(losses, name)())
    without_a_prefilter = loss(SA4)
    found = design.optimize_postfactor(canonical(SA4), loss)
    assert error(found.lowpass, SA4) < 1e-8
    assert found.loss < without_a_prefilter - 0.4 and loss(SA4) == without_a_prefilter
    if name != "coding_gain":  # for which a bare lowpass filter gives a bound
        assert found.loss == pytest.approx(float(loss(jmsf.complete(found.lowpass))), abs=1e-12)


@pytest.mark.parametrize(
    "name", ["ghm", "cl", "cl3", "alpert3", pytest.param("alpert5", marks=pytest.mark.slow)]
)
def test_the_manuals_recipe_recovers_other_banks(name):
    true = np.asarray(jmsf.bank(name).lowpass)
    H = jmsf.factorize(product(true)).factor
    H = design.reflect_zeros(H, [0.268]) if name == "cl3" else H
    signs, order = analysis.symmetry(name).scaling, analysis.approximation_order(name)
    with warnings.catch_warnings(action="error"):
        loss = losses.symmetry(signs) + losses.sum_rules(order)
        found = design.optimize_postfactor(H, loss, delays=int(name == "cl"))
    assert error(found.lowpass, true) < 1e-11 and found.misfit < 1e-11


@pytest.mark.parametrize("name", ["ghm", "cl", "cl3", "sa4", "alpert4", "bior2.2", "bih52s"])
def test_the_symmetry_loss_agrees_with_the_analysis(name):
    signs = analysis.symmetry(name).scaling
    assert losses.symmetry(signs)(name) < 1e-20
    noise = np.random.default_rng(0).normal(size=jmsf.bank(name).lowpass.shape)
    assert 1e-5 < losses.symmetry(signs)(jmsf.bank(name).lowpass + 0.01 * noise) < 0.02
    if len(signs) > 1:
        assert losses.symmetry([*signs[:-1], -signs[-1]])(name) > 0.1


@pytest.mark.parametrize("name", ["ghm", "alpert3"])
def test_a_result_that_misses_a_constraint_says_so(name):
    H = jmsf.factorize(jmsf.product_filter(jmsf.bank(name).lowpass)).factor
    with pytest.warns(UserWarning, match=r"misses .*sum_rules\(\) by"):
        assert design.optimize_postfactor(H, recipe()).misfit > 1e-3


def test_a_warning_names_the_member_and_counts_the_averaging():
    H = np.stack([canonical(SA4), canonical(GHM)])
    with pytest.warns(
        UserWarning, match=r"averaging by .* 1 of the factors, first at index \(1,\)"
    ):
        design.optimize_postfactor(H, losses.smoothness(), average=True)


@pytest.mark.parametrize("name", ["ghm", "cl3"])
def test_the_closed_form_warns_on_another_kind_of_factor(name):
    H = jmsf.factorize(jmsf.product_filter(jmsf.bank(name).lowpass)).factor
    with pytest.warns(UserWarning, match="not of SA4's form"):
        design.apply_angle(H)
    with warnings.catch_warnings(action="error"):
        design.apply_angle(canonical(SA4), 0.3)


def test_a_postfactor_takes_batches_of_factors_angles_and_reflections():
    angles, reflect = np.linspace(0, 3, 6), np.arange(6) % 2 == 0
    cos, sin, last = np.cos(angles), np.sin(angles), np.where(reflect, -1, 1)
    U = np.moveaxis(np.array([[cos, sin], [-last * sin, last * cos]]), -1, 0)
    module = design.Postfactor(angles[:, None], reflect=reflect)
    np.testing.assert_allclose(module(FAMILY), FAMILY @ U[:, None], atol=1e-15)
    np.testing.assert_allclose(design.Postfactor(0.0, average=True)(FAMILY), FAMILY, atol=1e-15)
    each = jax.vmap(lambda angle, flip: design.Postfactor(angle, reflect=flip)(CL))
    np.testing.assert_allclose(each(angles, reflect), CL @ U[:, None], atol=1e-15)
    with pytest.raises(ValueError, match="do not broadcast"):
        module(FAMILY[:4])


@pytest.mark.parametrize("name", ["symmetry", "sum_rules", "gmp", "coding_gain", "distance"])
def test_a_loss_gives_a_number_for_each_member_of_a_batch(name):
    loss = losses.distance(SA4) if name == "distance" else getattr(losses, name)()
    found = (1 + 2 * loss)(TURNED.reshape(3, 2, 4, 2, 2))
    np.testing.assert_allclose(found.ravel(), [1 + 2 * loss(H) for H in TURNED], rtol=1e-12)
    banks = jax.vmap(lambda t: jmsf.bank("sa4", t=t))(np.array([3.0, 5]))
    assert loss(banks)[1] == pytest.approx(float(loss(jmsf.bank("sa4", t=5))), abs=1e-12)
