"""A batch of banks gives what a loop over its banks gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmsf
from jmsf import analysis, design

T = np.array([5.0, 7, 9])
BANKS = jmsf.bank("sa4", t=T)
X = np.random.default_rng(0).normal(size=(3, 16, 32))


def assert_trees_close(found, wanted):
    for pair in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-12, strict=True)


def stacked(trees, axis=0):
    return [np.stack(x, axis) for x in zip(*map(jax.tree.leaves, trees), strict=True)]


def batch_of(*names):
    banks = [jmsf.bank(name, prefilter="balance") for name in names]
    taps = max(bank.taps for bank in banks)
    fields = "lowpass", "highpass"
    padded = lambda x: np.pad(x, ((0, taps - len(x)), (0, 0), (0, 0)))  # noqa: E731
    return jmsf.FilterBank(*(np.stack([padded(getattr(b, f)) for b in banks]) for f in fields))


PAIRS = {
    "wavedec": (lambda x, b: jmsf.wavedec(x[..., 0, :], b, level=2), jmsf.waverec),
    "nonexpansive": (lambda x, b: jmsf.wavedec(x[..., 0, :], b, "nonexpansive", 2), jmsf.waverec),
    "wavedec2": (lambda x, b: jmsf.wavedec2(x, b, "periodization", 1), jmsf.waverec2),
    "dwt": (lambda x, b: jmsf.dwt(x[..., 0, :], b), lambda c, b: jmsf.idwt(*c, b)),
    "swt": (lambda x, b: jmsf.swt(x[..., 0, :], b, 2), jmsf.iswt),
    "swt2": (lambda x, b: jmsf.swt2(x, b, 1), jmsf.iswt2),
    "packets": (lambda x, b: jmsf.packets(x[..., 0, :], b, 2), jmsf.from_packets),
}


@pytest.mark.parametrize("name", PAIRS)
def test_each_signal_is_transformed_by_its_own_bank(name):
    forward, inverse = PAIRS[name]
    coeffs = forward(X, BANKS)
    with jmsf.executor("numpy"):
        assert_trees_close(coeffs, stacked(map(forward, X, BANKS)))
    assert_trees_close(inverse(coeffs, BANKS), X if name.endswith("2") else X[:, 0])


@pytest.mark.parametrize("name", PAIRS)
def test_one_signal_is_transformed_by_every_bank(name):
    forward, inverse = PAIRS[name]
    coeffs = forward(X[0], BANKS)
    with jmsf.executor("numpy"):
        assert_trees_close(coeffs, stacked(forward(X[0], bank) for bank in BANKS))
    wanted = X[0] if name.endswith("2") else X[0, 0]
    assert_trees_close(inverse(coeffs, BANKS), np.stack([wanted] * 3))


def test_the_batch_broadcasts_against_the_axes_that_are_not_transformed():
    banks, x = batch_of("ghm", "sa4", "cl"), X.transpose(1, 2, 0)  # (signals, time, banks)
    coeffs = jmsf.wavedec(x, banks, level=2, axis=1)
    with jmsf.executor("numpy"):
        assert_trees_close(
            coeffs, stacked(map(jmsf.wavedec, X, banks, ["symmetric"] * 3, [2] * 3), -1)
        )
    assert_trees_close(jmsf.waverec(coeffs, banks), x)
    every_pair = jmsf.wavedec(X[0, :5], banks[:, None], level=1)
    assert_trees_close(every_pair, stacked(jmsf.wavedec(X[0, :5], b, level=1) for b in banks))
    assert_trees_close(jmsf.wavedec(X, banks[:1], level=1), jmsf.wavedec(X, banks[0], level=1))


@pytest.mark.any_executor
def test_the_inverses_over_all_axes_leave_out_those_of_the_banks():
    thrice = np.stack([X[0]] * 3)
    assert_trees_close(jmsf.idwtn(jmsf.dwtn(X[0], BANKS), BANKS), thrice)
    assert_trees_close(jmsf.iswtn(jmsf.swtn(X[0], BANKS, 1), BANKS), thrice)
    assert_trees_close(jmsf.waverecn(jmsf.wavedecn(X[0], BANKS, level=1), BANKS), thrice)


def test_banks_of_odd_length_carry_their_ends_without_extra_coefficients():
    signs = np.array([1.0, -1])[:, None, None, None]
    cl = jmsf.bank("cl")
    banks = jmsf.FilterBank(cl.lowpass, signs * cl.highpass, prefilter=cl.prefilter)
    coeffs = jmsf.wavedec(X[0, :2], banks, "nonexpansive", 2)
    wanted = [jmsf.wavedec(x, b, "nonexpansive", 2) for x, b in zip(X[0], banks, strict=False)]
    assert_trees_close(coeffs, stacked(wanted))
    assert_trees_close(jmsf.waverec(coeffs, banks), X[0, :2])


@pytest.mark.parametrize("kind", ["vector", "scalar"])
@pytest.mark.twin_in_ci
def test_each_signal_is_thresholded_against_its_own_banks_noise(kind):
    banks, sigma = jmsf.bank(BANKS, prefilter="repeated_row"), np.array([0.2, 0.3, 0.5])

    def shrunk(x, bank, sigma):
        return jmsf.threshold(jmsf.wavedec(x, bank, level=2), bank, sigma, kind=kind, rule="soft")

    found = shrunk(X[:, 0], banks, sigma[:, None])
    with jmsf.executor("numpy"):
        assert_trees_close(found, stacked(map(shrunk, X[:, 0], banks, sigma)))
    assert 0 < np.mean(found[2] == 0) < 1


def test_an_empty_batch_gives_empty_bands():
    coeffs = jmsf.wavedec(X[0, 0], BANKS[:0], "nonexpansive", 1)
    assert coeffs[1].shape == (0, 16) and jmsf.waverec(coeffs, BANKS[:0]).shape == (0, 32)


@pytest.mark.any_executor
def test_a_mismatch_is_refused_with_its_cause():
    with pytest.raises(ValueError, match=r"the signals, \(3, 16\), and that of the banks, \(3,\)"):
        jmsf.wavedec(X, BANKS)
    coeffs = jmsf.wavedec(X[:, 0], BANKS)
    with pytest.raises(ValueError, match=r"batch of banks of shape \(3,\), and this is a single"):
        jmsf.waverec(coeffs, BANKS[0])
    with pytest.raises(ValueError, match="other filters"):
        jmsf.waverec(coeffs, BANKS[::-1])
    with pytest.raises(ValueError, match=r"2 are not, first at index \(0,\)"):
        jmsf.wavedec(X[:, 0], batch_of("ghm", "sa4", "ghm"), "nonexpansive")


@pytest.mark.any_executor
@pytest.mark.parametrize(
    "taker",
    [
        analysis.approximation_order,
        analysis.balancing_order,
        analysis.function_values,
        analysis.sobolev_exponent,
        analysis.summarize,
        analysis.symmetry,
        design.Lattice,
        design.Lifting,
        jmsf.plot.functions,
        jmsf.plot.responses,
    ],
)
def test_whatever_takes_one_bank_says_so(taker):
    with pytest.raises(ValueError, match=rf"{taker.__name__} takes one bank, not a batch"):
        taker(BANKS)


@pytest.mark.any_executor
@pytest.mark.parametrize(
    "measure",
    [
        analysis.coding_gain,
        analysis.orthogonality_defect,
        analysis.reconstruction_defect,
        lambda bank: analysis.frequency_response(bank, np.linspace(0, 3, 5)),
        lambda bank: jmsf.noise_covariances(bank, 2),
    ],
)
def test_a_measure_has_a_value_for_each_bank(measure):
    banks = batch_of("ghm", "sa4_exact", "cl")
    assert_trees_close(measure(banks), stacked(map(measure, banks)))


@pytest.mark.any_executor
def test_a_batch_is_indexed_and_printed():
    banks = jmsf.bank("sa4", t=np.arange(5.0, 11).reshape(2, 3))
    assert len(banks) == 2 and "a batch of shape (2, 3), r = 2, 4 taps, orthogonal" in repr(banks)
    assert_trees_close(banks[1, -1], jmsf.bank("sa4", t=10.0))
    assert_trees_close(banks[..., 0], jmsf.bank("sa4", t=np.array([5.0, 8])))
    assert_trees_close(jax.jit(lambda b, i: b[i])(BANKS, 2), BANKS[2])
    with pytest.raises(IndexError):
        banks[2]
    with pytest.raises(TypeError, match="a single bank"):
        banks[0, 0][0]


def energy(t, x):
    bands = jmsf.wavedec(x, jmsf.bank("sa4", t=t), "periodization", 2)
    return (bands[1] ** 2).sum() + (bands[2] ** 2).sum()


@pytest.mark.any_executor
@pytest.mark.parametrize("function", [energy, jax.vmap(energy)], ids=["batch", "vmap"])
def test_a_bank_for_each_signal_is_no_grouped_convolution(function):
    """Whose time on a CPU grows with the square of the batch."""
    traced = jax.jit(jax.value_and_grad(lambda t: function(t, X[:, 0]).sum()))
    assert "stablehlo.convolution" not in traced.lower(T).as_text()
    differences = [
        (energy(t + 1e-5, x) - energy(t - 1e-5, x)) / 2e-5 for t, x in zip(T, X[:, 0], strict=True)
    ]
    np.testing.assert_allclose(traced(T)[1], differences, rtol=1e-5)


@pytest.mark.any_executor
def test_a_second_derivative_passes_through_a_loop_of_transforms():
    def looped(t):
        return jax.lax.scan(lambda total, x: (total + energy(t, x) ** 2, None), 0.0, X[:2, 0])[0]

    slope = jax.jit(jax.grad(looped))
    curvature = jax.jit(jax.grad(slope))(jnp.asarray(6.0))
    np.testing.assert_allclose(curvature, (slope(6 + 1e-5) - slope(6 - 1e-5)) / 2e-5, rtol=1e-5)
