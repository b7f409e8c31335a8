"""Draw on given axes: a bank's functions, responses and zeros, or a matrix of curves."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jmsf import analysis
from jmsf.banks.catalog import BankLike
from jmsf.core.arrays import from_cpu
from jmsf.polynomial.roots import determinant_zeros


def draw_functions(axes: Any, bank: BankLike) -> None:
    t, *values = analysis.function_values(bank)
    titles, symbols = ("Scaling functions", "Wavelets"), ("varphi", "psi")
    for axis, curves, title, symbol in zip(axes, values, titles, symbols, strict=True):
        for index, curve in enumerate(curves.T):
            axis.plot(t, curve, label=rf"$\{symbol}_{{{index}}}$")
        axis.set(title=title, xlabel="t (shifts of a scaling function)", ylabel="value")
        axis.grid(alpha=0.3)
        axis.legend()


def draw_responses(axis: Any, bank: BankLike) -> None:
    omega = np.linspace(0, np.pi, 513)
    response = from_cpu(analysis.frequency_response(bank, omega))
    for name, curves, style in zip(response._fields, response, ("-", "--"), strict=True):
        for index, curve in enumerate(np.abs(curves).T):
            axis.plot(omega / np.pi, curve, style, color=f"C{index}", label=f"{name} {index}")
    axis.set(title="Frequency responses", ylabel="magnitude (linear)", xlim=(0, 1))
    axis.set_xlabel(r"frequency ($\pi$ radians per sample)")
    axis.set_ylim(0, 1.25 * np.abs(response).max())  # with room for the legend
    axis.grid(alpha=0.3)
    axis.legend(fontsize="small", loc="upper center", ncols=2)


def draw_zeros(axis: Any, H: ArrayLike) -> None:
    remaining = determinant_zeros(H)
    remaining = remaining[np.abs(remaining) < 1e6]  # the others are at infinity, but for rounding
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 257))
    axis.plot(circle.real, circle.imag, color="0.7", linewidth=1)
    while len(remaining):
        together = np.abs(remaining - remaining[0]) < 0.05
        centre, remaining = remaining[together].mean(), remaining[~together]
        axis.plot(centre.real, centre.imag, "o", color="C0", fillstyle="none")
        if together.sum() > 1:
            place = centre.real, centre.imag
            axis.annotate(together.sum(), place, (5, 5), textcoords="offset points")
    axis.margins(0.1)
    axis.set(title="Zeros of det H", xlabel="real part", ylabel="imaginary part", aspect="equal")
    axis.grid(alpha=0.3)


def draw_panels(axes: Any, x: np.ndarray, curves: np.ndarray, names: list[str], log: bool) -> None:
    for (i, j), axis in np.ndenumerate(axes):
        axis.plot(x, curves[:, i, j])
        axis.set_title(f"{names[j]} to {names[i]}", fontsize="small", parse_math=False)
        axis.set_yscale("log" if log else "linear")
        axis.grid(alpha=0.3)


def draw_cells(axis: Any, x: np.ndarray, curves: np.ndarray, names: list[str], log: bool) -> None:
    """All on one pair of axes, since Matplotlib takes minutes over hundreds of them."""
    r, values = len(names), np.log10(np.where(curves > 0, curves, np.nan)) if log else curves
    low, high = np.nanmin(values), np.nanmax(values)
    across = 0.05 + 0.9 * (x - x[0]) / np.ptp(x)
    heights = 0.05 + 0.9 * (values - low) / (high - low or 1)
    places, gap = np.arange(r), np.full((1, r, r), np.nan)
    xs = np.concatenate([np.broadcast_to(across[:, None, None] + places, values.shape), gap])
    ys = np.concatenate([places[:, None] + 1 - heights, gap])
    axis.plot(xs.ravel("F"), ys.ravel("F"), linewidth=0.7)
    for own in (axis.xaxis, axis.yaxis):
        own.set_ticks(places + 0.5, names, fontsize="x-small", parse_math=False)
        own.set_ticks(np.arange(r + 1), minor=True)
    axis.tick_params(which="both", length=0)
    axis.tick_params("x", rotation=90)
    axis.grid(which="minor", alpha=0.3)
    axis.set(xlim=(0, r), ylim=(r, 0), xlabel="from", ylabel="to")
    low, high = (10**low, 10**high) if log else (low, high)
    axis.set_title(
        f"Each cell spans {x[0]:g} to {x[-1]:g} across, and {low:.3g} to {high:.3g} upward"
    )
