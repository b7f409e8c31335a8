import equinox as eqx
import jax
import numpy as np
import optax
import pytest
import pywt
import scipy.stats

import jmsf
from experiments.paper.printed import TABLE_2
from jmsf import design
from jmsf.design import losses

from references import CL, GHM, SA4, T, canonical, error, product, stable_batch


def test_descent_finds_sa4_without_being_told_of_it():
    loss = losses.symmetry() + losses.sum_rules() + 0.1 * losses.smoothness()
    found = design.optimize_postfactor(jmsf.factorize(TABLE_2).factor, loss)
    assert min(error(found.lowpass, SA4), error(found.lowpass, SA4 * [[1, -1], [-1, 1]])) < 1e-9
    assert found.angle == pytest.approx(np.arctan(T), abs=1e-9)
    assert found.history[-1] < found.history[0]


@pytest.mark.parametrize("r", [2, 3, 5])
@pytest.mark.parametrize("determinant", [1, -1])
def test_a_random_postfactor_is_recovered(r, determinant):
    H, U = stable_batch(r, 1, r, 3)[0], scipy.stats.special_ortho_group.rvs(r, random_state=r)
    U[0] *= determinant
    found = design.optimize_postfactor(H, losses.distance(H @ U))
    np.testing.assert_allclose(found.postfactor, U, atol=1e-8)


def test_the_module_trains_in_a_users_own_loop():
    module, optimizer = design.Postfactor(1.2, reflect=True), optax.sgd(0.2)
    state = optimizer.init(module)
    slope = eqx.filter_jit(eqx.filter_grad(lambda m: ((m(canonical(SA4)) - SA4) ** 2).sum()))
    for _ in range(60):
        change, state = optimizer.update(slope(module), state)
        module = eqx.apply_updates(module, change)
    assert module.angles[0] == pytest.approx(np.arctan(T), abs=1e-10)


def test_averaging_removes_the_first_order_error_of_an_angle():
    module = design.Postfactor(np.arctan(T) + 0.1, reflect=True, average=True)
    np.testing.assert_allclose(module(canonical(SA4)), np.cos(0.1) * SA4, atol=1e-15)


def test_the_postfactor_is_orthogonal_whatever_the_angles():
    U = design.Postfactor(np.arange(6.0), reflect=True).matrix
    np.testing.assert_allclose(U @ U.T, np.eye(4), atol=1e-15)
    assert np.linalg.det(U) == pytest.approx(-1)


def test_any_optimizer_and_a_progress_bar(capsys):
    found = design.optimize_postfactor(
        canonical(GHM), losses.distance(GHM), optimizer=optax.adam(0.1), steps=230, progress=True
    )
    assert len(found.history) == 230
    assert error(found.lowpass, GHM) < 1e-4
    assert "100%" in capsys.readouterr().err


def test_reflecting_a_zero_at_the_origin_recovers_cl():
    factor = jmsf.factorize(product(CL)).factor
    found = design.optimize_postfactor(factor, losses.distance(CL), delays=1)
    assert error(found.lowpass, CL) < 1e-10


def test_reflecting_a_complex_pair_recovers_sym4():
    sym4 = np.array(pywt.Wavelet("sym4").rec_lo)
    factor = jmsf.factorize(jmsf.product_filter(sym4)).factor
    real_zero = min(jmsf.determinant_zeros(factor), key=abs)
    complex_zero = max(jmsf.determinant_zeros(factor)[:3], key=np.imag)
    both = design.reflect_zeros(factor, [real_zero]), design.reflect_zeros(factor, [complex_zero])
    assert min(np.abs(sign * H - sym4).max() for H in both for sign in (1, -1)) < 1e-10


@pytest.mark.parametrize("complex_", [False, True])
def test_reflection_moves_zeros_and_keeps_the_product_filter(complex_):
    H = stable_batch(5, 1, 3, 2, complex_)[0]
    zero = jmsf.determinant_zeros(H)[-1]
    reflected = np.asarray(design.reflect_zeros(H, [zero]))
    assert reflected.dtype == H.dtype
    assert error(product(reflected), product(H)) < 1e-13
    assert np.abs(jmsf.determinant_zeros(reflected) - 1 / zero.conj()).min() < 1e-10


def test_a_zero_at_the_origin_goes_to_infinity():
    np.testing.assert_allclose(design.reflect_zeros([2, 1, 0], [0]), [0, 2, 1], atol=1e-15)


def test_a_bank_is_built_from_a_half_band_product_filter():
    bank = design.bank_from_product_filter(TABLE_2)
    assert jmsf.analysis.sobolev_exponent(bank) == pytest.approx(0.991933, abs=1e-5)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: design.optimize_postfactor(SA4, lambda lowpass: lowpass), "one number"),
        (lambda: design.optimize_postfactor(SA4, lambda x: np.nan * x.sum(), steps=2), "NaN"),
        (lambda: design.optimize_postfactor(SA4, losses.distance(CL)), "target has shape"),
        (lambda: design.Postfactor(np.ones(2)), "angles"),
        (lambda: design.reflect_zeros([2, 1], [0.3]), "not a zero"),
        (lambda: design.bank_from_product_filter([5, 2]), "not half-band"),
    ],
)
def test_bad_requests_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_a_symmetric_bank_at_a_double_root_has_all_its_digits():
    bank = design.bank_from_product_filter(product(CL))
    assert error(bank.lowpass, CL) < 1e-13
    assert jmsf.analysis.symmetry(bank).scaling == (1, -1)


@pytest.mark.parametrize(("name", "decimals"), [("dmey", 17), ("db20", 5), ("coif5", 4)])
def test_a_lattice_starts_near_a_table_that_is_only_nearly_orthogonal(name, decimals):
    given = jmsf.complete(np.round(pywt.Wavelet(name).rec_lo, decimals), tolerance=0.01)
    start, defect = design.Lattice(given)(), jmsf.analysis.orthogonality_defect(given)
    assert abs(start.analysis - given.analysis).max() < 10 * defect
    assert jmsf.analysis.orthogonality_defect(start) < 1e-13


def test_a_lattice_that_cannot_start_near_its_bank_refuses(monkeypatch):
    monkeypatch.setattr("jmsf.banks.polyphase._MOST_POLISHES", 1)
    with pytest.raises(ValueError, match="No lattice near dmey"):
        design.Lattice("dmey")


@pytest.mark.slow
def test_neither_units_nor_weights_nor_keys_change_the_answer_or_compile_again(compilations):
    U, counts = np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]]), []
    for seed, (unit, weight) in enumerate([(1.0, 2.0), (1e-4, 3.0), (1e3, 1e-30)]):
        target, key = (unit * SA4).astype("f"), jax.random.key(seed)
        noise = losses.Loss(lambda h, key=key: 0 * jax.random.normal(key, dtype=h.dtype))
        found = design.optimize_postfactor(
            (target @ U.T).astype("f"), weight * losses.distance(target) + noise
        )
        assert found.angle == pytest.approx(1, abs=1e-5)
        counts.append(sum("_optimized" in each["fun_name"] for each in compilations))
    assert counts == [1, 1, 1]


@pytest.mark.slow
def test_with_a_delay_the_default_starts_find_cl_from_any_postfactor():
    H = jmsf.factorize(product(CL)).factor
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 1, 2, 2)))[0] * np.resize(
        [1, -1, 1], (40, 1, 1, 2)
    )
    found = design.optimize_postfactor(H @ U, losses.symmetry() + losses.sum_rules(2), delays=1)
    assert abs(found.lowpass - jmsf.bank("cl").lowpass).max() < 1e-9
