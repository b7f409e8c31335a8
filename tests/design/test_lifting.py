import jax
import numpy as np
import pytest
import pywt
import scipy.stats

import jmsf
from jmsf import analysis, design
from jmsf.design import losses
from jmsf.design.descent import Problem

X = np.random.default_rng(0).normal(size=48)
SYMMETRIC = ["haar", "bior2.2", "bior4.4", "sa4", "cl", "ghm", "bih52s", "bighm6", "alpert3"]


def at_random(lifting, seed, size=0.4):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: size * rng.normal(size=x.shape), lifting)()


def dual(bank):
    prefilter = jmsf.Prefilter(bank.prefilter.post.mT, bank.prefilter.pre.mT)
    filters = bank.dual_lowpass, bank.dual_highpass, bank.lowpass, bank.highpass
    return jmsf.FilterBank(*filters, prefilter=prefilter)


@pytest.mark.parametrize("name", [*SYMMETRIC, "db3", "bat2", "donovan3"])
def test_any_parameters_reconstruct_and_keep_what_was_asked_for(name):
    rng, start = np.random.default_rng(len(name)), jmsf.bank(name)
    if name.startswith("bi") and start.r > 1:  # whose own prefilters spoil the dual's constants
        start = jmsf.bank(name, prefilter="haar")
    tolerance = 1e3 * max(analysis.reconstruction_defect(start), 1e-14)
    for seed in range(6):
        symmetric, balanced = name in SYMMETRIC and seed % 2, seed % 3 > 0
        shape = rng.integers(1, 5, 2).tolist()
        lifting = design.Lifting(start, *shape, symmetric=symmetric, balanced=balanced)
        bank = at_random(lifting, seed)
        mode = "nonexpansive" if symmetric and name != "ghm" else "periodization"
        again = jmsf.waverec(jmsf.wavedec(X, bank, mode, 1), bank)
        np.testing.assert_allclose(again, X, atol=tolerance)
        if symmetric:
            assert analysis.symmetry(bank) == analysis.symmetry(start)
        for side in (bank, dual(bank)) if balanced else ():
            details = jmsf.wavedec(np.ones(48), side, "periodization", 2)[1:]
            assert max(abs(band).max() for band in details) < tolerance
            assert analysis.approximation_order(side) >= 1


@pytest.mark.parametrize("name", ["sa4", "cl", "bior4.4"])
def test_it_starts_as_the_bank_itself_and_then_moves(name):
    lifting = design.Lifting(name, 3, 2)
    own, same, moved = (
        np.ravel(jmsf.dwt(X, bank, "periodization"))
        for bank in (name, lifting(), at_random(lifting, 0))
    )
    np.testing.assert_allclose(same, own, atol=1e-14)
    assert abs(moved - own).max() > 0.1


def test_two_steps_on_the_lazy_bank_give_the_five_three():
    lazy = design.Lifting(jmsf.FilterBank([1, 0], [0, 1]), 2, 2, symmetric=True)
    weights = np.reshape([-0.5, -0.5, 0.25, 0.25], (2, 2, 1, 1))
    bank = jax.tree.unflatten(jax.tree.structure(lazy), [weights, lazy.scales])()
    np.testing.assert_allclose(8 * bank.lowpass.ravel(), [-1, 2, 6, 2, -1, 0], atol=1e-14)


def test_huge_scales_stay_invertible():
    lifting = design.Lifting("alpert3", 1, 1)
    scales = 100 * np.stack([np.eye(3), -np.ones((3, 3))])
    bank = jax.tree.unflatten(jax.tree.structure(lifting), [lifting.weights, scales])()
    assert analysis.reconstruction_defect(bank) < 1e-10


@pytest.mark.parametrize(
    ("bank", "options", "cause"),
    [
        ("db2", {"symmetric": True}, "has none"),
        (
            jmsf.bank("sa4", prefilter="none"),
            {"balanced": True},
            "exact if they are so at the start",
        ),
        ("sa4_approximate", {}, "must reconstruct"),
        ("sa4", {"steps": 1000}, "Too large"),
    ],
    ids=range(4),
)
def test_what_lifting_cannot_keep_is_refused(bank, options, cause):
    with pytest.raises(ValueError, match=cause):
        design.Lifting(bank, **options)


