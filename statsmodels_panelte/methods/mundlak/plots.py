"""The pictures of a generalized Mundlak fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...reporting.balance_plot import draw_love_plot
from ...reporting.drawing import BLUE, GREY, VERMILION, label_axes, literal
from ...support.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 25


def draw_overlap(
    ax: "Axes", e: Array, d: Array, bounds: tuple[float, float] | None, treatment: str
) -> None:
    """Mirror the arms' histograms of the propensity score, and shade what is trimmed."""
    edges = np.linspace(0, 1, 41)
    for arm, sign, color in ((1, 1, VERMILION), (0, -1, BLUE)):
        counts = np.histogram(e[d == arm], edges)[0]
        label = "Treated" if arm else "Untreated"
        ax.stairs(sign * counts, edges, fill=True, color=color, alpha=0.85, label=label)
    if bounds is not None:
        for ends, name in (((0, bounds[0]), "Trimmed"), ((bounds[1], 1), None)):
            ax.axvspan(*ends, color=GREY, alpha=0.2, linewidth=0, label=name)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set_xlim(0, 1)
    ax.margins(y=0.15)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):,g}")
    ax.legend(frameon=False, ncols=3, loc="upper center")
    label_axes(ax, f"Propensity score of {treatment}", "Rows in groups that move")


def _say_if_cut(ax: "Axes", total: int) -> None:
    """Say in the title if only the largest of the terms are shown."""
    if total > _MOST_ROWS:
        label_axes(ax, title=f"The largest {_MOST_ROWS} of {total}")


def draw_balance(ax: "Axes", table: pd.DataFrame, label: str) -> None:
    """Draw each term's imbalance before and after adjusting."""
    order = np.argsort(-table.abs().max(axis=1).to_numpy(), kind="stable")
    shown = table.iloc[order[:_MOST_ROWS]]
    before = shown["unadjusted"].rename("Unadjusted")
    draw_love_plot(ax, before, shown["adjusted"].rename("Adjusted"), label)
    _say_if_cut(ax, len(table))


def draw_importance(ax: "Axes", importance: pd.Series) -> None:
    """Draw the terms' importance as bars."""
    shown = importance.iloc[:_MOST_ROWS]
    places = np.arange(len(shown))
    ax.barh(places, shown, color=BLUE)
    ax.set_yticks(places, [literal(name) for name in shown.index])
    ax.set_ylim(max(len(shown), 1) - 0.5, -0.5)
    ax.axvline(0, color=GREY, linewidth=0.8)
    _say_if_cut(ax, len(importance))
    label_axes(ax, "Rise in the treatment's squared error without the term (%)")


def draw_quantiles(
    ax: "Axes", table: pd.DataFrame, average: float, outcome: str, alpha: float
) -> None:
    """Draw the quantile effects with their pointwise intervals."""
    band = f"{100 * (1 - alpha):g}% intervals"
    ax.fill_between(
        table.index,
        table["ci_low"],
        table["ci_high"],
        color=BLUE,
        alpha=0.2,
        label=band,
    )
    ax.plot(table.index, table["estimate"], "o-", color=BLUE, label="Quantile effect")
    ax.axhline(average, color=VERMILION, linestyle="--", label="Average effect")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.legend(frameon=False)
    label_axes(ax, "Quantile", f"Effect on {outcome}")
