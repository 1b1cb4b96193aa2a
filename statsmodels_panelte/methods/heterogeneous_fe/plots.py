"""The pictures of a fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ...reporting.drawing import (
    BLUE,
    GREY,
    VERMILION,
    error_bars,
    label_axes,
    label_ticks,
)
from .anderson_rubin import AndersonRubin

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_effects(
    ax: "Axes",
    effects: pd.DataFrame,
    baseline: pd.Series | None,
    period: str | None,
    outcome: str,
    alpha: float,
    who: str,
) -> None:
    """Draw the average effects over a band for the fixed-effects coefficient."""
    ax.axhline(0, color=GREY, linewidth=0.8)
    if baseline is not None:
        ax.axhspan(baseline.ci_low, baseline.ci_high, color=VERMILION, alpha=0.15, lw=0)
        ax.axhline(baseline.estimate, color=VERMILION, ls="--", label="Fixed effects")
    ax.errorbar(
        np.arange(len(effects)),
        effects["estimate"],
        yerr=error_bars(effects),
        fmt="o",
        color=BLUE,
        capsize=3,
        label=f"Average effect, {who}",
    )
    labels = [name.removeprefix("ATE[").removesuffix("]") for name in effects.index]
    label_ticks(ax.xaxis, labels if period else ["All periods"])
    ax.set_xlim(-0.5, len(effects) - 0.5)
    coverage = f"{100 * (1 - alpha):g}%"
    label_axes(ax, period, f"Effect on {outcome}, with {coverage} intervals")
    ax.legend(frameon=False)


def draw_sensitivity(
    ax: "Axes", table: pd.DataFrame, movers: pd.Series, outcome: str, alpha: float
) -> None:
    """Draw the average effect against gamma, and mark the values that the data reject."""
    table = table.sort_index()
    gammas = table.index.to_numpy()
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axhline(movers.estimate, color=VERMILION, ls="--", label="Movers, at any gamma")
    for side in (gammas < 0, gammas > 0):  # the effect jumps at zero
        part = table[side]
        ax.fill_between(
            part.index, part.ci_low, part.ci_high, color=BLUE, alpha=0.15, lw=0
        )
        ax.plot(part.index, part.estimate, color=BLUE)
    rejected = np.asarray(table.get("gamma_pvalue", np.ones(len(table))) < alpha)
    for chosen, face, label in (
        (~rejected, BLUE, "All units"),
        (rejected, "white", "All units, at a gamma that is rejected"),
    ):
        if chosen.any():
            values = table.estimate[chosen]
            ax.plot(gammas[chosen], values, "o", color=BLUE, mfc=face, label=label)
    coverage = f"{100 * (1 - alpha):g}%"
    label_axes(ax, "gamma", f"Average effect on {outcome}, with {coverage} intervals")
    ax.legend(frameon=False)


def draw_gamma(
    ax: "Axes", test: AndersonRubin, gamma: float, error: float, alpha: float
) -> None:
    """Draw each gamma's p-value; a confidence set is where a curve is above `alpha`."""
    ends = test.confidence_set(alpha, gamma, error).ravel()
    ends = ends[np.abs(ends - gamma) < 20 * error]
    shown = np.r_[ends, 1, gamma - 3 * error, gamma + 3 * error]
    margin = 0.15 * np.ptp(shown)
    values = np.union1d(
        np.linspace(shown.min() - margin, shown.max() + margin, 400),
        gamma + error * np.linspace(-3, 3, 101),
    )
    ax.plot(values, test.pvalues(values), color=BLUE, label="Anderson-Rubin")
    wald = 2 * special.ndtr(-np.abs(values - gamma) / error)
    ax.plot(values, wald, color=VERMILION, ls="--", label="Wald")
    ax.axhline(alpha, color=GREY, linewidth=0.8, label=f"Level {alpha:g}")
    ax.axvline(1, color=GREY, linewidth=0.8, ls=":", label="No heterogeneity")
    ax.set_ylim(0, 1.02)
    label_axes(ax, "gamma", "p-value")
    ax.legend(frameon=False)
