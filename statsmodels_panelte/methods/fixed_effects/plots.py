"""The picture of the weights behind a linear fixed-effects coefficient."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...inference.estimate import Estimate
from ...panel.data import Panel
from ...reporting.drawing import BLUE, GREY, VERMILION, figure_axes, label_axes
from . import implicit_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
