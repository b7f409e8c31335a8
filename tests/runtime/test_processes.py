"""jmsf as a guest: in a forked child, at start-up, and beside the parts of JAX that change."""

import json
import os
import re

import jax
import numpy as np
import pytest

import jmsf

from pages import ROOT
from references import product, stable_batch

FORKED = """
import multiprocessing, jax, numpy as np, jmsf, jmsf.numpy

def loop(_):
    total = sum(jmsf.numpy.factorize([5, 2]).factor[0] for _ in range(2000))
    return round(total), np.asarray(jmsf.wavedec(np.ones(2**22, "f"), "haar", level=2)[0]).max()

def gradient(_):
    return jax.grad(lambda P: jmsf.factorize(P).factor[0])(np.float32([5, 2]))

def forced(_):
    with jmsf.executor("xla"):
        return jmsf.numpy.factorize([5, 2]).factor.round(9).tolist()

def own_loss(_):
    return jmsf.design.losses.Loss(lambda bank: bank.lowpass.sum())(jmsf.bank("haar"))

def in_a_child(task):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(*pool.map_async(task, [0]).get(100)[0])
        except RuntimeError as error:
            print("spawn" in str(error))

in_a_child(forced)
forced(0)
for task in (loop, forced, gradient, own_loss):
    in_a_child(task)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_stays_on_numpy_or_says_why_it_cannot(python):
    lines = python("-W", "ignore", "-c", FORKED).communicate()[0].splitlines()
    assert lines[0] == "2.0 1.0" and lines[2:] == ["True"] * 3
    assert np.allclose([float(x) for x in lines[1].split()], [4000, 2])


HANDED_OVER = """
import os, signal, jax, numpy as np, jmsf
from jmsf.runtime.fronts import to_jax

