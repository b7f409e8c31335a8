import functools
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmsf
from jmsf.execution import chunks
from jmsf.execution.stages import run_stages
from jmsf.factorization.noise import Noise
from jmsf.factorization.routes import Routes

from references import error, product, stable_batch


@pytest.mark.timeout(900)
def test_every_function_under_every_transformation_on_four_devices(python, monkeypatch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "4")
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    file = Path(__file__).with_name("on_four_devices.py")
    process = python("-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", file)
    output = process.communicate(timeout=880)[0]
    assert process.returncode == 0, output


def test_a_callback_on_a_large_batch_returns_on_one_core_and_from_threads(run_python):
    script = """
import os
from concurrent.futures import ThreadPoolExecutor
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
import jax, numpy as np, jmsf
P = np.tile(np.float32([5, 2])[:, None, None], (40_000, 1, 1, 1))
P[7, :, 0, 0] = 2, 1
solve = jax.jit(lambda P: jmsf.factorize(P).factor[7, :, 0, 0])
with ThreadPoolExecutor(4) as pool:
    assert np.allclose(list(pool.map(solve, [P] * 12)), 1)
"""
    run_python("-c", script)


def test_second_derivatives_inside_a_scan():
    def found(p):
        return jmsf.factorize(jnp.stack([p, 1]), jmsf.Doubling()).factor[0]

    def closed_form(p):
        return (jnp.sqrt(p + 2) + jnp.sqrt(p - 2)) / 2

    hessians = [
        jax.hessian(lambda p, f=f: jax.lax.map(f, p).sum())(jnp.array([2.5, 3]))
        for f in (found, closed_form)
    ]
    np.testing.assert_allclose(*hessians, atol=1e-12)


def test_a_failure_raises_even_where_only_its_gradient_is_used():
    slope = jax.jit(jax.grad(lambda P: jmsf.factorize(P, jmsf.Bauer(20)).factor.sum()))
    with pytest.raises(Exception, match="indefinite"):
        slope(np.array([1.0, 2])).block_until_ready()


def on_accelerator(P):
    return run_stages(P, Noise.of(None, P.dtype), Routes(jmsf.Auto()), chunks.Platform.ACCELERATOR)


def test_the_accelerators_program_gives_the_same_answers_chunk_by_chunk(monkeypatch):
    monkeypatch.setattr(chunks, "ACCELERATOR_BYTES", 2**20)
    true = stable_batch(0, 37, 2, 5)
    assert error(on_accelerator(product(true)).factor, true).max() < 1e-13


@pytest.mark.parametrize(("taps", "r", "dtype"), [(4, 2, complex), (8, 16, float)])
def test_the_accelerators_memory_plan_keeps_to_its_budget(taps, r, dtype):
    solve = functools.partial(
        run_stages,
        plan=Routes(jmsf.Doubling()),
        shared=Noise.of(None, dtype),
        platform=chunks.Platform.ACCELERATOR,
    )
    shape = jax.ShapeDtypeStruct((2**30 // (taps * r * r) - 1, taps, r, r), dtype)
    plan = jax.jit(solve).lower(shape).compile().memory_analysis()
    assert 0 < plan.temp_size_in_bytes < chunks.ACCELERATOR_BYTES


def test_an_export_for_cuda_has_the_accelerators_chunks_and_may_have_any_batch():
    def exported(function, *shape):
        shapes = jax.ShapeDtypeStruct(shape, float)
        return jax.export.export(jax.jit(function), platforms=["cuda"])(shapes).mlir_module()

    def solve(P):
        return jmsf.factorize(P, jmsf.Doubling(), throw=False).factor

    assert "tensor<6x6x1000xf64>" in exported(solve, 1000, 4, 2, 2)
    assert "stablehlo.while" not in exported(lambda x: jmsf.dwt2(x, "sa4"), 2048, 2048)
    (batch,) = jax.export.symbolic_shape("batch")
    assert "tensor<?x2x2x2xf64>" in exported(solve, batch, 2, 2, 2)
    assert "tensor<?x64xf64>" in exported(lambda x: jmsf.wavedec(x, "sa4")[0], batch, 64)


def test_a_tensor_that_has_only_dlpack_to_offer():
    class Tensor:
        data = np.array([5.0, 2])
        __dlpack__, __dlpack_device__ = data.__dlpack__, data.__dlpack_device__

        def __array__(self, *_, **__):
            raise TypeError("can't convert this tensor to numpy")

    np.testing.assert_allclose(jmsf.factorize(Tensor()).factor, [2, 1])


def test_the_commands_cache_is_pruned_and_mended(run_python, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    np.save(tmp_path / "P.npy", [5.0, 2])
    long_enough_to_compile = "-m", "jmsf", "factorize", "P.npy", "--size", "100000"
    run_python(*long_enough_to_compile)
    folder = tmp_path / "cache" / "jmsf"
    assert list(folder.iterdir())
    for entry in folder.iterdir():
        entry.write_bytes(b"damaged")
    with (folder / "old-cache").open("wb") as file:
        file.truncate(2**29)
    os.utime(folder / "old-cache", (0, 0))
    assert "warning" not in run_python(*long_enough_to_compile).lower()
    assert all(7 < entry.stat().st_size < 2**28 for entry in folder.iterdir())


def test_a_url_for_the_cache_is_left_to_jax(run_python, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/cache")
    script = "import jax, jmsf.cli.cache as c; c.cache_compiled_code(); "
    script += "print(jax.config.jax_compilation_cache_dir)"
    assert run_python("-c", script).split()[-1] == "gs://bucket/cache"
    assert not list(tmp_path.iterdir())
