import tracemalloc

import jax
import numpy as np
import pytest
import pywt

import jmsf
from jmsf.denoising import noise_level, tiles

pytestmark = pytest.mark.any_executor


@pytest.mark.parametrize(("shape", "smooth"), [((70, 45, 3), (0, 1)), ((3, 5, 900), (2,))])
@pytest.mark.parametrize("traced", [False, True])
def test_tiles_add_up_to_the_whole(monkeypatch, shape, smooth, traced):
    monkeypatch.setattr(tiles, "_TILE_SAMPLES", 700)
    tiling = tiles.Tiling.of(shape, smooth, 2 if smooth == (0, 1) else None, block=4, overlap=2)
    x = np.random.default_rng(0).normal(size=shape)
    scale = np.take(x, [0], smooth[0]).mean(smooth, keepdims=True)

    def blurred(x, scale):
        return scale * sum(jax.numpy.roll(x, k, axis) for k in (-2, 1) for axis in smooth)

    run = lambda x, scale: tiling.apply(blurred, x, scale)  # noqa: E731
    margins = [(2 * (axis in smooth),) * 2 for axis in range(3)]
    inner = tuple(slice(margin, margin + n) for (margin, _), n in zip(margins, shape, strict=True))
    expected = blurred(np.pad(x, margins, "symmetric"), scale)[inner]
    assert np.prod([axis.tiles for axis in tiling.axes]) > 5
    np.testing.assert_allclose((jax.jit(run) if traced else run)(x, scale), expected, atol=1e-14)


def test_tiled_denoising_is_as_good_and_leaves_no_seam(monkeypatch):
    clean = pywt.data.ascent().astype(float)
    noisy = clean + 20 * np.random.default_rng(0).normal(size=clean.shape)
    with jmsf.executor("numpy"):
        whole = np.asarray(jmsf.denoise(noisy, 20, shifts=2, level=4))
        monkeypatch.setattr(tiles, "_TILE_SAMPLES", 2**14)
        tiled = np.asarray(jmsf.denoise(noisy, 20, shifts=2, level=4))
    assert abs(jmsf.psnr(clean, tiled) - jmsf.psnr(clean, whole)) < 0.02
    assert 0 < abs(tiled - whole)[32:-32, 32:-32].max() < 3  # beside a noise of 20


@pytest.mark.parametrize("batch", [(), (64,)])
@pytest.mark.first_case_in_ci
def test_work_memory_does_not_grow_with_the_data(monkeypatch, batch):
    monkeypatch.setattr(tiles, "_TILE_SAMPLES", 2**13)
    monkeypatch.setattr(noise_level, "_ENOUGH_SAMPLES", 2**14)
    noisy = np.random.default_rng(0).normal(size=2**20).reshape(*batch, -1)
    with jmsf.executor("numpy"):
        jmsf.denoise(noisy.ravel()[:99])
        tracemalloc.start()
        clean = jmsf.denoise(noisy, axes=-1, shifts=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_allclose(jmsf.estimate_sigma(noisy, axes=-1), 1, atol=0.05)
    assert peak < 1.4 * noisy.nbytes and np.std(np.asarray(clean)) < 0.4
