import tracemalloc

import numpy as np
import pytest
import scipy.signal

import jmsf.numpy as jmsf
from jmsf.numpy import design
from jmsf.numpy.design import losses

from references import SA4

HUGE, ROWS, COLUMNS = 10**10, np.ones((10**5, 1, 1, 1, 1)), np.ones((10**5, 1, 1, 1))


@pytest.mark.parametrize(
    "call",
    [
        lambda: jmsf.evaluate(np.ones((2, 64, 64)), np.zeros(2**19)),
        lambda: jmsf.residual(ROWS, COLUMNS),
        lambda: jmsf.Schur(max_steps=HUGE),
        lambda: jmsf.Doubling(max_steps=HUGE),
        lambda: jmsf.denoise(np.arange(64), 1, shifts=HUGE),
        lambda: jmsf.threshold(jmsf.wavedec(np.ones((10**5, 4)), "haar"), "haar", ROWS),
        lambda: jmsf.analysis.rate_distortion(np.ones((8, 8)), "haar", np.ones(10**5)),
        lambda: jmsf.wavedecn(np.ones((2,) * 8), "db38", level=1),
        lambda: jmsf.cross_spectrum(np.ones((1, 10**5)), 10**5, bandwidth=0.9),
        lambda: jmsf.statespace.riccati(ROWS, COLUMNS, 1, 1),
        lambda: design.Postfactor(np.zeros(1999 * 1000)),
        lambda: design.Postfactor(np.zeros((10**5, 1, 1)))(np.ones((10**5, 4, 2, 2))),
        lambda: design.optimize_bank("sa4", losses.gmp(), sum_rules=HUGE),
        lambda: design.optimize_postfactor(SA4, losses.gmp(), delays=HUGE),
        lambda: design.optimize_product_filter(abs, np.array([5.0, 2]), losses.gmp(), steps=HUGE),
        lambda: losses.balancing(HUGE),
        lambda: losses.smoothness(HUGE)(SA4),
    ],
)
def test_a_size_past_its_limit_is_refused(call):
    with pytest.raises(ValueError, match="Too large"):
        call()


@pytest.mark.parametrize(("sigma", "cause"), [("soft", "numbers"), (np.ones(3), "broadcast")])
def test_a_sigma_that_does_not_fit_is_named(sigma, cause):
    with pytest.raises(ValueError, match=f"(?=.*sigma).*{cause}"):
        jmsf.threshold(jmsf.wavedec(np.ones(16), "haar", level=1), "haar", sigma)


def peak_of(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("taps", "count"), [(1001, 20_000), (100_001, 70)])
def test_evaluate_needs_memory_in_proportion_to_its_input_and_result(taps, count):
    h, omega = np.random.default_rng(0).normal(size=taps), np.linspace(0, 3, count)
    found, peak = peak_of(lambda: jmsf.evaluate(h, omega))
    np.testing.assert_allclose(found, scipy.signal.freqz(h, worN=omega)[1], atol=1e-12 * taps)
    assert peak < 12 * (h.nbytes + found.nbytes)


@pytest.mark.parametrize("line", ["factorize P.npy", "build P.npy -o bank.json"])
def test_a_file_past_a_limit_is_refused_from_its_header(command, line):
    np.lib.format.open_memmap("P.npy", "w+", float, (2**26,))
    command("banks")
    run, peak = peak_of(lambda: command(line))
    assert "Too large" in run.err and peak < 2**26


@pytest.mark.parametrize("place", [0, 100, 4094])
@pytest.mark.parametrize("executor", ["numpy", "xla"])
def test_an_overflow_is_named_wherever_it_is(place, executor):
    x = np.ones(4096, np.float32)
    x[place : place + 2] = 3e38, -3e38
    calls = (
        lambda: jmsf.dwt(x, "haar"),
        lambda: jmsf.swt(x, "haar", 1),
        lambda: jmsf.packets(x, "haar"),
        lambda: jmsf.idwt(abs(x), x, "haar"),
    )
    with jmsf.executor(executor):
        for call in calls:
            with pytest.raises(ValueError, match="overflows float32"):
                call()
        assert np.isnan(jmsf.idwt(np.ones(4), [0, np.nan, 0, 0], "haar")).any()
