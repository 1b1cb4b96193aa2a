"""The pictures of the weights behind a linear fixed-effects coefficient."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...inference.estimate import Estimate
from ...panel.data import Panel
from ...reporting.drawing import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    VERMILION,
    Handle,
    figure_axes,
    label_axes,
)
from ...reporting.event_plots import top_legend
from . import implicit_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: For each kind of comparison in ``bacon()``: its label, colour and marker.
_COMPARISONS = {
    "treated_vs_never": ("Treated vs. never treated", BLUE, "o"),
    "earlier_vs_later": ("Earlier vs. later treated", GREEN, "s"),
    "later_vs_earlier": ("Later vs. earlier treated", VERMILION, "^"),
    "treated_vs_always": ("Treated vs. always treated", ORANGE, "D"),
}


def plot_bacon(ax: Axes | None, table: pd.DataFrame, outcome: str) -> Figure:
    """Draw each comparison's estimate against its weight, and their weighted mean."""
    figure, ax = figure_axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    legend: list[tuple[Handle, str]] = []
    for kind, own in table.groupby("kind", sort=False):
        label, color, marker = _COMPARISONS[str(kind)]
        points = ax.scatter(
            own["weight"],
            own["estimate"],
            30,
            color=color,
            marker=marker,
            alpha=0.8,
            lw=0,
        )
        legend.append((points, f"{label} ({own['weight'].sum():.0%})"))
    coefficient = float(table["weight"] @ table["estimate"])
    line = ax.axhline(coefficient, color="black", linestyle="--", linewidth=1)
    top_legend(ax, [*legend, (line, f"Coefficient ({coefficient:.3g})")])
    label_axes(
        ax, "Weight in the coefficient", f"Difference in differences of {outcome}"
    )
    return figure


def plot_weights(ax: Axes | None, panel: Panel, estimate: Estimate) -> Figure:
    """Draw a histogram of the treated rows' weights, relative to equal ones."""
    weights = implicit_weights.effect_weights(panel, estimate)[panel.d != 0]
    weights *= len(weights)
    step = max(np.ptp(weights), 1) / 40
    edges = step * np.arange(np.floor(weights.min() / step), weights.max() / step + 1.5)
    bins = edges.tolist()
    figure, ax = figure_axes(ax)
    ax.hist(weights[weights >= 0], bins, color=BLUE, label="Positive or zero")
    rows, size = (
        implicit_weights.negative_share(panel, estimate),
        -weights.clip(max=0).mean(),
    )
    share = f"Negative ({rows:.0%} of the rows, {abs(size):.1%} of the weight)"
    ax.hist(weights[weights < 0], bins, color=VERMILION, label=share)
    ax.axvline(1, ymax=0.78, color=GREY, linestyle="--", label="Equal weights")
    ax.set_ylim(top=ax.get_ylim()[1] / 0.8)  # room for the legend
    ax.legend(frameon=False, loc="upper right", fontsize="small")
    label_axes(
        ax,
        f"Relative weight of a row's effect on {panel.outcome}",
        f"Rows with {panel.treatment}",
    )
    return figure
