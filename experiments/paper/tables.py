"""Tables 1 to 7, with the printed value beside ours."""

import numpy as np

import jmsf
from experiments.markdown import table
from experiments.paper import common, printed
from jmsf import analysis, design


def table_1() -> str:
    """Table 1: SA4, here from its product filter alone"""
    bank = jmsf.complete(design.apply_angle(jmsf.factorize(common.product()).factor))
    # Completion leaves the sign of each wavelet free.
    signs = np.sign((bank.highpass * printed.TABLE_1_HIGHPASS).sum(axis=(0, 2), keepdims=True))
    return _entries(
        C=(printed.TABLE_1_LOWPASS, bank.lowpass),
        D=(printed.TABLE_1_HIGHPASS, signs * bank.highpass),
    )


def table_2() -> str:
    """Table 2: the product filter"""
    return _entries(P=(printed.TABLE_2, common.product()))


def table_3() -> str:
    """Table 3: Bauer's factor at f = 81"""
    solution = jmsf.factorize(common.product(), jmsf.Bauer(81))
    residual = f"The residual is {solution.residual:.3e}, printed as {printed.TABLE_3_RESIDUAL}.\n"
    return f"{_entries(L=(printed.TABLE_3, solution.factor))}\n{residual}"


def table_4() -> str:
    """Table 4: errors of the three constructions"""
    constructions = design.approximate_sa4, design.apply_angle, design.exact_sa4
    rows = []
    for index, construct in enumerate(constructions):
        size, angle, *errors = printed.TABLE_4[index]
        factor, name = common.bauer_factors()[size - 1], f"H({index + 1})"
        ours = design.filter_errors(construct(factor), common.sa4())
        if angle:
            rows += [
                [name, size, "angle", f"{angle:.9f}", f"{design.closed_form_angle(factor):.9f}"]
            ]
        for measure, theirs, own in zip(("MAE", "MSE"), errors, ours, strict=True):
            rows += [[name, size, measure, f"{theirs:.4e}", f"{own:.4e}"]]
    return table("filter | f | measure | printed | ours", rows)


def table_5() -> str:
    """Table 5: approximate SA4, at f = 21"""
    bank = jmsf.bank("sa4_approximate")
    return _entries(
        C=(printed.TABLE_5_LOWPASS, bank.lowpass), D=(printed.TABLE_5_HIGHPASS, bank.highpass)
    )


def table_6() -> str:
    """Table 6: exact SA4, at f = 12,042, where its last digits are rounding noise"""
    bank = jmsf.bank("sa4_exact")
    return _entries(
        C=(printed.TABLE_6_LOWPASS, bank.lowpass), D=(printed.TABLE_6_HIGHPASS, bank.highpass)
    )


def table_7() -> str:
    """Table 7: coding gain (CG) and Sobolev exponent (S)"""
    rows = []
    for name, (gain, exponent) in printed.TABLE_7.items():
        figures = gain, analysis.table7_coding_gain(name), exponent, analysis.sobolev_exponent(name)
        symmetric = "yes" if analysis.symmetry(name) else "no"
        standard = f"{analysis.coding_gain(name):.3f}"
        rows.append([name, *(f"{x:.2f}" for x in figures), symmetric, standard])
    return table("bank | printed CG | ours | printed S | ours | symmetric | five-level gain", rows)


def _entries(**filters: tuple[np.ndarray, np.ndarray]) -> str:
    rows = [
        [f"{symbol}_{k}[{i}, {j}]", f"{theirs[k, i, j]:.15f}", f"{ours[k, i, j]:.15f}"]
        for symbol, (theirs, ours) in filters.items()
        for k, i, j in np.ndindex(theirs.shape)
    ]
    worst = max(np.abs(theirs - ours).max() for theirs, ours in filters.values())
    return f"The largest difference is {worst:.1e}.\n\n{table('entry | printed | ours', rows)}"
