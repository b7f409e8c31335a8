"""NumPy and XLA run the same code: they agree, and the choice between them is as documented."""

import gc
import threading
import weakref

import jax
import numpy as np
import pytest
import threadpoolctl

import jmsf
from jmsf.backends import blas
from jmsf.design.descent import Problem
from jmsf.runtime import compilation, executors
from jmsf.runtime.timing import Work

from references import (
    GHM,
    SA4,
    error,
    gaussian,
    mixed_conditioning,
    product,
    stable_batch,
    with_zeros,
)

DTYPES = {(False, False): "f8", (False, True): "f4", (True, False): "c16", (True, True): "c8"}


def under_both(function):
    return [jmsf.executor(name)(function)() for name in ("numpy", "xla")]


def motley_batch(rng, r, n, complex_):
    """Easy, hard, degenerate and invalid problems of one shape."""
    degenerate = [with_zeros(seed, r, n, [1 + seed % 2], complex_) for seed in range(4)]
    factors = [
        stable_batch(0, 4, r, n, complex_),
        gaussian(rng, (12, n + 1, r, r), complex_),
        mixed_conditioning(1, 12, r, n),
        np.stack([H for H in degenerate if len(H) == n + 1]),
    ]
    P = product(np.concatenate(factors))
    P[0, 1:], P[1, 0, 0, 0] = 9 * P[0, 0], np.nan
    return P * 10.0 ** rng.integers(-6, 6, (len(P), 1, 1, 1))


@pytest.mark.parametrize(
    ("r", "n", "complex_", "single"),
    [(1, 14, False, False), (2, 4, True, False), (3, 5, False, False), (2, 4, False, True)],
)
def test_both_give_each_problem_one_status_and_one_factor(r, n, complex_, single):
    P = motley_batch(np.random.default_rng(r), r, n, complex_).astype(DTYPES[complex_, single])
    ours, theirs = under_both(lambda: jmsf.factorize(P, throw=False))
    assert jax.tree.map(jax.typeof, ours) == jax.tree.map(jax.typeof, theirs)
    np.testing.assert_array_equal(ours.status, theirs.status)
    ok = np.asarray(ours.ok)
    assert 20 < ok.sum() < len(P)
    assert (error(ours.factor, theirs.factor) <= ours.error + theirs.error)[ok].all()


def recording(dtype):
    x = np.random.default_rng(0).normal(size=(3, 2001))
    x[1, 1:] += x[0, :-1]
    return x.astype(dtype)


def product_in(dtype):
    return product(stable_batch(0, 3, 2, 5)).astype(dtype)


CALLS = {
    "Schur": lambda t: jmsf.factorize(product_in(t), jmsf.Schur()).factor,
    "Wilson": lambda t: jmsf.factorize(product_in(t), jmsf.Wilson()).factor,
    "Bauer": lambda t: jmsf.factorize(product_in(t), jmsf.Bauer(90)).factor,
    "Structured": lambda t: (
        jmsf.factorize(np.array([6, 4, 1], t), jmsf.Structured([(np.pi, 2)])).factor
    ),
    "long": lambda t: jmsf.factorize(np.append(9, recording(t)[0, :600] / 99).astype(t)).factor,
    "rows": lambda t: jmsf.factorization.bauer_rows(product_in(t), 9),
    "product": lambda t: jmsf.product_filter(product_in(t)),
    "cross_spectrum": lambda t: jmsf.cross_spectrum(recording(t), 32),
    "granger": lambda t: jmsf.granger(jmsf.cross_spectrum(recording(t), 16)),
    "wavedec2": lambda t: jmsf.wavedec2(recording(t)[:, :37], "ghm", "antireflect", 1),
    "swt": lambda t: jmsf.swt(recording(t)[:, :32], "sa4", 2),
    "denoise": lambda t: jmsf.denoise(recording(t)[0], shifts=6, level=2),
}


@pytest.mark.parametrize("name", CALLS)
def test_both_keep_single_precision_and_agree_in_it(name):
    ours, theirs = under_both(lambda: CALLS[name](np.float32))
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert isinstance(a, jax.Array) and jax.typeof(a) == jax.typeof(b)
        assert a.dtype in (np.float32, np.complex64)
        assert np.abs(np.subtract(a, b)).max() <= 1e-4 * np.abs(np.asarray(b)).max()


def test_an_everyday_script_compiles_nothing(compilations):
    rng = np.random.default_rng(0)
    for H in (GHM, *(jmsf.bank(f"db{order}").lowpass for order in range(2, 11))):
        P = jmsf.product_filter(H)
        solution = jmsf.factorize(P)
        assert solution.ok and np.asarray(jmsf.residual(P, solution.factor)) < 1e-14
    with pytest.raises(jmsf.FactorizationError):
        jmsf.factorize(np.array([[5, 2], [1, 2]])[..., None, None])
    jmsf.analysis.summarize(bank := jmsf.complete(jmsf.design.apply_angle(solution_of_sa4())))
    jmsf.analysis.time_frequency(bank), jmsf.analysis.frequency_response(bank, [0, 1])
    S = jmsf.cross_spectrum(rng.normal(size=(4, 20_000)))
    jmsf.granger(S), jmsf.granger(S, conditional=True), jmsf.from_spectrum(S, 3)
    jmsf.psnr(image := rng.normal(size=(200, 300)), jmsf.denoise(image))
    coeffs = jmsf.threshold(jmsf.wavedec2(jax.device_put(image), bank, "nonexpansive"), bank, 1)
    jmsf.waverec2(coeffs, bank), jmsf.array_to_coeffs(*jmsf.coeffs_to_array(coeffs))
    jmsf.iswt(jmsf.swt(image, "db2", 2), "db2"), jmsf.bank("sa4", t=3, prefilter="balance")
    jmsf.nearest_product_filter([1, 1]), jmsf.minimum_phase([1, 2]), jmsf.evaluate_product(P, 1)
    assert not compilations


