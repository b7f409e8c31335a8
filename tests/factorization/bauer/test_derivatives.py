"""The banded functions' rules, beside finite differences, and their routes on an accelerator."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.test_util import check_grads

import jmsf
from jmsf import factorization as parts
from jmsf.factorization.bauer import recursion, sizing, sweeps
from tests.factorization.bauer.test_banded import definite_band, dense

from references import SA4, adjoint, gaussian, product

pytestmark = pytest.mark.any_executor


def calls(complex_):
    draw = functools.partial(gaussian, np.random.default_rng(0), complex_=complex_)
    band, b = definite_band((2,), 5, 2, 2, complex_), draw((2, 10, 2))
    L, P = (
        np.asarray(parts.banded_cholesky(band)),
        np.array([5.0, 2, 0.5]) + 0.1j * np.arange(3) * complex_,
    )
    P = P if complex_ else P.real
    return {
        "cholesky": (
            lambda A: parts.banded_cholesky(A + (np.arange(3) == 0)[:, None, None] * A.conj().mT),
            band,
        ),
        "solve": (parts.banded_solve, L, b),
        "solve, one vector": (parts.banded_solve, L, b[0, :, 0].real),
        "solve, one factor": (parts.banded_solve, L[0].real, b),
        "forward": (parts.banded_solve_triangular, L, b),
        "backward": (functools.partial(parts.banded_solve_triangular, adjoint=True), L, b),
        "logdet": (parts.banded_logdet, L),
        "inverse": (parts.banded_inverse, L),
        "toeplitz": (lambda P: parts.banded_toeplitz(P, 4), draw((2, 3, 2, 2))),
        "rows": (lambda P: parts.bauer_rows(P + np.eye(3)[0] * P.conj(), 6), P),
        "to lower": (parts.to_lapack, band),
        "to upper": (functools.partial(parts.to_lapack, lower=False), band),
        "from lower": (lambda ab: parts.from_lapack(ab, 2), draw((5, 8))),
        "from upper": (lambda ab: parts.from_lapack(ab, 2, lower=False), draw((4, 8))),
        "from a factor": (lambda ab: parts.from_lapack(ab, 2, triangular=True), draw((3, 8))),
    }


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("name", calls(False))
def test_each_rule_holds_in_both_modes_and_to_second_order(name, complex_):
    function, *given = calls(complex_)[name]
    check_grads(function, given, order=2, eps=1e-4, atol=1e-9, rtol=1e-5)


@pytest.mark.parametrize("name", calls(False))
def test_a_backward_pass_on_concrete_arrays_compiles_nothing(name, compilations):
    function, *given = calls(True)[name]
    function = {"cholesky": parts.banded_cholesky, "rows": lambda P: parts.bauer_rows(P, 6)}.get(
        name, function
    )
    result, pull = jax.vjp(function, *given)
    assert all(np.isfinite(slope).all() for slope in pull(result))
    assert not compilations


def test_a_diagonal_of_zeros_has_its_gradient_or_else_nan():
    ab = np.array([[4.0] * 6, [1] * 5 + [0], [0.5] * 4 + [0] * 2, [0] * 6])
    A = dense(np.asarray(parts.from_lapack(ab)), hermitian=True)

    def logdet(ab):
        return parts.banded_logdet(parts.banded_cholesky(parts.from_lapack(ab, 2)))

    true = 2 * np.diag(np.linalg.inv(A), -3)
    np.testing.assert_allclose(jax.grad(logdet)(ab)[3, :3], true)
    np.testing.assert_allclose(jax.jit(jax.grad(logdet))(ab)[3, :3], true)
    np.testing.assert_allclose(jax.grad(jax.jit(logdet))(ab)[3, :3], true * [1, np.nan, 1])


def whittaker(size, weight):
    band = np.array(parts.banded_toeplitz(weight * np.array([6.0, -4, 1]), size))
    band[:, 0] += np.random.default_rng(0).uniform(0.5, 1, (size, 1, 1))
    return band


LONG = {
    "easy": (definite_band((), 1101, 2, 3, True), 4),
    "stiff": (whittaker(2301, 1e8), 34),
    "SA4": (np.asarray(parts.banded_toeplitz(product(SA4), 1030)), 33),
}


@pytest.mark.parametrize("name", LONG)
def test_a_long_band_in_stretches_keeps_the_backward_error(name, as_accelerator):
    band, most_passes = LONG[name]
    size, taps, r, _ = band.shape
    group, b = sizing.group_size(taps, r), np.random.default_rng(0).normal(size=size * r)

    def everything(band):
        rows = sweeps.upper_rows(band[None], 0, group * -(-size // group), group)
        update = jax.numpy.zeros((rows.shape[2], *rows.shape[2:]), band.dtype)
        L = parts.banded_cholesky(band)
        return (
            L,
            parts.banded_solve(L, b),
            parts.banded_inverse(L),
            recursion.in_stretches(update, rows, r)[1],
        )

    with as_accelerator():
        L, x, Z, passes = jax.device_get(jax.jit(everything)(band))
    assert 2 <= passes <= most_passes
    A, lower = scipy.sparse.csr_array(dense(band, True)), scipy.sparse.csr_array(dense(L))
    limit = 10 * np.finfo(float).eps * abs(band).max()
    assert abs(lower @ lower.conj().T - A).max() < limit
    assert abs(A @ x - b).max() < limit * abs(x).max()
    assert abs((A * dense(Z, True).conj()).sum(axis=1) - 1).max() < 10 * limit * abs(Z).max()


@pytest.mark.parametrize(
    ("size", "r", "n", "complex_"), [(23, 2, 3, False), (9, 1, 2, True), (1, 2, 0, False)]
)
def test_steps_by_entries_give_lapacks_factor(size, r, n, complex_, as_accelerator):
    band = definite_band((3,), size, r, n, complex_)
    band[1, size // 2, 0] *= -1
    P = adjoint(band[::2, -1]) + np.eye(n + 1, 1)[..., None] * 20 * np.eye(r)
    bauer = lambda P: jmsf.factorize(P, jmsf.Bauer(50), throw=False).factor  # noqa: E731
    with as_accelerator():
        L, H = np.asarray(jax.jit(parts.banded_cholesky)(band)), np.asarray(jax.jit(bauer)(P))
    assert np.isnan(L[1, size // 2 :, 0, -1, -1]).all()
    np.testing.assert_allclose(L[::2], parts.banded_cholesky(band[::2]), atol=1e-14)
    np.testing.assert_allclose(H, parts.bauer_rows(P, 50)[:, -1], atol=1e-14)


@pytest.mark.parametrize("batch", [(5,), (2, 3)])
def test_the_gradient_of_a_batch_of_inverses_compiles_and_is_the_dense_one(batch):
    """The loss is the squared trace of `A^-1`, and that trace changes by `-trace(A^-2 dA)`."""
    band = definite_band(batch, 40, 3, 2, False)
    change = band[..., ::-1, :, :, :]

    def loss(band):
        Z = parts.banded_inverse(parts.banded_cholesky(band))
        return (Z[..., 0, :, :].trace(0, -2, -1).sum(axis=-1) ** 2).sum()

    # The older code generator, which the suite takes on JAX 0.10, would hide a fault of XLA's here.
    is_older = jax.__version__.startswith("0.10.")
    as_for_users = {"xla_cpu_use_fusion_emitters": True} if is_older else {}
    gradient = np.asarray(jax.jit(jax.grad(loss), compiler_options=as_for_users)(band))
    for at in np.ndindex(batch):
        Z = np.linalg.inv(dense(band[at], hermitian=True))
        expected = -2 * np.trace(Z) * np.trace(Z @ Z @ dense(change[at], hermitian=True))
        assert (gradient[at] * change[at]).sum() == pytest.approx(expected, rel=1e-11)
