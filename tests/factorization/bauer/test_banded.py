"""Block banded matrices, beside dense algebra and SciPy's LAPACK."""

import warnings

import jax
import numpy as np
import pytest
import scipy.linalg

import jmsf
from jmsf.factorization import (
    banded_cholesky,
    banded_inverse,
    banded_logdet,
    banded_solve,
    banded_solve_triangular,
    banded_toeplitz,
    from_lapack,
    to_lapack,
)
from jmsf.factorization.bauer import sizing

from references import adjoint, gaussian


def dense(band, hermitian=False):
    *batch, size, taps, r, _ = band.shape
    A = np.zeros((*batch, size, r, size, r), band.dtype)
    for i, k in np.ndindex(size, taps):
        if k <= i:
            A[..., i, :, i - k, :] = band[..., i, k, :, :]
            if hermitian and k:
                A[..., i - k, :, i, :] = adjoint(band[..., i, k, :, :])
    return A.reshape(*batch, size * r, size * r)


def outside(band):
    row, lag = np.indices(band.shape[-4:-2])
    return (lag > row)[..., None, None]


def definite_band(batch, size, r, n, complex_=False):
    """Each row is dominated by its diagonal, and no two rows are alike."""
    band = gaussian(np.random.default_rng(size), (*batch, size, n + 1, r, r), complex_)
    first = band[..., 0, :, :]
    band[..., 0, :, :] = first + adjoint(first) + (8 + 4 * (n + 1) * r) * np.eye(r)
    return np.where(outside(band), 0, band)


# Every form of the step: grouped or not, in one kernel or by LAPACK, in one chunk or several.
SHAPES = [
    ((), 1, 1, 0, "f8"),
    ((2, 3), 7, 2, 3, "c16"),
    ((37,), 11, 1, 2, "f4"),
    ((), 2, 3, 5, "f8"),
    ((3,), 5, 4, 0, "c8"),
    ((5,), 23, 1, 13, "c16"),
    ((), 9, 7, 1, "f8"),
    ((2,), 37, 2, 23, "c16"),
    ((2,), 4, 17, 2, "f8"),
]


@pytest.mark.parametrize(("batch", "size", "r", "n", "dtype"), SHAPES)
@pytest.mark.twin_in_ci
def test_it_agrees_with_dense_algebra_whatever_lies_outside(batch, size, r, n, dtype):
    band = definite_band(batch, size, r, n, dtype[0] == "c").astype(dtype)
    b = gaussian(np.random.default_rng(0), (*batch, size * r, 3), dtype[0] == "c").astype(dtype)
    A = dense(band.astype(np.result_type(dtype, float)), hermitian=True)
    true = np.linalg.cholesky(A)

    L = np.asarray(banded_cholesky(np.where(outside(band), np.nan, band)))
    assert not (L * outside(L)).any() and not np.triu(L[..., 0, :, :], 1).any()
    assert not L[..., 0, :, :].diagonal(0, -2, -1).imag.any()
    untidy = np.where(outside(L), np.nan, L)
    untidy[..., 0, :, :] += np.triu(np.ones((r, r), dtype), 1)
    for found, expected in (
        (dense(L), true),
        (banded_solve(untidy, b), np.linalg.solve(A, b)),
        (banded_solve_triangular(untidy, b), np.linalg.solve(true, b)),
        (banded_solve_triangular(untidy, b, adjoint=True), np.linalg.solve(adjoint(true), b)),
        (dense(np.asarray(banded_inverse(untidy))), np.linalg.inv(A) * (dense(0 * L + 1) != 0)),
        (banded_logdet(untidy), np.linalg.slogdet(A)[1]),
    ):
        assert found.shape == expected.shape and np.finfo(found.dtype) == np.finfo(dtype)
        assert abs(found - expected).max() < 20 * np.finfo(dtype).eps * abs(expected).max()


@pytest.mark.parametrize(("size", "r", "n"), [(203, 2, 3), (131, 1, 2), (300, 1, 45)])
def test_a_band_that_is_taken_in_parts_has_lapacks_factor(size, r, n, monkeypatch):
    monkeypatch.setattr(sizing, "_CACHED_ENTRIES", 1)
    band = definite_band((), size, r, n)
    assert sizing.count_parts(1, size, n + 1, r) > 2
    expected = scipy.linalg.cholesky_banded(np.asarray(to_lapack(band)), lower=True)
    np.testing.assert_allclose(to_lapack(banded_cholesky(band)), expected, atol=1e-13)


