"""Packets, and the transforms along any number of axes, beside PyWavelets'."""

import jax
import numpy as np
import pytest
import pywt

import jmsf


def signal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def assert_same(ours, theirs):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), ours, theirs)


@pytest.mark.parametrize(
    ("tree", "shape", "axes", "level"),
    [
        (pywt.WaveletPacket, (3, 24), (-1,), 3),
        (pywt.WaveletPacket, (15,), (0,), 2),
        (pywt.WaveletPacket2D, (2, 8, 12), (1, 2), 2),
        (pywt.WaveletPacketND, (4, 6, 3, 2), (3, 0, 1), 1),
    ],
)
@pytest.mark.twin_in_ci
def test_packets_are_pywavelets(tree, shape, axes, level):
    x = signal(*shape)
    nodes = tree(x, "db2", "periodization", level, axes[0] if len(axes) == 1 else axes).get_level(
        level
    )
    place = min(axis % x.ndim for axis in axes)
    bands = jmsf.packets(x, "db2", level, axes)
    assert_same(bands, np.stack([node.data for node in nodes], place))
    assert_same(jmsf.from_packets(bands, "db2", axes)[tuple(map(slice, shape))], x)


@pytest.mark.parametrize("name", ["ghm", "donovan3", "bih52s"])
def test_packets_of_a_multiwavelet_start_as_its_decomposition_and_come_back(name):
    x = signal(24, 3)
    bands = jmsf.packets(x, name, 2, axes=0)
    assert_same(list(bands[:2]), jmsf.wavedec(x, name, "periodization", 2, 0)[:2])
    assert_same(jmsf.from_packets(bands, name, axes=0), x)


@pytest.mark.any_executor
def test_packets_that_could_not_be_inverted_are_refused():
    with pytest.raises(ValueError, match=r"multiples of 2 x 2\^3"):
        jmsf.packets(signal(100), "sa4", 3)
    with pytest.raises(ValueError, match="a power of 4 subbands"):
        jmsf.from_packets(signal(8, 4, 4), "haar", (-2, -1))


@pytest.mark.parametrize(("axes", "mode"), [(None, "symmetric"), ((2, 0), ("zero", "periodic"))])
@pytest.mark.twin_in_ci
def test_one_level_is_pywavelets(axes, mode):
    x = signal(5, 6, 7)
    bands = pywt.dwtn(x, "db2", mode, axes)
    assert_same(jmsf.dwtn(x, "db2", mode, axes), bands)
    del bands[min(bands)]
    bands[max(bands)] = None
    assert_same(jmsf.idwtn(bands, "db2", mode, axes), pywt.idwtn(bands, "db2", mode, axes))


@pytest.mark.parametrize(("axes", "trim"), [(None, False), ((2, 0), True)])
@pytest.mark.twin_in_ci
def test_the_stationary_transform_is_pywavelets(axes, trim):
    x = signal(4, 8, 12)
    levels = pywt.swtn(x, "db2", 2, 0, axes, trim, trim)
    assert_same(jmsf.swtn(x, "db2", 2, 0, axes, trim, trim), levels)
    edited = jax.tree.map(abs, levels)
    assert_same(jmsf.iswtn(edited, "db2", axes, trim), pywt.iswtn(edited, "db2", axes, trim))


@pytest.mark.any_executor
@pytest.mark.parametrize(("name", "axis"), [("db4", 0), ("sa4", 1), ("alpert9", 0)])
def test_the_transforms_gradient_is_that_of_its_differences(name, axis):
    def loss(x, bank):
        return (jmsf.dwt(x, bank, axis=axis)[1] ** 3).sum()

    given = signal(37, 41), jmsf.bank(name)
    changes = jax.tree.map(lambda leaf: 1e-6 * signal(*leaf.shape), given)
    ahead, behind = (jax.tree.map(step, given, changes) for step in (np.add, np.subtract))
    slopes = jax.jit(jax.grad(loss, (0, 1)))(*given)
    predicted = sum(jax.tree.leaves(jax.tree.map(np.vdot, slopes, changes)))
    assert 2 * predicted == pytest.approx(float(loss(*ahead) - loss(*behind)), rel=1e-6)
