"""Pictures of the bandwidth: who is trimmed, how it was chosen, and what it changes."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...reporting.drawing import BLUE, GREY, VERMILION, error_bars, label_axes
from ...support.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _edges(low: float, high: float, left: float, right: float) -> Array:
    """Return about 60 bins from `low` to `high`, which break at the band's ends."""
    margin = 1e-9 * (high - low)
    if not right:
        return np.linspace(low - margin, high + margin, 61)
    breaks = np.array([min(low, left), left, right, max(high, right)])
    breaks += margin * np.array([-2, -1, 1, 2])
    counts = (60 * np.diff(breaks) / (high - low)).round().clip(1).astype(int)
    counts[1] |= 1  # an odd number puts zero in the middle of one
    return np.interp(np.arange(counts.sum() + 1), np.r_[0, counts.cumsum()], breaks)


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
    edges = _edges(min(low, 0), max(high, 0), -bandwidth * square, bandwidth)
    widths = np.diff(edges)[np.searchsorted(edges[1:-1], values, "right")]
    density = weights / weights.sum() / widths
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
    top = ax.get_ylim()[1]
    if bandwidth:  # units that never move would fill the picture from a narrow bin
        movers = np.histogram(values[~stayers], edges, weights=density[~stayers])[0]
        top = min(top, 4 * movers.max() or top)
    ax.set(xlim=limits, ylim=(0, 1.3 * top))
    ax.legend(loc="upper right", edgecolor="none")
    name = "det(X)" if square else "det(X'X)"
    hidden = weights @ ((values < edges[0]) | (values > edges[-1])) / weights.sum()
    tails = f"; {hidden:.0%} of units lie further out" if hidden >= 0.005 else ""
    label_axes(ax, f"{name} of a unit's regressors{tails}", "Density")


def _mark(ax: "Axes", bandwidth: float) -> None:
    label = f"Fitted bandwidth ({bandwidth:.3g})"
    ax.axvline(bandwidth, color=GREY, linestyle="--", label=label)
    ax.legend(edgecolor="none", framealpha=1)


def draw_cv(ax: "Axes", curve: pd.Series, bandwidth: float) -> None:
    """Draw the cross-validation criterion against the bandwidth, as in Figure 3."""
    ax.loglog(curve.index, curve.to_numpy(), color=BLUE)
    for axis, values in ((ax.xaxis, curve.index), (ax.yaxis, curve)):
        ticks = {float(f"{v:.2g}") for v in np.geomspace(values.min(), values.max(), 5)}
        axis.set_ticks(sorted(ticks), [f"{tick:g}" for tick in sorted(ticks)])
    ax.minorticks_off()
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