def misaligned(dtype):
    memory = np.ones(2**22 + 64, dtype)
    return memory[-memory.ctypes.data % 64 // memory.itemsize + 1 :][: 2**22]

jmsf.dwt(np.ones(2, "f"), "haar")
if os.fork() == 0:
    signal.alarm(60)
    for dtype in "fd":
        print(np.asarray(to_jax(misaligned(dtype))).sum(), flush=True)
    x = jax.device_put(misaligned("f"))
    try:
        print(np.asarray(jmsf.dwt(x, "haar")[1]).sum() == 0, flush=True)
    except RuntimeError as error:
        print("spawn" in str(error), flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_waits_for_no_copy_by_xlas_threads(python):
    *sums, answered = python("-W", "ignore", "-c", HANDED_OVER).communicate()[0].splitlines()
    assert [*map(float, sums)] == [2**22] * 2 and answered == "True"


def imported_by(python, *arguments):
    output = python("-X", "importtime", *arguments).communicate()[0]
    return set(re.findall(r"\| +([\w.]+)$", output, re.MULTILINE))


@pytest.mark.parametrize(
    "arguments",
    [
        ("-m", "jmsf", "--version"),
        ("-m", "jmsf", "denoise", "--help"),
        ("-m", "jmsf", "factorize"),
        ("-c", "from jmsf.cli.main import main; main()", "granger", "x.csv", "--typo"),
    ],
)
def test_the_command_answers_without_jax(python, arguments):
    found = imported_by(python, *arguments)
    assert "typer" in found and not {"jax", "numpy"} & found


def test_importing_jmsf_leaves_out_images_design_and_the_command(python):
    found = imported_by(python, "-c", "import jmsf")
    heavy = "PIL|tifffile|imagecodecs|optax|typer|rich|matplotlib|jmsf.(cli|design|io|plot)"
    assert "jax" in found and not any(re.match(heavy, name) for name in found)


def test_a_missing_argument_is_a_usage_error(command):
    run = command("factorize")
    assert run.code == 2 and "Missing argument" in run.err


def test_check_passes_and_reports_a_wrong_answer(command, monkeypatch):
    run = command("check --json")
    found = json.loads(run.out)
    assert run.code == 0 and found["ok"] and found["versions"]["jax"] == jax.__version__
    assert {own["dtype"] for own in found["checks"]} == {"float32", "float64"}
    true = jmsf.idwt2
    monkeypatch.setattr(jmsf, "idwt2", lambda *given: true(*given) * 1.0001)
    monkeypatch.setattr(jmsf, "factorize", None)
    run = command("check")
    assert run.code == 1 and run.out.count("FAILED") == 16 and "TypeError" in run.out


def test_one_file_has_every_unstable_part_of_jax():
    unstable = (
        r"\bjax\.(_src|core|custom_batching|custom_derivatives|experimental|extend|interpreters)"
    )
    users = [
        path.name
        for path in ROOT.glob("jmsf/**/*.py")
        if re.search(unstable, path.read_text("utf-8"))
    ]
    assert users == ["jax_details.py"]


def test_a_gradient_leaks_no_tracer():
    with jax.checking_leaks():
        slope = jax.grad(lambda P: jmsf.factorize(P).factor[0])(np.array([5.0, 2]))
    np.testing.assert_allclose(slope, [1 / 3, -1 / 3])


def test_an_accelerators_callback_keeps_every_digit(as_accelerator):
    H = np.convolve([1, 2, 1], stable_batch(0, 1, 1, 1, True).ravel())
    with as_accelerator():
        found = jax.jit(jmsf.factorize)(product(H[:, None, None]))
    np.testing.assert_allclose(found.factor.ravel(), H, atol=1e-13)


def test_the_solvers_and_multiwavelets_need_neither_pywavelets_nor_an_image_library(run_python):
    script = """
import sys
sys.modules.update(dict.fromkeys(["pywt", "imagecodecs", "PIL", "tifffile"]))
import numpy as np
import jmsf.numpy as jmsf
from jmsf.numpy import analysis, design, factorization, io, statespace

P = jmsf.product_filter(jmsf.bank("sa4").lowpass)
bank = jmsf.complete(design.exact_sa4(jmsf.factorize(P).factor))
for each in bank, "ghm", "haar":
    assert np.allclose(jmsf.waverec(jmsf.wavedec(np.arange(64.0), each), each), np.arange(64))
"""
    run_python("-c", script)


WITHOUT_A_NAME = """
import importlib, sys, jax, equinox, numpy as np
for path in sys.argv[1:]:
    module, name = f"jax.{path}".rsplit(".", 1)
    vars(importlib.import_module(module)).pop(name)
import jmsf.numpy
assert jmsf.numpy.factorize([5, 2]).factor.round(12).tolist() == [2, 1]
x = np.arange(2.0**14).reshape(2, -1)
assert np.allclose(jmsf.numpy.waverec(jmsf.numpy.wavedec(x, "sa4"), "sa4"), x)
try:
    jax.jit(lambda P: jmsf.factorize(P))(np.float32([5, 2]))
except ImportError as error:
    print(error)
"""


@pytest.mark.parametrize(
    "names",
    [
        "experimental.buffer_callback.buffer_callback experimental.xla_metadata.set_xla_metadata",
        "extend.core.Primitive extend.core.get_opaque_trace_state custom_batching.custom_vmap "
        "core.Tracer core.eval_context make_user_context interpreters.mlir.lower_fun",
    ],
    ids=["experimental", "basic"],
)
def test_a_name_that_jax_has_dropped_stops_only_what_needs_it(names, run_python):
    output = run_python("-c", WITHOUT_A_NAME, *names.split())
    assert re.search(r"This needs jax\.\S+, which JAX .* Install 'jax>=", output)


def test_check_says_when_the_kernel_marks_are_off(command, monkeypatch):
    monkeypatch.setattr("jmsf.cli.check_command.HAS_KERNEL_MARKS", False)
    monkeypatch.setattr("jmsf.cli.check_command._PROBLEMS", {})
    assert "marks are off" in command("check").out
