"""The table in docs/api.md says which functions can be traced, differentiated and exported."""

import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmsf
from jmsf import analysis, design, factorization, io, plot, statespace
from jmsf.design import losses

from pages import capabilities
from references import SA4, product

MODULES = {"": jmsf, "losses.": losses} | {
    f"{module.__name__[5:]}.": module
    for module in (factorization, statespace, analysis, design, io, plot)
}
FUNCTIONS = {
    prefix + name: export
    for prefix, module in MODULES.items()
    for name in module.__all__
    if inspect.isfunction(export := getattr(module, name))
}
CLAIMS = capabilities()

P = np.array([5.0, 2])[:, None, None]
IMAGE = np.random.default_rng(0).normal(size=(8, 8))
S = np.tile(np.eye(2, dtype=complex), (8, 1, 1))
ON_THE_DEVICE = {
    "factorize": {"solver": jmsf.Auto(), "throw": False},
    "factorize_sharded": {"solver": jmsf.Auto(), "throw": False},
    "factorize_spectrum": {"throw": False},
    "granger": {"throw": False},
    "statespace.riccati": {"b": 1, "q": 1, "r": 1, "throw": False},
}


def bank(lowpass):
    return eqx.tree_at(lambda bank: bank.lowpass, jmsf.bank("sa4"), lowpass)


def undoing(forward, *options):
    return IMAGE, lambda f, x: f(forward(x, "haar", *options), "haar")


def decomposed(x):
    return jmsf.wavedec2(x, "haar", level=1)


# For each function that its first argument does not settle: an array, and how to call it on that.
CALLS = {
    **dict.fromkeys(["residual", "design.filter_errors"], (SA4, lambda f, x: f(x, x))),
    **dict.fromkeys(["evaluate", "evaluate_product"], (P, lambda f, x: f(x, 0.5))),
    **dict.fromkeys(["factorization.bauer_rows", "plot.convergence"], (P, lambda f, x: f(x, 3))),
    **dict.fromkeys(["factorization.banded_toeplitz"], (P, lambda f, x: f(x, 3))),
    **dict.fromkeys(["factorization.dense_toeplitz"], (P, lambda f, x: f(x, 3))),
    **dict.fromkeys(["swt", "swt2", "swtn", "packets"], (IMAGE, lambda f, x: f(x, "haar", 1))),
    **dict.fromkeys(["dwt", "dwt2", "dwtn"], (IMAGE, lambda f, x: f(x, "haar"))),
    **dict.fromkeys(["wavedec", "wavedec2", "wavedecn"], (IMAGE, lambda f, x: f(x, "haar"))),
    **{f"waverec{d}": undoing(FUNCTIONS[f"wavedec{d}"]) for d in ("", "2", "n")},
    **{f"iswt{d}": undoing(FUNCTIONS[f"swt{d}"], 1) for d in ("", "2", "n")},
    **{f"idwt{d}": undoing(FUNCTIONS[f"dwt{d}"]) for d in ("2", "n")},
    "idwt": (IMAGE, lambda f, x: f(x, x, "haar")),
    "from_packets": undoing(jmsf.packets),
    "coeffs_to_array": (IMAGE, lambda f, x: f(decomposed(x))[0]),
    "array_to_coeffs": (IMAGE, lambda f, x: f(*jmsf.coeffs_to_array(decomposed(x)))),
    "threshold": (IMAGE, lambda f, x: f(decomposed(x), "haar", 1)),
    "denoise": (IMAGE[0], lambda f, x: f(x, level=1)),
    "psnr": (IMAGE, lambda f, x: f(x, 2 * x)),
    "bank": (np.array(3.0), lambda f, x: f("sa4", t=x)),
    "noise_covariances": (SA4, lambda f, x: f(bank(x), 1)),
    "from_two_sided": (np.array([2.0, 5, 2]), lambda f, x: f(x)),
    "from_spectrum": (S, lambda f, x: f(x, 1)),
    "cross_spectrum": (IMAGE, lambda f, x: f(x, 4)),
    **{
        f"factorization.{name}": (P[None], lambda f, x: f(x))
        for name in ("banded_cholesky", "banded_logdet", "banded_inverse", "to_lapack")
    },
    **{
        f"factorization.banded_solve{kind}": (P[None], lambda f, x: f(x, x[0, 0, 0]))
        for kind in ("", "_triangular")
    },
    "factorization.from_lapack": (IMAGE, lambda f, x: f(x, 2)),
    **{
        f"statespace.{name}": (P[0] / 9, lambda f, x: f(x, 1, 1, 1))
        for name in ("riccati", "solve_discrete_are", "factorize")
    },
    "statespace.solve_discrete_lyapunov": (P[0] / 9, lambda f, x: f(x, 1)),
    "statespace.from_arma": (P / 9, lambda f, x: f(x, x, 1)),
    "analysis.frequency_response": (SA4, lambda f, x: f(bank(x), 0.5)),
    "analysis.rate_distortion": (IMAGE, lambda f, x: f(x, "haar")),
    "design.optimize_bank": (SA4, lambda f, x: f(bank(x), losses.gmp())),
    "design.optimize_postfactor": (SA4, lambda f, x: f(x, losses.gmp())),
    "design.optimize_product_filter": (
        P,
        lambda f, x: f(lambda y: x + y, np.zeros(()), lambda H: H.sum()),
    ),
    "design.reflect_zeros": (P, lambda f, x: f(x, [-0.4])),
    "losses.distance": (SA4, lambda f, x: f("sa4")(x)),
    "losses.rate_distortion": (SA4, lambda f, x: f(IMAGE.cumsum(), 1, level=1)(bank(x))),
    "io.save": (P, lambda f, x: f("P.npy", x)),
    "io.save_bank": (SA4, lambda f, x: f("bank.npz", bank(x))),
    "plot.decomposition": (IMAGE, lambda f, x: f(decomposed(x))),
    "plot.rate_distortion": (IMAGE, lambda f, x: f(x)),
}
SAMPLES = {"P": P, "Q": P, "R": P, "H": P, "S": S, "y": IMAGE, "factor": SA4, "lowpass": SA4}


