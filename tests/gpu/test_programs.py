"""What XLA's GPU compiler makes of each function. These are counts, and no clock is read."""

import jax
import jax.numpy as jnp
import pytest

from jmsf import factorization
from jmsf.runtime.chunks import ACCELERATOR_BYTES
from tests.gpu.cases import CAPABILITIES, cases
from tests.gpu.compiler import compile_for_gpu
from tests.gpu.workloads import WORKLOADS


def program(name, kind="value", dtype=float, batch=None):
    workload = WORKLOADS[name]
    return compile_for_gpu(getattr(workload, kind), workload.shape(batch or workload.batch, dtype))


def longest_loop(code, columns):
    """Other than those over the `columns` of one matrix, or all but one or two of them."""
    lengths = {trips or 0 for trips, _ in code.all_loops()}
    return max(lengths - {columns, columns - 1, columns - 2}, default=0)


def test_every_function_that_can_be_exported_has_a_workload():
    exported = {
        name for name, answers in CAPABILITIES.items() if answers[2].startswith(("yes", "with"))
    }
    assert {name.split(" (")[0] for name in WORKLOADS} == exported


def test_the_counts_are_those_of_a_known_program():
    def function(x):
        x = jax.lax.fori_loop(0, 100, lambda _, x: jnp.fft.fft(x), x)
        return jax.lax.while_loop(lambda x: abs(x).sum() < 1, jnp.sin, x)

    found = compile_for_gpu(function, jax.ShapeDtypeStruct((2**20,), complex))
    (trips, fixed), (unknown, _) = found.code.loops
    assert (trips, unknown) == (100, None)
    assert 2 <= fixed.launches <= 3  # the FFT, the counter, and perhaps a copy
    assert 200 < found.code.total() < 320 and 2 < found.kernels < 10
    assert 2**24 <= found.work_bytes < 2**26


@pytest.mark.parametrize(
    ("routine", "rows", "columns", "loops"),
    [
        ("svd", 32, 32, False),
        ("svd", 33, 33, True),
        ("qr", 8, 4, False),
        ("qr", 2000, 4, True),
        ("lu", 8, 8, False),
        ("lu", 9, 8, True),
    ],
)
def test_a_library_that_loops_over_its_batch_is_noticed(routine, rows, columns, loops):
    function = {
        "svd": jnp.linalg.svd,
        "qr": lambda A: jnp.linalg.qr(A, "r"),
        "lu": jax.lax.linalg.lu,
    }
    found = compile_for_gpu(function[routine], jax.ShapeDtypeStruct((8, rows, columns), float))
    assert bool(found.one_by_one) == loops


@pytest.mark.parametrize(("name", "kind", "dtype"), list(cases()))
def test_it_keeps_to_the_memory_and_takes_the_batch_at_once(name, kind, dtype):
    # Complex data has as many bytes in a smaller batch.
    found = program(name, kind, dtype, WORKLOADS[name].batch // (1 + 2 * (dtype == "complex128")))
    assert found.work_bytes <= ACCELERATOR_BYTES
    columns = WORKLOADS[name].columns * (kind == "gradient")
    assert longest_loop(found.code, columns) <= WORKLOADS[name].trips
    assert not found.one_by_one
    assert not any("callback" in library for library in found.code.all_libraries())


@pytest.mark.parametrize(
    ("dtype", "batch"),
    [
        pytest.param(dtype, batch, marks=() if (dtype, batch) == ("f8", 256) else pytest.mark.slow)
        for dtype in ("f4", "f8")
        for batch in (1, 256, 100_000)
    ],
)
@pytest.mark.parametrize(
    ("name", "rows", "most"),
    [("factorization.banded_cholesky", 500, 2), ("factorize (Bauer)", 1000, 1)],
)
def test_a_block_row_takes_few_launches(name, rows, most, dtype, batch):
    if (name, dtype, batch) == ("factorize (Bauer)", "f8", 1):
        most = 1.25  # XLA fuses less here, and longer leaps would take three times the compiling
    found = program(name, dtype=dtype, batch=batch)
    assert rows / 8 < found.code.total() <= most * rows * (1 + 3 * (batch > 256))  # in chunks
    assert found.work_bytes <= ACCELERATOR_BYTES


def logdet(band):
    return factorization.banded_logdet(factorization.banded_cholesky(band)).sum()


def test_the_gradient_of_a_log_determinant_takes_ten_launches_for_a_row():
    found = compile_for_gpu(jax.grad(logdet), jax.ShapeDtypeStruct((256, 500, 4, 2, 2), float))
    assert 500 < found.code.total() <= 10 * 500


def test_a_pass_over_a_long_band_takes_few_launches():
    found = compile_for_gpu(logdet, jax.ShapeDtypeStruct((100_000, 4, 2, 2), float))
    assert 100 < found.code.total() <= 3000


@pytest.mark.parametrize("name", ["factorize", "factorize (Wilson)", "factorization.banded_solve"])
@pytest.mark.slow
def test_memory_stays_bounded_for_a_batch_that_must_be_cut(name):
    assert program(name, batch=10 * WORKLOADS[name].batch).work_bytes <= ACCELERATOR_BYTES


def test_a_spectrum_has_few_more_kernels_than_one_auto_for_each_of_its_four_grids():
    assert program("factorize_spectrum").kernels <= 4.5 * program("factorize").kernels


@pytest.mark.slow
def test_the_gradient_of_structured_adds_few_kernels():
    value, gradient = (program("factorize (Structured)", x).kernels for x in ("value", "gradient"))
    assert value <= 180 and gradient <= 1.4 * value
