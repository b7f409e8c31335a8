"""Draw a matrix of curves, one for each pair of channels."""

from typing import Any

import numpy as np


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
