"""The accelerator's branch, run on the CPU, and exports."""

import functools
import pickle

import jax
import numpy as np
import pytest

import jmsf
from jmsf.backends import batched_linalg as linalg
from jmsf.factorization.noise import Noise
from jmsf.factorization.routes import Routes
from jmsf.factorization.solvers.doubling import _ByEdges
from jmsf.factorization.solvers.newton import Newton
from jmsf.factorization.tangent import dense_tangent, tangent
from jmsf.runtime import chunks
from jmsf.runtime.stages import run_stages

from references import error, product, stable_batch, stable_factor

(BATCH,) = jax.export.symbolic_shape("batch")


def routes(*shape):
    stages = Routes(jmsf.Auto()).stages(shape, np.dtype(float), chunks.Platform.ACCELERATOR)
    return [stage.solver for stage in stages]


def test_chunk_by_chunk_it_gives_the_same_answers(monkeypatch):
    monkeypatch.setattr(chunks, "ACCELERATOR_BYTES", 2**20)
    true = stable_batch(0, 37, 2, 5)
    noise, plan = Noise.of(None, true.dtype), Routes(jmsf.Auto())
    found = run_stages(product(true), noise, plan, chunks.Platform.ACCELERATOR)
    assert error(found.factor, true).max() < 1e-13


@pytest.mark.parametrize(("taps", "r", "dtype"), [(4, 2, complex), (8, 16, float)])
def test_its_memory_keeps_to_the_budget(taps, r, dtype):
    solve = functools.partial(
        run_stages,
        plan=Routes(jmsf.Doubling()),
        shared=Noise.of(None, dtype),
        platform=chunks.Platform.ACCELERATOR,
    )
    shape = jax.ShapeDtypeStruct((2**30 // (taps * r * r) - 1, taps, r, r), dtype)
    plan = jax.jit(solve).lower(shape).compile().memory_analysis()
    assert 0 < plan.temp_size_in_bytes < chunks.ACCELERATOR_BYTES


def test_long_filters_take_routes_with_few_steps():
    assert isinstance(routes(16, 1281, 2, 2)[0], jmsf.Wilson)
    assert all(route.dense for route in routes(1, 5001, 1, 1) if isinstance(route, Newton))


def test_it_doubles_by_edges_only_where_that_repays_the_extra_calls():
    assert type(routes(512, 9, 4, 4)[0]) is jmsf.Doubling
    assert type(routes(2, 46, 2, 2)[0]) is _ByEdges


def test_a_long_scalar_has_the_right_gradient(as_accelerator):
    true = stable_batch(0, 1, 1, 100)[0]
    squares = lambda P: (jmsf.factorize(P, jmsf.Doubling(), throw=False).factor ** 2).sum()  # noqa: E731
    with as_accelerator():
        slope = jax.jit(jax.grad(squares))(product(true))
    np.testing.assert_allclose(slope.ravel(), np.eye(101)[0], atol=1e-9)  # the sum is P_0


@pytest.mark.parametrize("complex_", [False, True])
def test_the_dense_step_is_the_recursions_and_also_refuses_a_zero_outside(complex_):
    rng = np.random.default_rng(0)
    inside = stable_factor(rng, 1, 18, complex_).ravel()
    turn = 1j if complex_ else 1
    H = np.array([np.convolve(inside, [1, radius * turn]) for radius in (0.999, 1.001)])
    factor, change = H.conj().T[None], linalg.from_polynomials(product(H[..., None, None]) ** 2)
    found = dense_tangent(factor, change)
    np.testing.assert_allclose(
        found[..., 0], tangent(factor[..., :1], change[..., :1])[..., 0], atol=1e-9
    )
    assert np.isnan(found[..., 1]).all()


def exported(function, *arguments, platform="cuda"):
    program = jax.export.export(jax.jit(function), platforms=[platform])(*arguments)
    return jax.export.deserialize(program.serialize())


def doubles(*shape):
    return jax.ShapeDtypeStruct(shape, float)


def by(solver):
    return lambda P: jmsf.factorize(P, solver, throw=False)


def test_an_export_for_cuda_has_the_accelerators_chunks():
    text = exported(by(jmsf.Doubling()), doubles(1000, 4, 2, 2)).mlir_module()
    assert "tensor<6x6x1000xf64>" in text
    text = exported(lambda x: jmsf.dwt2(x, "sa4"), doubles(2048, 2048)).mlir_module()
    assert "stablehlo.while" not in text


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (by(jmsf.Auto()), (9, 4, 4)),
        (by(jmsf.Structured([(np.pi, 1)])), (3, 1, 1)),
        (lambda x: jmsf.granger(jmsf.cross_spectrum(x, 8), throw=False), (2, 64)),
        (lambda x: jmsf.wavedec(x, "sa4"), (64,)),
        (lambda x: jmsf.denoise(x, 1.0, axes=-1, level=1), (64,)),
    ],
)
def test_an_export_may_have_any_batch(function, shape):
    program = exported(function, doubles(BATCH, *shape))
    assert {str(result.shape[0]) for result in program.out_avals} == {"batch"}


def test_our_types_come_out_of_a_serialized_program():
    def function(P, bank):
        return by(jmsf.Doubling())(P), jmsf.wavedec(P[:, :, 0, 0], "ghm", level=1), bank

    true, bank = stable_batch(0, 3, 1, 3), jmsf.bank("sa4")
    program = exported(function, doubles(BATCH, 4, 1, 1), bank, platform="cpu")
    solution, coeffs, same = program.call(P := product(true), bank)
    assert solution.ok.all() and error(solution.factor, true).max() < 1e-13
    np.testing.assert_allclose(jmsf.waverec(coeffs, "ghm"), P[:, :, 0, 0], atol=1e-13)
    assert (same.name, same.prefilter.name) == (bank.name, bank.prefilter.name)
    with pytest.raises(ValueError, match="other filters"):
        jmsf.waverec(pickle.loads(pickle.dumps(coeffs)), "sa4")