def solution_of_sa4():
    return jmsf.factorize(product(SA4)).factor


@pytest.mark.parametrize(
    "line",
    [
        "factorize P.npy -o H.csv",
        "factorize bad.npy --nearest",
        "spectrum S.npy -o T.npz",
        "show sa4_approximate",
        "show ghm --coefficients --plot ghm.png",
        "denoise y.npy -o x.npy",
    ],
)
def test_a_command_on_a_small_file_compiles_nothing(line, command, compilations):
    np.save("P.npy", product(SA4)), np.save("bad.npy", [1.0, 1])
    np.save("S.npy", abs(np.fft.fft([2, 1], 64)) ** 2), np.save("y.npy", recording(float)[0])
    assert command(line).code == 0
    assert not compilations


def test_a_shape_is_compiled_once_it_has_paid_and_at_the_same_call_each_time(compilations):
    def compiled_at():
        compilation._kept.clear()
        compilations.clear()
        for call in range(1, 10_000):
            jmsf.factorization.banded_cholesky(np.ones((200_000, 1, 1, 1)))
            if compilations:
                return call

    assert 5 < compiled_at() == compiled_at() < 100


def test_a_large_batch_is_compiled_at_once(compilations):
    jmsf.factorize(np.tile(product(stable_batch(0, 1, 1, 2)), (4_000_000, 1, 1, 1)))
    assert compilations


def test_hard_data_is_charged_for_the_steps_that_it_took(compilations):
    for P in ([5.0, 2], [1.9801, 0.99]):
        executors._accounts.clear()
        jmsf.factorize(P, jmsf.Schur())
        compilations += executors._accounts.values()
    assert compilations[1] > 2 * compilations[0]


def test_forcing_wins_over_the_choice_but_not_over_a_trace(compilations):
    with jmsf.executor("xla"):
        jmsf.product_filter([2, 1])
        with jmsf.executor("numpy"):
            jmsf.product_filter([3, 2, 1])
            assert len(compilations) == 1
            assert jax.jit(jmsf.product_filter)(np.array([2.0, 1])).tolist() == [5, 2]
        jmsf.product_filter([4, 3, 2, 1])
    jmsf.product_filter([5, 4, 3, 2, 1])
    assert len(compilations) == 3
    with pytest.raises(ValueError, match="'auto', 'numpy' or 'xla', not 'jax'"):
        jmsf.executor("jax").__enter__()


def test_old_code_is_freed_to_make_room_and_has_to_pay_again(compilations):
    @compilation.compiled(work=lambda _: Work(steps=3e6, kernels=5000))
    def double(x):
        return 2 * x

    live = jax.devices()[0].client.live_executables
    gc.collect()
    before = len(live())
    kinds = [[type(double(np.ones(size))) for _ in range(3)] for size in [*range(1, 9), 1]]
    assert all(first is np.ndarray and np.ndarray not in later for first, *later in kinds)
    gc.collect()
    assert len(compilations) == 9 and len(live()) - before <= 3


def test_the_accounts_are_bounded_too(compilations, monkeypatch):
    monkeypatch.setattr(executors, "_MOST_ACCOUNTS", 5)
    for size in range(1, 9):
        jmsf.product_filter(np.ones(size))
    assert len(executors._accounts) == 5


def test_no_argument_is_kept_alive():
    x = np.ones(64)
    reference = weakref.ref(x)
    jmsf.wavedec(x, "sa4")
    del x
    gc.collect()
    assert reference() is None


def test_a_result_does_not_share_the_callers_memory():
    aligned = np.zeros(72)
    x = aligned[-aligned.ctypes.data % 64 // 8 :][:64]  # which JAX would take without a copy
    results = jmsf.from_autocovariance(x), jmsf.wavedec(x, "haar", level=0)[0]
    x += 1
    assert not any(result.any() for result in results)


def test_a_callback_runs_the_solvers_without_compiling(compilations):
    solve = jax.jit(lambda P: jmsf.factorize(P))
    true = np.stack([np.poly([-1, -1, c]) for c in np.linspace(-0.6, 0.6, 9)])[..., None, None]
    with jmsf.executor("xla"):
        solution = jax.tree.map(np.asarray, solve(product(true)))
    assert error(solution.factor, true).max() < 1e-13 and len(compilations) == 1


def test_the_starts_of_a_design_are_projected_without_blas_threads(monkeypatch):
    """On busy cores their spinning made a search over ten times slower."""
    counts, problem = [], Problem(lambda x, _: x.sum(), lambda x, _: x[:1] - 1)

    def project(*arguments, compiled=problem._project):
        counts.extend(library.get_num_threads() for library in blas._libraries())
        return compiled(*arguments)

    monkeypatch.setattr(problem, "_project", project)
    with threadpoolctl.threadpool_limits(2):
        point = problem.point_after_fitting(np.zeros(2), None, fixed=0)
        problem.point_near(np.zeros(2), None)
    assert point.parameters[0] == pytest.approx(1) and counts == [1] * 3 * len(blas._libraries())


def test_blas_gets_its_threads_back_whichever_thread_leaves_last():
    def counts():
        return {
            i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"
        }

    entered, left = threading.Event(), threading.Event()

    def leave_last():
        with blas.single_threaded_blas():
            entered.set()
            left.wait(10)

    with threadpoolctl.threadpool_limits(2):
        with blas.single_threaded_blas():
            (other := threading.Thread(target=leave_last)).start()
            entered.wait(10)
        left.set()
        other.join()
        assert counts() == {2}
