import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jmsf
import jmsf.numpy
from jmsf import design
from jmsf.design import losses

from references import SA4, half_band_family, product


def least_stopband_energy(taps, moments, edge):
    """The energy is linear in P, so a linear program on a fine grid gives it."""
    lags, grid = np.arange(1.0, taps, 2), np.linspace(0, np.pi - 0.01 * moments, 4001)
    size = np.cos(grid / 2) ** (2 * moments)  # of P near pi, so that the solver's slack is relative
    flat = lags ** (2 * np.arange(moments)[:, None])
    found = scipy.optimize.linprog(
        -2 * np.sin(lags * edge) / lags / np.pi,
        -2 * np.cos(np.outer(grid, lags)) / size[:, None] ** 0.5,
        1 / size**0.5,
        *((flat, np.eye(moments)[0] / 2) if moments else (None, None)),
        bounds=(None, None),
    )
    return 1 - edge / np.pi + found.fun


@pytest.mark.parametrize(
    ("taps", "moments"), [(10, 0), pytest.param(14, 2, marks=pytest.mark.slow)]
)
@pytest.mark.first_case_in_ci
def test_it_reaches_the_linear_programs_optimum_in_any_units(taps, moments):
    family, start = half_band_family(taps, moments)
    units, edge = np.geomspace(1e-5, 1e5, len(start)), 0.65 * np.pi
    found = design.optimize_product_filter(
        lambda x: family(x["odd"] * units),
        {"odd": start},
        1e-6 * losses.stopband_energy(edge),
        jmsf.Structured([(np.pi, moments)]) if moments else None,
    )
    assert 1e6 * found.loss == pytest.approx(least_stopband_energy(taps, moments, edge), rel=3e-3)
    np.testing.assert_allclose(family(found.parameters["odd"] * units), found.product_filter)
    np.testing.assert_allclose(jmsf.product_filter(found.factor), found.product_filter, atol=1e-13)
    assert found.loss == found.history.min() < found.history[0]


@pytest.mark.slow
def test_imposed_zeros_give_the_descent_no_room_to_turn_p_negative():
    loss, solver = losses.stopband_energy(0.6 * np.pi), jmsf.Structured([(np.pi, 2)])
    found = design.optimize_product_filter(*half_band_family(14, 2), loss, solver)
    assert found.loss == pytest.approx(least_stopband_energy(14, 2, 0.6 * np.pi), rel=3e-3)
    np.testing.assert_allclose(
        product(found.factor[:, None, None]).ravel(), found.product_filter, 0, 1e-14
    )


@pytest.mark.slow
def test_it_reaches_the_lattices_coding_gain():
    loss = losses.coding_gain(3)
    found = design.optimize_product_filter(*half_band_family(8, 0), loss)
    np.testing.assert_allclose(found.loss, design.optimize_bank("db4", loss, starts=1).loss, 1e-5)


def test_a_complex_family_in_single_precision_goes_to_the_boundary():
    family = lambda x: jnp.stack([1, x[0] + 1j * x[1]])  # noqa: E731
    loss = lambda h: -(h[0] * h[1].conj() * (3 - 4j)).real  # noqa: E731
    found = design.optimize_product_filter(family, np.zeros(2, np.float32), loss)
    assert found.factor.dtype == np.complex64 and found.parameters.dtype == np.float32
    # Along the boundary the loss is flat, so its rounding hides a step of up to sqrt(eps) there.
    np.testing.assert_allclose(found.parameters, [0.3, 0.4], atol=1e-4)
    np.testing.assert_allclose([np.hypot(*found.parameters), found.loss], [0.5, -2.5], rtol=1e-6)


@pytest.mark.slow
def test_a_matrix_family_may_choose_its_postfactor_inside_the_loss():
    family = lambda odd: jnp.zeros((4, 2, 2)).at[0].set(np.eye(2)).at[1::2].set(odd)  # noqa: E731
    energy = losses.stopband_energy(prefilter="haar")
    found = design.optimize_product_filter(
        family, 0.8 * product(SA4)[1::2], lambda H: design.optimize_postfactor(H, energy).loss
    )
    bank = jmsf.complete(design.optimize_postfactor(found.factor, energy).lowpass)
    assert energy(bank) == pytest.approx(float(found.loss)) and found.loss < energy("sa4") / 10


@pytest.mark.parametrize(
    ("family", "start", "cause"),
    [
        (lambda x: jnp.append(1, x), [0.7], "The start has no factor"),
        (*half_band_family(8, 2), "Structured"),
        (lambda x: jnp.array([5.0, 2]), [0.1], "does not change"),
        (lambda x: jnp.append(1, x), [np.nan], "NaN"),
        (lambda x: jnp.append(1, x), [0.1j], "must be real"),
        (lambda x: x * jnp.ones((3, 1, 1, 1)), [1.0], "one P"),
    ],
)
def test_bad_requests_are_named(family, start, cause):
    with pytest.raises(ValueError, match=cause):
        design.optimize_product_filter(family, start, losses.stopband_energy())


def test_a_family_is_half_band_and_keeps_the_zeros_with_as_many_parameters_as_are_free():
    for bank, taps, rules, count in (
        ("haar", 12, 0, 6),
        ("db6", 20, 6, 4),
        ("ghm", 6, 2, 8),
        ("donovan3", 4, 1, 15),
    ):
        family = jmsf.numpy.design.HalfBand(bank, taps, rules)
        P = family(family.start + 1e-6 * np.random.default_rng(0).normal(size=(3, count)))
        assert jmsf.is_half_band(P).all() and jmsf.factorize(P, family.solver).ok.all()
        assert [z.chains for z in jmsf.circle_zeros(P[0])] == [(rules,)] * bool(rules)
    only = design.HalfBand("db4", sum_rules=4)
    np.testing.assert_allclose(only(only.start), product(jmsf.bank("db4").lowpass), atol=1e-13)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(("db2", 7), "even"), (("db2", 8, 3), "has 2 sum rules"), (("db4", 6, 4), "Allow more taps")],
)
def test_a_family_that_cannot_exist_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        design.HalfBand(*arguments)


@pytest.mark.slow
def test_each_member_of_a_batch_reaches_its_own_linear_programs_optimum_or_fails_alone():
    family, lags = design.HalfBand("haar", 12), np.arange(12)
    R = np.array([[0.95], [0.6], [np.nan], [0.9]]) ** lags * np.cos([[0], [0.5], [0], [1.2]] * lags)

    def adapted(R):
        loss = losses.coding_gain(1, autocorrelation=R)
        return design.optimize_product_filter(family, family.start, loss, family.solver)

    found = jax.jit(jax.vmap(adapted))(R * np.array([[1], [1e-12], [1], [1e9]]))
    assert np.isnan(found.factor[2]).all() and np.isnan(found.loss[2])
    cosines = np.cos(np.outer(np.linspace(0, np.pi, 2048), lags[1::2]))
    for own, H in zip(R[[0, 1, 3]], np.asarray(found.factor)[[0, 1, 3], :, 0, 0], strict=True):
        best = scipy.optimize.linprog(
            -2 * own[1::2], -2 * cosines, np.ones(2048), bounds=(None, None)
        )
        assert H @ scipy.linalg.toeplitz(own) @ H == pytest.approx(1 - best.fun, abs=2e-5)
    with pytest.raises(ValueError, match="no derivative"):
        jax.eval_shape(jax.grad(lambda R: adapted(R).loss), R[0])
