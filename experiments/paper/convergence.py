"""Figures 5 to 7: how the constructions depend on Bauer's size f."""

import warnings

import numpy as np

from experiments.markdown import table
from experiments.paper import common, printed
from experiments.paper.common import Drawing
from jmsf import design

FIRST_FULL_ROW = 4
SIZES = np.arange(FIRST_FULL_ROW, common.LARGEST_SIZE + 1)
LEAST_ERROR = "filter | printed best f | ours | printed MAE | ours"


def figure_5() -> Drawing:
    """Figure 5: errors of approximate SA4"""
    sizes = SIZES[SIZES <= 100]
    lowpass, true = design.approximate_sa4(common.bauer_factors()[sizes - 1]), common.sa4()
    mae = design.filter_errors(lowpass, true).mae
    figure, axis = common.panels(1, 1)
    axis.semilogy(sizes, mae, label="MAE")
    for k in (0, 1):
        mse = design.filter_errors(lowpass[:, k : k + 1], true[k : k + 1]).mse
        axis.semilogy(sizes, mse, label=f"MSE of $C_{k}$")
    axis.set(xlabel="f")
    axis.legend()
    return figure, table(LEAST_ERROR, [_least(1, mae)])


def figure_6() -> Drawing:
    """Figure 6: the closed-form angle"""
    angles = design.closed_form_angle(common.bauer_factors()[SIZES - 1])
    true = np.arctan(4 + np.sqrt(15))
    figure, axis = common.panels(1, 1)
    axis.semilogx(SIZES, angles, label="closed form")
    axis.axhline(true, color="0.5", linestyle="--", label=r"atan$(4 + \sqrt{15})$")
    axis.set(xlabel="f", ylabel="radians")
    axis.legend()
    return figure, f"At f = {SIZES[-1]:,} the angle is still off by {angles[-1] - true:.1e}.\n"


def figure_7() -> Drawing:
    """Figure 7: errors after the postfactor, and after averaging too"""
    figure, axes = common.panels(1, 2)
    rows = []
    for number, construct in ((2, design.apply_angle), (3, design.exact_sa4)):
        with warnings.catch_warnings(action="ignore"):  # the smallest sizes are far from SA4's form
            errors = design.filter_errors(
                construct(common.bauer_factors()[SIZES - 1]), common.sa4()
            )
        for axis, title, curve in zip(axes, ("MAE", "MSE"), errors, strict=True):
            axis.loglog(SIZES, curve, label=f"H({number})")
            axis.set(xlabel="f", title=title)
        rows.append(_least(number, errors.mae))
    axes[0].legend()
    return figure, table(LEAST_ERROR, rows)


def _least(number: int, mae: np.ndarray) -> list[object]:
    size, _, error, _ = printed.TABLE_4[number - 1]
    return [f"H({number})", size, int(SIZES[mae.argmin()]), f"{error:.3e}", f"{mae.min():.3e}"]
