"""The Sobolev exponent, from the spectrum of the transition operator."""

import numpy as np
import scipy.linalg

from jmsf.analysis.structure import tolerance_for
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.limits import check_size
from jmsf.polynomial.chains import Zero
from jmsf.polynomial.sum_rules import sum_rule_vectors

_WIDEST_OPERATOR = 4096


def sobolev_exponent(bank: BankLike, *, tolerance: float | None = None) -> float:
    """How many derivatives of the analysis functions are square integrable.

    It is exact when their shifts are stable, as in every orthogonal or biorthogonal basis, and a
    lower bound otherwise. At zero or below, the functions themselves are not square integrable.
    """
    bank = catalog.bank(bank)
    lowpass = np.asarray(bank.lowpass, float)
    check_size("the size of the transition operator", 2 * lowpass.size, _WIDEST_OPERATOR)
    vectors = sum_rule_vectors(lowpass, tolerance_for(bank, tolerance))
    if len(vectors):  # a nearly orthogonal filter may be slightly out of scale
        lowpass = lowpass * 2**0.5 / (vectors[0] @ lowpass.sum(axis=0) @ vectors[0])
    operator = _transition_operator(lowpass)
    if len(vectors):
        rest = scipy.linalg.null_space(_polynomial_part(vectors, 2 * len(lowpass) - 1))
        operator = rest.T @ operator @ rest
    return float(-np.log2(np.abs(np.linalg.eigvals(operator)).max()) / 2)


def _transition_operator(lowpass: np.ndarray) -> np.ndarray:
    """`F_k -> sum_ij C_i F_{2k-i+j} C_j^T`, on flattened matrices `F_-n ... F_n`."""
    taps, r, _ = lowpass.shape
    n = taps - 1
    kernel = np.zeros((6 * n + 1, r * r, r * r))
    for i, j in np.ndindex(taps, taps):
        kernel[3 * n + i - j] += np.kron(lowpass[i], lowpass[j])
    lags = np.arange(-n, n + 1)
    blocks = kernel[3 * n + 2 * lags[:, None] - lags]
    return blocks.swapaxes(1, 2).reshape(len(lags) * r * r, -1)


def _polynomial_part(y: np.ndarray, taps: int) -> np.ndarray:
    """The functionals whose eigenvalues come from the sum rules, and say nothing of smoothness.

    With p sum rules, `y F` and `F y*` vanish to order p on what remains, and `y F y*` to order 2p.
    These have the form of the conditions that Jordan chains at z = 1 impose.
    """
    order, r = y.shape
    mirrored = y * (-1) ** np.arange(order)[:, None]
    both = np.zeros((2 * order, r * r))
    for i, j in np.ndindex(order, order):
        both[i + j] += np.kron(y[i], mirrored[j])
    others = scipy.linalg.null_space(y[:1]).T
    chains = [np.kron(y, e) for e in others] + [np.kron(e, mirrored) for e in others]
    return Zero(0, 1, (*chains, both)).conditions(taps).rows.real