def test_a_lifted_design_meets_its_constraints_on_both_sides():
    lifting = design.Lifting("haar", 2, 3)
    options = {"symmetric": True, "sum_rules": 3, "starts": 1}
    bank = design.optimize_bank(lifting, losses.coding_gain(2), **options).bank
    assert analysis.approximation_order(bank) >= 3 <= analysis.approximation_order(dual(bank))
    assert analysis.symmetry(bank) and analysis.reconstruction_defect(bank) < 1e-13


def test_the_random_starts_of_a_lifting_stay_near_it(monkeypatch):
    """Their spread is 0.1, and not the 0.4 of a lattice's angles."""
    starts, begin = [], Problem.point_after_fitting
    monkeypatch.setattr(
        Problem, "point_after_fitting", lambda *given: starts.append(given[1]) or begin(*given)
    )
    loss = losses.Loss(lambda bank: (bank.lowpass**2).sum())
    design.optimize_bank(design.Lifting("sa4"), loss, steps=1, starts=3)
    assert not starts[0].any() and 0.07 < starts[-1].std() < 0.14


def test_the_command_lifts_a_bank_for_the_users_signal(command, tmp_path):
    seen, unseen = np.cumsum(np.cumsum(np.random.default_rng(0).normal(size=(2, 4096)), 1), 1)
    np.save(tmp_path / "seen.npy", seen)
    run = command(
        "design haar --lifting 1 --data seen.npy --rate 1 --starts 1 --steps 20 -o b.json"
    )
    assert run.code == 0, run.err
    found = jmsf.io.load_bank(tmp_path / "b.json")
    before, after = (analysis.rate_distortion(unseen, bank, 1) for bank in ("haar", found))
    assert after > before + 3
    assert "Give each with --data" in command("design --loss rate-distortion -o c.json").err


def test_rate_and_distortion_are_those_of_a_plain_implementation():
    image, step = pywt.data.aero()[:192, :256].astype(float), 20
    coeffs = pywt.wavedec2(image, "db2", "periodization", 5)
    indices = jax.tree.map(lambda c: np.sign(c) * np.floor(abs(c) / step + 0.3), coeffs)
    counts = [np.unique(band, return_counts=True)[1] for band in jax.tree.leaves(indices)]
    rate = sum(own.sum() * scipy.stats.entropy(own, base=2) for own in counts) / image.size
    rebuilt = pywt.waverec2(jax.tree.map(lambda k: k * step, indices), "db2", "periodization")
    psnr = 10 * np.log10(255**2 / np.mean((rebuilt - image) ** 2))
    assert analysis.rate_distortion(image, "db2", rate) == pytest.approx(psnr, abs=0.01)
    tiny = analysis.rate_distortion(1e-200 * image, "db2", rate, peak=255e-200)
    assert tiny == pytest.approx(psnr, abs=0.01)


def test_the_loss_follows_the_measure():
    image = pywt.data.ascent()[:256, :256]
    loss, reference = losses.rate_distortion(image), analysis.rate_distortion(image, "bior4.4")
    for name in ("haar", "db4", "ghm"):
        lost = np.mean(reference - analysis.rate_distortion(image, name))
        assert abs(loss(name) - lost) < 0.2


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.ones((64, 64)), "too plain"),
        ([np.ones(64), np.ones((64, 64))], "signals or images"),
        (np.arange(8), "16 samples"),
        (np.full(64, np.nan), "NaN"),
    ],
    ids=range(4),
)
def test_data_that_cannot_be_trained_on_is_refused(data, cause):
    with pytest.raises(ValueError, match=cause):
        losses.rate_distortion(data)


@pytest.mark.parametrize("mode", ["periodization", "nonexpansive"])
def test_photo2_is_exact_and_ahead_of_the_scaled_nine_seven(mode):
    image, bank, rival = pywt.data.ascent(), jmsf.bank("photo2"), jmsf.bank("bior4.4")
    again = jmsf.waverec2(jmsf.wavedec2(image / 255, bank, mode, 4), bank)
    np.testing.assert_allclose(again, image / 255, atol=1e-13)
    for side in (bank, dual(bank)):
        assert analysis.approximation_order(side, tolerance=1e-14) == 1
    filters = 1.08 * rival.lowpass, rival.highpass, rival.dual_lowpass / 1.08, rival.dual_highpass
    ours, theirs = (
        analysis.rate_distortion(image, own, mode=mode) for own in (bank, jmsf.FilterBank(*filters))
    )
    assert np.mean(ours - theirs) > 0.1
