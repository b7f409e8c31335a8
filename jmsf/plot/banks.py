"""Draw a bank's functions, responses and zeros on axes that are given."""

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