def test_the_second_difference_has_its_closed_forms():
    size = 2000
    L, i = banded_cholesky(banded_toeplitz([2, -1], size)), np.arange(1, size + 1)
    np.testing.assert_allclose(banded_solve(L, np.ones(size)), i * (size + 1 - i) / 2, rtol=1e-9)
    assert banded_logdet(L) == pytest.approx(np.log(size + 1), rel=1e-10)


@pytest.mark.parametrize(
    ("batch", "right"),
    [
        ((), (8,)),
        ((2, 3), (8,)),
        ((), (5, 8, 2)),
        ((2, 1), (3, 8, 1)),
        ((1, 3), (4, 2, 1, 8, 2)),
        ((0,), (8, 2)),
        ((), (8, 0)),
    ],
)
def test_shapes_and_types_combine_as_in_numpy(batch, right):
    band, b = definite_band(batch, 4, 2, 1), gaussian(np.random.default_rng(0), right, True)
    found = banded_solve(banded_cholesky(band), b)
    expected = np.linalg.solve(dense(band, hermitian=True), b)
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, atol=1e-14)


@pytest.mark.parametrize(("rows", "r"), [(1, 1), (3, 1), (1, 2), (3, 2), (4, 2), (6, 3), (14, 4)])
def test_scipys_layout_in_blocks_of_any_size(rows, r):
    ab = gaussian(np.random.default_rng(0), (rows, 12), True)
    ab[0] = 9 + abs(ab[0]) + 2 * rows
    lower = sum(np.diag(ab[d, : 12 - d], -d) for d in range(min(rows, 12)))
    band = np.asarray(from_lapack(ab, r))
    np.testing.assert_array_equal(dense(band, True), lower + adjoint(np.tril(lower, -1)))
    np.testing.assert_array_equal(from_lapack(to_lapack(band), r), band)
    theirs = from_lapack(scipy.linalg.cholesky_banded(ab, lower=True), r, triangular=True)
    np.testing.assert_allclose(banded_cholesky(band), theirs, atol=1e-14)

    upper = np.stack([np.roll(ab[d].conj(), d) for d in reversed(range(rows))])
    np.testing.assert_array_equal(from_lapack(upper, r, lower=False), band)
    theirs = scipy.linalg.cholesky_banded(upper)
    np.testing.assert_allclose(
        from_lapack(theirs, r, triangular=True, lower=False), banded_cholesky(band), atol=1e-14
    )
    ours = to_lapack(banded_cholesky(band), lower=False)[-rows:]
    np.testing.assert_allclose(ours, theirs * np.tri(12, rows).T[::-1], atol=1e-14)


@pytest.mark.twin_in_ci
def test_under_jit_a_diagonal_that_does_not_fit_is_not_dropped():
    band = definite_band((2,), 5, 2, 1)
    ab = np.array(to_lapack(band))
    ab[1, -1, 1] = 1
    found = jax.jit(lambda ab: from_lapack(ab, 2))(ab)
    assert (found[0] == band[0]).all() and np.isnan(found[1]).all()


def spoiled(place, value, r=2, n=2, complex_=False):
    band = definite_band((3,), 40, r, n, complex_)
    band[1, *place] = value
    return band


def by_columns():
    band = definite_band((3,), 40, 2, 2)
    for k in (1, 2):
        band[1, :, k] = np.roll(band[1, :, k], -k, axis=0)
    return band


