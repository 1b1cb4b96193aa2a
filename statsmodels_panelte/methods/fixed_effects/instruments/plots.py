"""The picture of the Anderson-Rubin test."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ....reporting.drawing import BLUE, GREY, VERMILION, figure_axes, label_axes
from .weak import ReducedFormTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_anderson_rubin(
    ax: Axes | None,
    test: ReducedFormTest,
    error: float,
    df: float,
    alpha: float,
    label: str,
) -> Figure:
    """Draw the p-value of each value of the coefficient, by this test and by the t test."""
    ends = test.confidence_set(alpha)
    reach = ((ends[np.isfinite(ends)] - test.estimate) / error).clip(-12, 12)
    t = np.linspace(reach.min(initial=-3) - 1, reach.max(initial=3) + 1, 500)
    t = np.union1d(t, [0])
    values = test.estimate + error * t
    figure, ax = figure_axes(ax)
    ax.plot(values, test.pvalues(values), color=BLUE, label="Anderson-Rubin test")
    usual = 2 * special.stdtr(min(df, 1e9), -np.abs(t))
    ax.plot(values, usual, color=VERMILION, linestyle="--", label="Usual t test")
    ax.axhline(alpha, color=GREY, linewidth=0.8, label=f"{100 * alpha:g}% level")
    ax.set_ylim(0, 1.02)
    ax.legend(frameon=False, fontsize="small")
    label_axes(ax, label, "p-value")
    return figure
