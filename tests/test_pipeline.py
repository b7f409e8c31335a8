"""From product filters to a loss and its gradient, under one `jit`."""

import jax
import numpy as np
import pytest

import jmsf
from experiments import pipeline
from jmsf.factorization import host

from pages import ROOT
from references import product, sa4_family

T, SIGNALS = np.array([4.0, 6, 11]), np.random.default_rng(0).normal(size=(3, 32))


def with_slopes(loss):
    def total(t):
        return (each := loss(t, SIGNALS)).sum(), each

    return jax.jit(jax.grad(total, has_aux=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "postfactor", "tolerance"),
    [
        ("Bauer", "closed form", 1e-3),
        ("Structured", "descent", 1e-9),
        pytest.param("Bauer", "descent", 1e-3, marks=pytest.mark.exhaustive),
        pytest.param("Structured", "closed form", 1e-9, marks=pytest.mark.exhaustive),
    ],
)
def test_it_exports_and_gives_the_loss_and_slope_of_the_known_banks(solver, postfactor, tolerance):
    program = with_slopes(pipeline.whole(solver, postfactor))
    exported = jax.export.export(program, platforms=["cpu", "cuda"])(T)
    assert "callback" not in exported.mlir_module()
    known = with_slopes(lambda t, x: pipeline.detail_energies(x, jmsf.bank("sa4", t=t)))
    for found, true in zip(exported.call(T), known(T), strict=True):
        np.testing.assert_allclose(found, true, atol=tolerance * abs(true).max(), rtol=0)


def test_under_jit_the_default_solver_shares_a_pattern_among_the_batch(monkeypatch):
    searches, search = [], host.resolve
    monkeypatch.setattr(host, "resolve", lambda *given: searches.append(1) or search(*given))
    family = sa4_family(np.linspace(5, 9, 100))
    solution = jax.jit(lambda P: jmsf.factorize(P))(product(family))
    np.testing.assert_allclose(jmsf.design.apply_angle(solution.factor), family, atol=1e-12)
    assert 1 <= len(searches) <= 2


def test_a_wrong_shape_is_noticed_where_shapes_are_checked(python):
    script = "import shape_checks, numpy, jmsf.banks.sa4 as m; m._mirrored(numpy.ones((3, 2, 2)))"
    assert "TypeCheckError" in python("-c", script).communicate()[0]


@pytest.mark.slow
def test_the_annotated_shapes_are_the_true_ones(run_python):
    chosen = [
        "banks/test_sa4.py",
        "banks/test_completion.py",
        "factorization/bauer/test_banded.py",
        "factorization/bauer/test_derivatives.py",
        "test_docs.py",
        "transforms/test_bank_batches.py",
    ]
    options = ["-q", "-p", "shape_checks", "-m", "not slow and not exhaustive"]
    paths = [ROOT / "tests" / name for name in chosen]
    quick = "not (test_docs or test_derivatives) or pipeline.md or backward_pass"
    run_python("-m", "pytest", *options, "-k", quick, *paths)
