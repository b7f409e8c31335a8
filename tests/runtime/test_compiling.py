"""What is compiled, and how often. These are counts, and no clock is read."""

import json
import re

import jax
import numpy as np
import pytest

import jmsf
from experiments import pipeline
from jmsf import design
from jmsf.core.jax_details import HAS_KERNEL_MARKS
from jmsf.core.progress import reporting
from jmsf.design import losses
from jmsf.runtime import threads
from jmsf.runtime.closures import reusing_code

from references import SA4, error, product, sa4_family, stable_batch


def test_a_large_batch_of_a_new_length_compiles_nothing(compilations, monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 3)
    true = stable_batch(0, 7000, 2, 3)
    hard = np.arange(5, 4000, 37)
    true[hard] = SA4 * 0.97 ** np.arange(4)[:, None, None]
    P = product(true)
    with jmsf.executor("xla"):
        jmsf.factorize(P[:4100], jmsf.Auto())
        assert compilations
        compilations.clear()
        found = jmsf.factorize(P.reshape(7, 1000, 4, 2, 2), jmsf.Auto())
    assert not compilations
    alone = jmsf.executor("numpy")(jmsf.factorize)(P, jmsf.Auto()).factor
    assert error(np.reshape(found.factor, P.shape), alone).max() < 1e-7


@pytest.mark.parametrize("needed", [0, 1, 5, 39, 50])
def test_later_stages_get_every_problem_that_needs_them_in_few_pieces(needed, monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)
    marks = np.random.default_rng(0).permutation(50) < needed
    pieces = threads.pieces_with(marks, 8)
    assert set(np.flatnonzero(marks)) <= set(np.ravel(pieces))
    assert all(len(piece) == 8 for piece in pieces) and len(pieces) <= max(-(-needed // 8), 2)


def test_a_long_wait_for_the_compiler_is_announced_once(compilations):
    heard, solver = [], jmsf.Structured([(np.pi, 1)])
    with reporting(heard.append), jmsf.executor("xla"):
        jmsf.product_filter([2, 1])
        assert not heard
        for _ in range(2):
            jmsf.factorize([2, 1], solver)
    assert len(heard) == 1 and "compiling" in heard[0]


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["postfactor", "product filter", "bank"])
def test_another_weight_or_array_in_a_loss_compiles_nothing(optimizer, compilations):
    family = design.HalfBand("haar", 4)

    def run(weight):
        R = weight ** np.arange(4)
        loss = losses.coding_gain(1, autocorrelation=R) + weight * losses.stopband_energy()
        if optimizer == "postfactor":
            loss = losses.symmetry() + weight * (losses.smoothness() + losses.coding_gain(1))
            return design.optimize_postfactor(SA4, loss)
        if optimizer == "bank":
            return design.optimize_bank("db2", loss, starts=1, sum_rules=1)
        return design.optimize_product_filter(family, family.start, loss)

    first = run(0.5)
    compilations.clear()
    second = run(0.75)
    assert not compilations
    assert abs(first.loss - second.loss) > 0.1


def test_code_is_not_reused_for_an_array_that_is_hidden_in_a_jitted_function():
    def scaled(weights):
        return reusing_code(lambda x: jax.jit(lambda x: x * weights)(x))(np.ones(100))

    for weights in np.arange(100.0), np.arange(100.0) ** 2:
        np.testing.assert_array_equal(scaled(weights), weights)


SCRIPT = """
import collections, json, jax, numpy as np, jmsf
jax.config.update("jax_compilation_cache_dir", "cache")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_enable_x64", True)
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))

def loss(P, solver):
    H = jmsf.factorize(P, solver, throw=False).factor
    return (jmsf.wavedec(np.arange(32.0), jmsf.complete(H, tolerance=0.1))[1] ** 2).sum()

P = np.array([1, 9 / 16, 0, -1 / 16])
for solver in jmsf.Bauer(100), jmsf.Structured([(np.pi, 2)]):
    jax.jit(jax.grad(loss), static_argnums=1)(P, solver)
with jmsf.executor("xla"):
    jmsf.factorize([5, 2]), jmsf.statespace.solve_discrete_lyapunov(0.5, 1)
print(json.dumps(events))
"""


@pytest.mark.slow
def test_with_the_persistent_cache_a_second_run_compiles_nothing(run_python):
    first, second = (json.loads(run_python("-c", SCRIPT).splitlines()[-1]) for _ in range(2))
    assert second["cache_hits"] >= first["cache_misses"] >= 4 and "cache_misses" not in second


def cubes(P):
    return (pipeline.factors(P, "Structured") ** 3).sum()


def count_kernels(function, *arguments):
    """The fusions in all, and the kernels, where a marked call with all its fusions is one."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))

    def in_line(line):
        if " fusion(" in line or (" call(" in line and "xla_cpu_small_call" in line):
            return 1
        calls = re.search(r" (while|conditional|call)\(", line)
        names = set(re.findall(r"%([^\s,})]+)", line)) & set(bodies) if calls else ()
        return sum(in_line(inner) for name in names for inner in bodies[name].splitlines())

    entry = bodies[re.search(r"ENTRY %(\S+)", text)[1]]
    return text.count(" fusion("), sum(map(in_line, entry.splitlines()))


@pytest.mark.slow
def test_the_gradient_of_structured_adds_few_kernels():
    P = product(sa4_family(np.linspace(5, 9, 64)))
    (fusions, value), (all_fusions, gradient) = (
        count_kernels(f, P) for f in (cubes, jax.grad(cubes))
    )
    assert 100 < fusions <= 560 and all_fusions <= 1.4 * fusions
    assert not HAS_KERNEL_MARKS or (value <= 90 and gradient <= 130)


@pytest.mark.slow
def test_the_four_grids_of_a_spectrum_keep_their_bound_on_kernels():
    S = np.tile(np.eye(2, dtype=complex), (8, 65, 1, 1))
    fusions, kernels = count_kernels(lambda S: jmsf.factorize_spectrum(S, 128, throw=False), S)
    assert 100 < kernels <= (520 if HAS_KERNEL_MARKS else fusions)