FAULTS = {
    r"index \(1,\) is not positive definite.* row 21\..*Bauer": spoiled((21, 1, 0, 0), 99),
    r"not positive definite.* row 29\.": spoiled((29, 0), -1, r=1, n=50),
    r"not positive definite.* row 3\.": spoiled((3, 0), 0, n=0),
    r"block 7 .* not Hermitian.* both of its triangles": spoiled((7, 0, 0, 1), 0),
    r"block 8 .* not Hermitian.*diagonal\.(?! Fill)": spoiled((8, 0), 20 + 1j, r=1, complex_=True),
    r"index \(1,\) looks laid out by columns": by_columns(),
    r"NaN or inf, first at index \(1, 39, 2, 0, 1\)": spoiled((39, 2, 0, 1), np.nan),
    r"NaN or inf, first at index \(1, 5, 0, 0, 0\)": spoiled((5, 0, 0, 0), np.inf),
    "underflows": spoiled((3, 0), 1e-306 * np.eye(2), n=0),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    with pytest.raises(ValueError, match=message):
        banded_cholesky(FAULTS[message])


@pytest.mark.any_executor
@pytest.mark.slow
@pytest.mark.parametrize("message", FAULTS)
def test_also_under_grad_and_under_jit_it_spoils_its_own_band(message):
    with pytest.raises(ValueError, match=message):
        jax.grad(lambda band: banded_cholesky(band).real.sum())(FAULTS[message])
    logdets = jax.jit(lambda band: banded_logdet(banded_cholesky(band)))(FAULTS[message])
    assert np.isnan(logdets).tolist() == [False, True, False]


def test_near_misses_of_those_faults_pass():
    band = definite_band((), 9, 2, 2)
    true = np.asarray(banded_cholesky(band))
    nearly_hermitian = band.copy()
    nearly_hermitian[:, 0] += 1e-6 * np.array([[0, 1], [-1, 0]])
    np.testing.assert_allclose(banded_cholesky(nearly_hermitian), true, atol=1e-14)
    # A short matrix, filled up with the identity, ends in zeros too.
    band[6:], band[6:, 0] = 0, np.eye(2)
    np.testing.assert_array_equal(banded_cholesky(band + outside(band))[:6], true[:6])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda L, b: banded_solve(L, b[..., 0]), r"needs \(80,\).*b\[..., None\]"),
        (lambda L, b: banded_solve(L, b[:2]), "do not broadcast"),
        (lambda L, b: banded_solve(L, b * np.nan), "b contains NaN"),
        (lambda L, b: banded_solve(L * 1e-160, b), "overflows"),
        (lambda L, b: banded_solve(by_columns(), b), "by columns"),
        (lambda L, b: banded_solve(spoiled((4, 0, 1, 1), 0), b), r"\(1,\) is singular.* row 4"),
        (lambda L, b: banded_logdet(spoiled((4, 0, 1, 1), 0)), "singular"),
        (lambda L, b: banded_logdet(L * np.nan), "L contains NaN"),
        (lambda L, b: banded_logdet(spoiled((9, 1, 0, 1), np.nan)), "L contains NaN"),
        (lambda L, b: banded_inverse(spoiled((4, 0, 1, 1), 0)), "singular"),
        (lambda L, b: banded_inverse(by_columns()), "by columns"),
        (lambda L, b: banded_solve(spoiled((9, 0, 1, 1), np.inf), b), "L contains NaN or inf"),
        (lambda L, b: banded_solve_triangular(L, b, "N"), "adjoint must be True or False"),
        (lambda L, b: jmsf.factorization.bauer_rows([np.diag([5, 0])], 3), "either singular"),
        (lambda L, b: banded_cholesky(np.ones((2, 5))), "from_lapack"),
        (lambda L, b: from_lapack(np.ones((2, 5)), 2), r"size \* 2"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(definite_band((3,), 40, 2, 2), np.ones((3, 80, 1)))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("order", "size"), [(1, 2), (1, 100), (1, 3000), (2, 50), (2, 500), (3, 90)]
)
def test_a_singular_band_is_refused_or_warned_of_in_any_units(order, size, dtype):
    differences = np.diff(np.eye(size), order, axis=0)
    A = differences.T @ differences
    ab = np.stack([np.pad(np.diag(A, -d), (0, d)) for d in range(order + 1)])
    for scale in 0.5, 1, 2, 3, 7 * 2.0**-30, 1e3:
        with (
            warnings.catch_warnings(),
            pytest.raises((ValueError, UserWarning), match="working pre"),
        ):
            warnings.simplefilter("error")
            banded_cholesky(from_lapack((scale * ab).astype(dtype)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ab[0] *= 1 + 100 * np.finfo(dtype).eps
        banded_cholesky(from_lapack(ab.astype(dtype)))


def test_an_empty_band_has_empty_results():
    L = banded_cholesky(from_lapack(np.ones((2, 0))))
    assert L.shape == banded_inverse(L).shape == (0, 2, 1, 1) and to_lapack(L).shape == (2, 0)
    assert banded_solve(L, np.ones((0, 3))).shape == (0, 3) and banded_logdet(L) == 0


def likelihood(band, b):
    L = banded_cholesky(band)
    parts = banded_solve(L, b), banded_solve_triangular(L, b), to_lapack(L), banded_inverse(L)
    return banded_logdet(L).sum() + sum((abs(1 + part) ** 2).sum() for part in parts)


@pytest.mark.any_executor
@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "r", "n", "complex_"), [(70, 2, 2, True), (9, 1, 3, False), (45, 1, 42, True)]
)
@pytest.mark.first_case_in_ci
def test_gradients_agree_with_finite_differences(size, r, n, complex_, monkeypatch):
    monkeypatch.setattr(sizing, "_CACHED_ENTRIES", 1)
    rng, band = np.random.default_rng(0), definite_band((5,), size, r, n, complex_)
    point = np.where(outside(band), np.nan, band), gaussian(rng, (5, size * r, 2), complex_)
    step = [gaussian(rng, x.shape, complex_) for x in point]
    value = jax.jit(likelihood)
    ahead, behind = (
        value(*(x + h * dx for x, dx in zip(point, step, strict=True))) for h in (1e-5, -1e-5)
    )
    slopes = jax.jit(jax.grad(likelihood, (0, 1)))(*point)
    found = sum((slope * dx).real.sum() for slope, dx in zip(slopes, step, strict=True))
    assert float(found) == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-6)
    assert not (slopes[0] * outside(band)).any()


