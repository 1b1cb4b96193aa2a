"""Pictures of the bandwidth: who is trimmed, how it was chosen, and what it changes."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..reporting.drawing import BLUE, GREY, VERMILION, error_bars, label_axes
from ..support.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_determinants(
    ax: "Axes",
    values: Array,
    stayers: Array,
    weights: Array,
    bandwidth: float,
    square: bool,
) -> None:
    """Draw the determinant's density with the trimmed band, as in Figure 2."""
    low, high = np.quantile(values, [0.01, 0.99] if square else [0, 0.95])
    low, high = min(low, -1.2 * bandwidth * square), max(high, 1.2 * bandwidth)
    inside = values[(values >= low) & (values <= high)]
    if len(np.unique(inside.astype(np.float32))) < 20:  # a discrete regressor
        low, high = values.min(), values.max()
    edges = np.linspace(min(low, 0), max(high, 0), 61)
    edges[[0, -1]] += 1e-9 * np.ptp(edges) * np.array([-1, 1])
    density = weights / weights.sum() / (edges[1] - edges[0])
    share = weights @ stayers / weights.sum()
    ax.hist(
        [values[stayers], values[~stayers]],
        edges.tolist(),
        weights=[density[stayers], density[~stayers]],
        stacked=True,
        color=[VERMILION, BLUE],
        label=[f"Stayers ({share:.1%})", f"Movers ({1 - share:.1%})"],
    )
    limits = ax.get_xlim()
    if bandwidth:
        band = -bandwidth if square else 0, bandwidth
        label = f"Trimmed band (h = {bandwidth:.3g})"
        ax.axvspan(*band, color=VERMILION, alpha=0.15, linewidth=0, label=label)
    ax.set(xlim=limits, ylim=(0, 1.3 * ax.get_ylim()[1]))
    ax.legend(loc="upper right", edgecolor="none")
    name = "det(X)" if square else "det(X'X)"
    hidden = weights @ ((values < edges[0]) | (values > edges[-1])) / weights.sum()
    tails = f"; {hidden:.0%} of units lie further out" if hidden >= 0.005 else ""
    label_axes(ax, f"{name} of a unit's regressors{tails}", "Density")


def _mark(ax: "Axes", bandwidth: float) -> None:
    label = f"Fitted bandwidth ({bandwidth:.3g})"
    ax.axvline(bandwidth, color=GREY, linestyle="--", label=label)
    ax.legend(frameon=False)


def draw_cv(ax: "Axes", curve: pd.Series, bandwidth: float) -> None:
    """Draw the cross-validation criterion against the bandwidth, as in Figure 3."""
    ax.loglog(curve.index, curve.to_numpy(), color=BLUE)
    ax.plot(curve.idxmin(), curve.min(), "o", color=VERMILION, label="Minimum")
    _mark(ax, bandwidth)
    label_axes(ax, "Bandwidth", "Cross-validation criterion")


def draw_sensitivity(
    ax: "Axes", table: pd.DataFrame, bandwidth: float, term: str, alpha: float
) -> None:
    """Draw an effect and its intervals against the bandwidth."""
    grid = table.index.to_numpy()
    ax.errorbar(
        grid, table["estimate"], error_bars(table), fmt="o-", color=BLUE, capsize=3
    )
    if grid.min() > 0:
        ax.set_xscale("log")
        ax.set_xticks(grid, [f"{h:.2g}" for h in grid])
        ax.minorticks_off()
    _mark(ax, bandwidth)
    label_axes(
        ax, "Bandwidth", f"Effect of {term}, with {100 * (1 - alpha):g}% intervals"
    )
