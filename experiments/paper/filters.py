"""Figures 2, 4 and 8: the product filter, and the functions that come from it."""

import numpy as np

import jmsf
from experiments.markdown import table
from experiments.paper import common
from experiments.paper.common import Drawing
from jmsf import analysis

OMEGA = np.linspace(0, np.pi, 257)


def figure_2() -> Drawing:
    """Figure 2: singular values of the Toeplitz matrix and its Cholesky factor, at f = 20"""
    matrix = np.asarray(jmsf.factorization.dense_toeplitz(common.product(), 20))
    values, places = np.linalg.svdvals(matrix), np.arange(1, len(matrix) + 1)
    figure, axis = common.panels(1, 1)
    axis.plot(places, values, "o", label="T")
    axis.plot(places, np.linalg.svdvals(np.linalg.cholesky(matrix)), "o", mfc="none", label="L")
    axis.set(xlabel="index", ylabel="singular value")
    axis.legend()
    counts = [[near, n, int((np.rint(values) == near).sum())] for near, n in enumerate((19, 2, 19))]
    return figure, table("singular values of T near | printed | ours", counts)


def figure_4() -> Drawing:
    """Figure 4: the two rows of the product filter, as scalar filters"""
    P = common.product()
    rows = np.hstack(list(np.concatenate([P[:0:-1].mT, P])))
    lags = np.arange(rows.shape[1]) - 2 * (len(P) - 1)
    figure, (impulse, response) = common.panels(1, 2)
    for index, row in enumerate(rows):
        impulse.plot(lags, row, "o-", label=f"row {index}")
        response.plot(OMEGA / np.pi, abs(jmsf.evaluate(row, OMEGA)))
    impulse.set(xlabel="sample", title="Impulse response")
    response.set(xlabel=r"$\omega / \pi$", title="Magnitude response")
    impulse.legend()
    return figure, f"Half-band, as printed: {bool(jmsf.is_half_band(P))}.\n"


def figure_8() -> Drawing:
    """Figure 8: exact and approximate SA4"""
    figure, (above, below) = common.panels(2, 4)
    names = [rf"$\{symbol}_{index}$" for symbol in ("varphi", "psi") for index in (0, 1)]
    responses = []
    for name, style in (("sa4_exact", "b-"), ("sa4_approximate", "r--")):
        t, *values = analysis.function_values(name)
        bank = jmsf.bank(name, prefilter="none")
        responses.append(abs(np.hstack(analysis.frequency_response(bank, OMEGA))))
        for index, title in enumerate(names):
            above[index].plot(t, np.hstack(values)[:, index], style, label=name)
            below[index].plot(OMEGA / np.pi, responses[-1][:, index], style)
            above[index].set(title=title, xlabel="t")
            below[index].set(xlabel=r"$\omega / \pi$")
    above[0].legend(fontsize="small")
    gap = np.abs(responses[0] - responses[1]).max()
    return figure, f"The paper finds the responses alike. Ours differ by at most {gap:.1e}.\n"