def call_of(name):
    """An array and a function of it, or None for a function that takes no array."""
    first = next(iter(inspect.signature(FUNCTIONS[name]).parameters), None)
    if name in CALLS:
        return CALLS[name]
    if name.startswith("losses."):
        return SA4, lambda f, x: f()(bank(x))
    if first == "bank":
        return SA4, lambda f, x: f(bank(x))
    if name == "design.bank_from_product_filter":
        return product(SA4), lambda f, x: f(x)
    return (SAMPLES[first], lambda f, x: f(x)) if first in SAMPLES else None


def traced(function, x):
    jax.eval_shape(jax.vmap(function), np.stack([x, x]))


def differentiated(function, x):
    def total(x):
        leaves = [y for y in jax.tree.leaves(function(x)) if jnp.issubdtype(y.dtype, jnp.inexact)]
        if not leaves:
            raise ValueError("Its results are whole numbers.")
        return sum(y.real.sum() for y in leaves)

    jax.eval_shape(jax.grad(total), x)


def exported(function, x):
    leaves = jax.jit(lambda x: jax.tree.leaves(function(x)))
    jax.export.export(leaves, platforms=["cpu", "cuda"])(x)


def works(transformation, function, x):
    try:
        transformation(function, x)
    except (ValueError, NotImplementedError):
        return False
    return True


def answers_for(name):
    if call_of(name) is None:
        return ["takes no array"] * 3
    (x, call), export = call_of(name), FUNCTIONS[name]
    answers = [
        "yes" if works(transformation, lambda x: call(export, x), x) else "no"
        for transformation in (traced, differentiated, exported)
    ]
    options = ON_THE_DEVICE.get(name)
    if options and answers[2] == "no" and works(exported, lambda x: export(x, **options), x):
        answers[2] = "with " + "a named solver and " * ("solver" in options) + "`throw=False`"
    return answers


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_table_is_true(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert answers_for(name) == CLAIMS[name]


def test_the_table_lists_nothing_else():
    assert set(CLAIMS) == set(FUNCTIONS)
