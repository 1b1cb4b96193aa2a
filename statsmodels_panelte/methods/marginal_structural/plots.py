"""Pictures of the effect by lag, the weights, the balance and the gaps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...reporting.balance_plot import draw_love_plot
from ...reporting.drawing import (
    BLUE,
    GREY,
    PALETTE,
    Handle,
    error_bars,
    label_axes,
    label_ticks,
    literal,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_lags(
    table: pd.DataFrame, treatment: str, outcome: str, alpha: float, ax: Axes
) -> None:
    """Draw the effect of treatment in each single period, with its interval."""
    ax.axhline(0, color=GREY, linewidth=0.8)
    assumed = (table["estimate"] == 0) & (table["std_err"] == 0)
    free = table[~assumed]
    ax.errorbar(
        free.index, free["estimate"], error_bars(free), fmt="o", color=BLUE, capsize=3
    )
    if assumed.any():
        zeros = table.loc[assumed, "estimate"]
        ax.plot(
            zeros.index, zeros, "o", color=GREY, mfc="w", label="Zero by assumption"
        )
        ax.legend(frameon=False)
    label_ticks(ax.xaxis, list(table.index))
    ax.set_xlim(-0.5, len(table) - 0.5)
    label_axes(
        ax,
        f"Periods from {treatment} to the outcome",
        f"Effect on {outcome}, with {100 * (1 - alpha):g}% intervals",
    )


def draw_weights(weights: pd.Series, effective_size: float, ax: Axes) -> None:
    """Draw a histogram of the weights on a logarithmic axis."""
    edges = np.geomspace(weights.min() / 1.1, weights.max() * 1.1, 41)
    ax.hist(weights, edges.tolist(), color=BLUE)
    ax.axvline(
        weights.mean(), color=GREY, linestyle="--", label=f"Mean: {weights.mean():.3g}"
    )
    ax.set_xscale("log")
    ax.legend(frameon=False)
    label_axes(
        ax,
        "Inverse-probability weight",
        "Outcomes",
        f"{len(weights):,} outcomes, with an effective size of {effective_size:,.0f}",
    )


def draw_balance(table: pd.DataFrame, ax: Axes) -> None:
    """Draw each term's standardised differences, one point for each period."""
    by_term = table.droplevel("lag")
    draw_love_plot(
        ax,
        by_term["unweighted"].rename("Unweighted"),
        by_term["weighted"].rename("Weighted"),
        "Standardised difference, by period (the latest on top)",
    )


def draw_gaps(
    table: pd.DataFrame, chosen: int, outcome: str, alpha: float, ax: Axes
) -> None:
    """Draw each effect against the gap, and shade the gap of the fit."""
    ax.axhline(0, color=GREY, linewidth=0.8)
    handles: list[Handle] = [
        ax.axvspan(chosen - 0.4, chosen + 0.4, color=GREY, alpha=0.15, lw=0)
    ]
    terms = table.index.unique("term")
    for j, term in enumerate(terms):
        own = table.xs(term, level="term")
        places = own.index + 0.4 * (j - (len(terms) - 1) / 2) / len(terms)
        style: dict[str, Any] = {
            "fmt": "o",
            "color": PALETTE[j % len(PALETTE)],
            "capsize": 3,
        }
        handles.append(ax.errorbar(places, own["estimate"], error_bars(own), **style))
    ax.set_xticks(table.index.unique("gap"))
    low, high = ax.get_ylim()  # leave room for the legend, two entries to a row
    ax.set_ylim(low, high + 0.1 * (high - low) * -(-len(handles) // 2))
    labels = ["This fit", *map(literal, terms)]
    ax.legend(handles, labels, frameon=False, loc="upper center", ncols=2)
    label_axes(
        ax,
        "Gap: the fewest periods between two that are compared",
        f"Effect on {outcome}, with {100 * (1 - alpha):g}% intervals",
    )
