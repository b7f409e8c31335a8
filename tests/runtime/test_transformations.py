import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmsf


@pytest.mark.timeout(900)
@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "devices", "marks"),
    [
        ("on_four_devices.py", 4, "not exhaustive"),
        pytest.param("on_four_devices.py", 4, "exhaustive", marks=pytest.mark.exhaustive),
        ("on_a_pretend_gpu.py", 2, ""),
    ],
)
def test_those_that_need_several_devices(file, devices, marks, python, monkeypatch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", str(devices))
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    options = "-q", "--tb=short", "-p", "no:cacheprovider", "-m", marks
    process = python("-m", "pytest", *options, Path(__file__).with_name(file))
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
    assert all(7 < entry.stat().st_size < 2**28 for entry in folder.glob("*-cache"))


def test_a_url_for_the_cache_is_left_to_jax(run_python, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/cache")
    script = "import jax, jmsf.cli.process as c; c.cache_compiled_code(); "
    script += "print(jax.config.jax_compilation_cache_dir)"
    assert run_python("-c", script).split()[-1] == "gs://bucket/cache"
    assert not list(tmp_path.iterdir())
