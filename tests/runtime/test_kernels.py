"""Runs of small operations become one kernel on a CPU, which must change no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jmsf
from jmsf.backends.mapping import when_lowered
from jmsf.core.jax_details import HAS_KERNEL_MARKS, target_platform

from references import product, stable_batch

MARK = "xla_cpu_small_call"


def smooth(x):
    return jnp.sqrt(abs(jnp.sin(x) * x - x.sum(axis=0)) + 1) / (2 + jnp.cos(x[::-1]))


def around_a_library(x):
    def step(A, row):
        A = smooth(jnp.linalg.cholesky(jnp.eye(len(A), dtype=A.dtype) + smooth(A) @ smooth(A).T))
        return A * row, A.sum()

    return lax.scan(step, x, x)


def with_branches(x):
    done = lax.while_loop(lambda s: s[1] < 3, lambda s: (smooth(s[0]), s[1] + 1), (x, 0))[0]
    return lax.cond(done[0, 0] > 0, lambda: jnp.sort(smooth(done)), lambda: done)


def with_idle_operands(x):
    empty, unused = jnp.sort(x)[:0], jnp.sort(-x)
    both = jnp.concatenate([empty, smooth(x)]) + 0 * lax.optimization_barrier((x, unused))[0]
    return both, x, 1.5, empty


def with_constants(x):
    """Each is read in a loop, and is also a state or a row there, which must go on changing."""
    table = np.arange(25, dtype=x.dtype).reshape(5, 5) / 25
    bound = np.full(1, 3)

    def step(A, row):
        return jnp.sort(smooth(A * table + x)) * row, A[0]

    def trip(state):
        return step(state[0], 1 - table[0])[0], state[1] + 1

    repeated = lax.while_loop(lambda state: state[1] < bound.sum(), trip, (table, 0))[0]
    chosen = lax.cond(x[0, 0] > 0, lambda A: step(A, 2)[0], lambda A: step(A, -x)[0], table)
    return lax.scan(step, table, table), repeated, chosen


def with_a_large_sum(x):
    return smooth(smooth(jnp.tile(smooth(x), (300, 1))).sum(axis=0))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "function",
    [around_a_library, with_branches, with_idle_operands, with_constants, with_a_large_sum],
)
def test_the_marks_change_no_result(function, dtype):
    x = np.random.default_rng(0).normal(size=(5, 5)).astype(dtype)
    marked = jax.jit(when_lowered(function))
    assert (MARK in marked.lower(x).as_text()) == HAS_KERNEL_MARKS
    for found, true in zip(*map(jax.tree.leaves, (marked(x), jax.jit(function)(x))), strict=True):
        np.testing.assert_allclose(found, true, rtol=1e4 * np.finfo(dtype).eps, strict=True)


def test_moves_between_matrix_products_get_no_kernel_which_would_copy_them():
    def function(A):
        return A @ (A @ A)[None].swapaxes(0, 2).reshape(A.shape)[None].T.squeeze(2).T

    assert MARK not in jax.jit(when_lowered(function)).lower(np.eye(100)).as_text()


@pytest.mark.skipif(not HAS_KERNEL_MARKS, reason="this JAX gets no marks")
def test_a_kernel_in_a_loop_holds_its_constants():
    def function(x):
        mask = np.arange(7) > 2
        return lax.scan(lambda y, _: (jnp.sort(smooth(y * mask)), None), x, length=3)[0]

    text = jax.jit(when_lowered(function)).lower(np.ones(7)).as_text()
    (signature,) = (line for line in text.splitlines() if "func.func private @kernel" in line)
    assert "7xf64" in signature and "xi1" not in signature


def test_an_export_has_no_marks_since_a_later_xla_may_compile_it():
    solve = jax.jit(lambda P: jmsf.factorize(P, jmsf.Bauer(50), throw=False).factor)
    P = product(stable_batch(0, 4, 2, 3))
    assert (MARK in solve.lower(P).as_text()) == HAS_KERNEL_MARKS
    exported = jax.export.export(solve)(P)
    assert MARK not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(P), solve(P), atol=1e-14)


def test_a_function_is_traced_for_another_platform_only_if_it_is_lowered_for_one():
    platforms = []

    @jax.jit
    @when_lowered
    def doubled(x):
        platforms.append(target_platform.value)
        return 2 * x

    assert doubled(1.0) == 2 and platforms == ["cpu"]
    jax.export.export(doubled, platforms=["cuda"])(1.0)
    assert platforms == ["cpu", "cuda"]


@pytest.mark.slow
def test_the_largest_operations_compile_with_the_flags_and_cores_that_users_have(
    run_python, monkeypatch
):
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setenv("NPROC", "32")
    script = """
import jax, jax.numpy as jnp, numpy as np
from jmsf.backends import kernels, mapping

def function(x):
    y = jnp.exp(x) / (3 + jnp.cos(x[::-1].T.reshape(x.shape)))
    small = abs(y.ravel()[: kernels.MOST_SUMMED]).reshape(32, -1)
    sums = small.sum(), small.sum(0), small.max(1), small.argmin(), (y != 0).all(0)
    running = small.cumsum(1), small.ravel().cumsum(), jax.lax.cummax(small, 1), (y != 0).cumsum(1)
    return y, *sums, *running, (y * 1j).sum(axis=1), (y * 1j).cumsum(axis=1)

for dtype in "float32", "float64", "complex64", "complex128":
    with jax.enable_x64(True):
        x = np.random.default_rng(0).uniform(size=(64, kernels._MOST_ENTRIES // 64)).astype(dtype)
        for found, true in zip(jax.jit(mapping.when_lowered(function))(x), function(x)):
            np.testing.assert_allclose(found, true, rtol=1e-4)
"""
    run_python("-c", script)
