"""Each channel in its own units, across the dtype's range: the answer scales, or says why not."""

import jax
import numpy as np
import pytest

import jmsf
from jmsf import factorization

from references import SA4, canonical, product, stable_batch, var_spectrum

_rng = np.random.default_rng(0)
H = stable_batch(0, 1, 2, 3)[0]
P, DEGENERATE = product(H), product(canonical(SA4))
S = var_spectrum(np.array([[[0.5, 0.2], [-0.3, 0.4]]]), np.array([[1, 0.8], [0.8, 1]]), 64)[0]
S3 = var_spectrum(_rng.normal(size=(1, 3, 3)) / 4, np.eye(3) + 0.5, 64)[0]
X = _rng.normal(size=(2, 256)) + 3 * np.sin(np.arange(256) / 9)
TWO_SIDED = np.concatenate([P[:0:-1].swapaxes(1, 2), P])
UNRELATED = np.array([np.eye(2), np.diag([0.6, 0.4]), np.diag([0.05, 0])])
OMEGA = np.array([0.0, 1])

# How an array scales with the units u of the channels.
ROWS, BOTH = (lambda u: u[:, None]), (lambda u: u[:, None] * u)
RATIOS, FIXED = (lambda u: u[:, None] / u), (lambda u: 1)


def solver(method, given=P):
    return lambda P: jmsf.factorize(P, method).factor, given, BOTH, ROWS


def signals(function, scaling=ROWS):
    return function, X, ROWS, scaling


def as_images(function):
    return lambda x: function(x.reshape(2, 16, 16)).reshape(2, -1)


def packed(coeffs):
    return np.concatenate([np.reshape(band, (2, -1)) for band in jax.tree.leaves(coeffs[:])], 1)


def thresholded(x):
    coeffs = jmsf.wavedec(x[0], "sa4", level=2)
    return jmsf.threshold(coeffs, "sa4", abs(x[0, 0]) / 3, rule="soft")[1][None]


def solved_for_a_column(P):
    L = factorization.banded_cholesky(factorization.banded_toeplitz(P, 5))
    column = np.asarray(factorization.dense_toeplitz(P, 5))[..., :1]
    return np.asarray(factorization.banded_solve(L, column))[..., 0, 0]


CASES = {
    "product_filter": (jmsf.product_filter, H, ROWS, BOTH),
    "residual": (lambda P: jmsf.residual(P, jmsf.factorize(P).factor / 2), P, BOTH, FIXED),
    "evaluate": (lambda H: jmsf.evaluate(H, OMEGA), H, ROWS, ROWS),
    "evaluate_product": (lambda P: jmsf.evaluate_product(P, OMEGA), P, BOTH, BOTH),
    "from_autocovariance": (jmsf.from_autocovariance, P, BOTH, BOTH),
    "from_two_sided": (jmsf.from_two_sided, TWO_SIDED, BOTH, BOTH),
    "from_spectrum": (lambda S: jmsf.from_spectrum(S, 3), S, BOTH, BOTH),
    "determinant_zeros": (lambda H: abs(jmsf.determinant_zeros(H)), H, ROWS, FIXED),
    "circle_zeros": (lambda P: [z.angle for z in jmsf.circle_zeros(P)], DEGENERATE, BOTH, FIXED),
    "factorize": solver(None),
    "factorize, degenerate": solver(None, DEGENERATE),
    "Bauer": solver(jmsf.Bauer(80)),
    "Schur": solver(jmsf.Schur()),
    "Wilson": solver(jmsf.Wilson()),
    "bauer_rows": (lambda P: factorization.bauer_rows(P, 5), P, BOTH, ROWS),
    "banded_cholesky": (
        lambda P: factorization.banded_cholesky(factorization.banded_toeplitz(P, 5)),
        *(P, BOTH, ROWS),
    ),
    "banded_solve": (solved_for_a_column, P, BOTH, FIXED),
    "minimum_phase": (jmsf.minimum_phase, H[::-1], ROWS, ROWS),
    "nearest_product_filter": (jmsf.nearest_product_filter, UNRELATED, BOTH, BOTH),
    "cross_spectrum": (lambda x: jmsf.cross_spectrum(x, 16), X, ROWS, BOTH),
    "transfer": (lambda S: jmsf.factorize_spectrum(S).transfer, S, BOTH, RATIOS),
    "covariance": (lambda S: jmsf.factorize_spectrum(S).covariance, S, BOTH, BOTH),
    "granger": (jmsf.granger, S, BOTH, FIXED),
    "granger, conditional": (lambda S: jmsf.granger(S, conditional=True), S3, BOTH, FIXED),
    "wavedec": signals(lambda x: packed(jmsf.wavedec(x, "ghm", level=3))),
    "waverec": signals(lambda x: jmsf.waverec(jmsf.wavedec(x, "ghm", level=3), "ghm")),
    "wavedec2": signals(as_images(lambda x: packed(jmsf.wavedec2(x, "db2", level=1)))),
    "dwt": signals(lambda x: packed(jmsf.dwt(x, "sa4"))),
    "swt": signals(lambda x: jmsf.iswt(jmsf.swt(x, "db2", 2), "db2")),
    "threshold": signals(thresholded, lambda u: u[0]),
    "estimate_sigma": signals(lambda x: jmsf.estimate_sigma(x, axes=1)[:, None]),
    "denoise": signals(lambda x: jmsf.denoise(x, axes=1, shifts=1, level=2)),
    "psnr": signals(lambda x: jmsf.psnr(x[0], x[0] / 2, peak=abs(x[0, 0])), FIXED),
}


def units(dtype, power, r, size):
    """Powers of ten for each channel: the ends of the range, beyond them, and random ones."""
    top, bottom = np.log10([float(np.finfo(dtype).max) / size, float(np.finfo(dtype).tiny)]) / power
    rng = np.random.default_rng(0)
    edges = [top - 0.01, top - 3, bottom + 8 / power, bottom + 2 / power, bottom - 3 / power]
    exponents = [np.full(r, edge) for edge in edges] + [np.resize(edges[k:], r) for k in (1, 3)]
    exponents += [np.full(r, top / 4), np.resize([top / 4, bottom / 4], r)]
    exponents += [np.resize([edges[0], edges[3]], r), *rng.uniform(bottom, top - 2, (6, r))]
    return [np.longdouble(10) ** exponent for exponent in exponents]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", CASES)
def test_the_answer_scales_or_the_message_names_the_range(name, dtype):
    function, data, scaling, expected = CASES[name]
    dtype = np.promote_types(dtype, np.complex64) if np.iscomplexobj(data) else dtype
    reference, answers = np.asarray(function(data.astype(dtype))), 0
    r = data.shape[-1] if data.ndim > 2 else 2
    for u in units(dtype, 2 if scaling is BOTH else 1, r, float(abs(data).max())):
        if name == "residual":  # which is relative to the loudest channel alone
            u = np.full_like(u, u[0])
        try:
            found = np.asarray(function((data * scaling(u)).astype(dtype)))
        except ValueError as error:
            assert "underflow" in str(error) or "overflow" in str(error), np.log10(u)
            continue
        answers += 1
        miss = abs(found / expected(u) - reference).max() / abs(reference).max()
        assert miss < (1e-3 if np.finfo(dtype).bits == 32 else 1e-4), np.log10(u)
    assert answers >= 2