@pytest.mark.any_executor
@pytest.mark.slow
def test_second_derivatives_and_vmap_match_dense_algebra():
    b = np.arange(6.0)

    def banded(P):
        L = banded_cholesky(banded_toeplitz(P, 6))
        return banded_logdet(L) + b @ banded_solve(L, b)

    def plain(P):
        A = jmsf.factorization.dense_toeplitz(P, 6)
        return jax.numpy.linalg.slogdet(A)[1] + b @ jax.numpy.linalg.solve(A, b)

    P = np.array([[5.0, 2, 0.3], [3, -1, 0.2]])
    np.testing.assert_allclose(*(jax.jit(jax.vmap(jax.hessian(f)))(P) for f in (banded, plain)))


def solved(band, b):
    return banded_solve(banded_cholesky(band), b)


@pytest.mark.any_executor
def test_small_blocks_call_no_library_and_a_gradients_memory_is_linear():
    def program(size):
        shapes = [jax.ShapeDtypeStruct(x, float) for x in ((8, size, 4, 2, 2), (8, 2 * size, 1))]
        return jax.jit(jax.grad(lambda *given: solved(*given).sum())).lower(*shapes).compile()

    short, long = program(5000), program(50_000)
    assert "lapack" not in short.as_text()
    memory = [x.memory_analysis().temp_size_in_bytes for x in (short, long)]
    assert memory[1] < 11 * memory[0]


@pytest.mark.any_executor
@pytest.mark.parametrize(("size", "n"), [(1, 0), (1, 2), (5, 1)])
def test_constants_and_unused_results_compile(size, n):
    band, b = definite_band((), size, 1, n), np.ones(size)
    found = jax.jit(lambda b: (solved(band, b), solved(band, np.ones(size)), solved(band, b)[:0]))(
        b
    )
    for x in found[:2]:
        np.testing.assert_allclose(dense(band, True) @ x, b)


@pytest.mark.any_executor
def test_an_export_takes_any_batch():
    (count,) = jax.export.symbolic_shape("count")
    shapes = [jax.ShapeDtypeStruct((count, *x), float) for x in ((70, 3, 2, 2), (140, 1))]
    program = jax.export.export(jax.jit(solved), platforms=["cpu", "cuda"])(*shapes)
    band, b = definite_band((3,), 70, 2, 2), np.ones((3, 140, 1))
    found = jax.export.deserialize(program.serialize()).call(band, b)
    np.testing.assert_allclose(found, np.linalg.solve(dense(band, True), b), atol=1e-14)


@pytest.mark.any_executor
@pytest.mark.slow
def test_the_largest_loops_in_one_kernel_compile_with_the_flags_that_users_have(
    run_python, monkeypatch
):
    monkeypatch.setenv("XLA_FLAGS", "")
    script = """
import jax, numpy as np, jmsf
from jmsf.factorization import banded_cholesky, banded_solve, banded_toeplitz

def total(P):
    L = banded_cholesky(banded_toeplitz(P, 300))
    x = banded_solve(L, np.ones((len(P), 300 * P.shape[-1], 3), "f"))
    return x.sum() + jmsf.factorize(P, jmsf.Bauer(300), throw=False).factor.sum()

for count, taps, r in (64, 4, 2), (1, 9, 5), (1, 42, 1):
    P = np.zeros((count, taps, r, r), "f")
    P[:, 0] = np.eye(r)
    slope = jax.jit(jax.grad(total))(P)[:, 0].trace(axis1=1, axis2=2)
    assert np.allclose(slope, r * (0.5 - 900)), slope
"""
    run_python("-c", script)
