import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt

import jmsf

from references import SA4

MODES = ["periodization", "symmetric", "zero"]


def signal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def assert_same_bands(found, expected):
    for ours, theirs in zip(*map(jax.tree.leaves, (list(found), expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12, rtol=0)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("name", "length"), [("db4", 101), ("bior2.4", 64), ("db3", 5)])
@pytest.mark.filterwarnings("ignore:Level value")
def test_scalar_banks_give_the_coefficients_of_pywavelets(mode, name, length):
    x, wavelet = signal(length), pywt.Wavelet(name)
    expected = pywt.wavedec(x, wavelet, mode, level=2)
    assert_same_bands(jmsf.wavedec(x, wavelet, mode, level=2), expected)
    restored = jmsf.waverec(expected, wavelet, mode)
    np.testing.assert_allclose(restored, pywt.waverec(expected, wavelet, mode), atol=1e-12)


@pytest.mark.parametrize("mode", MODES)
def test_so_they_do_in_two_dimensions_by_default_levels(mode):
    x = signal(21, 3, 14)
    expected = pywt.wavedec2(x, "db2", mode, axes=(2, 0))
    assert_same_bands(jmsf.wavedec2(x, "db2", mode, axes=(2, 0)), expected)


def test_and_in_three():
    x = signal(6, 7, 8)
    assert_same_bands(jmsf.wavedecn(x, "db2", level=1), pywt.wavedecn(x, "db2", level=1))


def test_one_level_of_sa4_is_the_papers_formula():
    x = signal(32)
    vectors = x.reshape(-1, 2) @ np.array([[1, -1], [1, 1]]) / np.sqrt(2)
    expected = sum(np.roll(vectors, 1 - k, axis=0)[::2] @ SA4[k].T for k in range(4))
    found = jmsf.wavedec(x, "sa4", "periodization", level=1)[0]
    np.testing.assert_allclose(found.reshape(-1, 2), expected, atol=1e-14)


@pytest.mark.parametrize("name", ["sa4", "ghm", "cl", "donovan3", "db4"])
def test_orthogonal_transforms_keep_energy(name):
    x = signal(64 * jmsf.bank(name).r)
    bands = jmsf.wavedec(x, name, "periodization", level=3)
    assert sum((band**2).sum() for band in bands) == pytest.approx((x**2).sum(), rel=1e-12)


def test_the_symmetric_mode_leaves_a_constant_no_details():
    assert max(abs(band).max() for band in jmsf.wavedec(np.ones(37), "sa4", level=3)[1:]) < 1e-14


@pytest.mark.parametrize(
    ("given", "returned"), [(np.uint8, np.float64), (np.float32,) * 2, (np.complex128,) * 2]
)
def test_dtypes(given, returned):
    x = np.arange(60).reshape(2, 10, 3).astype(given)
    restored = jmsf.waverec(jmsf.wavedec(x, "ghm", level=1, axis=1), "ghm")
    assert restored.dtype == returned
    np.testing.assert_allclose(restored, x, atol=1e-4)


def test_under_jit_and_vmap():
    x = signal(3, 9, 10)
    coeffs = jax.jit(jax.vmap(lambda image: jmsf.wavedec2(image, "sa4", level=1)))(x)
    assert_same_bands(coeffs, list(jmsf.wavedec2(x, "sa4", level=1)))
    for restore in (jmsf.waverec2, jax.vmap(jmsf.waverec2, (0, None))):
        np.testing.assert_allclose(restore(coeffs, jmsf.bank("sa4")), x, atol=1e-13)


@pytest.mark.any_executor
def test_gradients_for_the_signal_and_the_bank():
    def loss(x, bank):
        coeffs = jmsf.wavedec(x, bank, level=2)
        return (jmsf.waverec(jax.tree.map(jnp.sin, coeffs), bank) ** 2).sum()

    point = jnp.asarray(signal(19)), jmsf.bank("ghm")
    direction = jax.tree.map(lambda leaf: signal(*leaf.shape), point)
    slopes = jax.tree.map(jnp.vdot, jax.grad(loss, (0, 1))(*point), direction)
    ahead, behind = (
        jax.tree.map(lambda a, b, h=h: a + h * b, point, direction) for h in (1e-6, -1e-6)
    )
    expected = (loss(*ahead) - loss(*behind)) / 2e-6
    np.testing.assert_allclose(sum(jax.tree.leaves(slopes)), expected, 1e-6)


@pytest.mark.twin_in_ci
def test_a_round_trip_exports_for_cuda():
    round_trip = jax.jit(lambda x: jmsf.waverec2(jmsf.wavedec2(x, "sa4", level=2), "sa4"))
    exported = jax.export.export(round_trip, platforms=["cuda"])(signal(33, 20))
    assert exported.out_avals[0].shape == (33, 20)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: jmsf.wavedec(x, "sa4", level=9), "Too many levels"),
        (lambda x: jmsf.wavedec(x, "sa4", "wrap"), "Unknown mode"),
        (lambda x: jmsf.wavedec2(x, "sa4"), "Cannot transform axes"),
        (lambda x: jmsf.wavedec(x[:0], "sa4"), "empty"),
        (lambda x: jmsf.waverec(jmsf.wavedec(x, "sa4"), "ghm"), "do not fit the bank"),
        (lambda x: jmsf.waverec([x, x[:-2]], "sa4"), "do not fit the bank"),
        (lambda x: jmsf.waverec(jmsf.wavedec(x, "sa4"), "sa4", "zero"), "made in mode"),
    ],
)
def test_bad_requests_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(signal(16))


@pytest.mark.any_executor
def test_a_batch_of_volumes_in_single_precision_does_not_crash_xla(run_python, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    script = """
import jax, numpy as np, jmsf
x = np.random.default_rng(0).normal(size=(5, 32, 32, 32)).astype("f4")
forward = lambda x: jmsf.wavedecn(x, "sa4", level=2, axes=(1, 2, 3))
np.testing.assert_allclose(jax.jit(forward)(x)[0], forward(x)[0], atol=1e-4)
"""
    run_python("-c", script)
